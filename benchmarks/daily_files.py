"""AIRS soundings with their own errors: 15 daily files reduced, saved, added and fitted."""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import xarray as xr
from measuring import core_seconds

import xrbk


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="has airs_co2_may2003.nc")
    soundings = xr.load_dataset(parser.parse_args().data / "airs_co2_may2003.nc")
    block = (soundings.lon + 180) // 20 + (soundings.lat + 90) // 20 * 2
    is_held = ((soundings.time == np.datetime64("2003-05-08")) & (block % 5 == 0)).values
    train, test = soundings.isel(obs=~is_held), soundings.isel(obs=is_held).drop_vars("time")
    days = [day.drop_vars("time") for _, day in train.groupby("time")]
    basis = xrbk.Basis.sphere(spacing=400, levels=2)

    def reduced(**options):
        return [day.rbk.reduce("co2", basis=basis, **options) for day in days]

    with tempfile.TemporaryDirectory() as folder:
        for number, statistics in enumerate(reduced(error="co2_std")):
            statistics.save(f"{folder}/{number}")
        added = sum(xrbk.load(f"{folder}/{number}") for number in range(len(days))).fit()
    at_once = train.rbk.fit("co2", basis=basis, error="co2_std")
    for label, model in (("added", added), ("fitted at once", at_once)):
        out = model.predict(test)
        scores = xrbk.score(test.co2, out.co2, np.hypot(out.co2_se, test.co2_std))
        print(f"{label}: RMSE {scores.rmse:.4f}, covers {scores.coverage:.3f}")

    plain = min(core_seconds(reduced)[0] for _ in range(5))
    with_errors = min(core_seconds(lambda: reduced(error="co2_std"))[0] for _ in range(5))
    print(f"reducing with errors takes {with_errors / plain:.2f} times as long as without")


if __name__ == "__main__":
    main()

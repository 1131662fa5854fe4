"""Models with ``time=`` on real cubes and tables, against independent slices and other tools."""

import argparse
import tempfile
import time
from functools import partial
from pathlib import Path

import cubes
import dask.array as da
import numpy as np
import xarray as xr
from measuring import core_seconds, in_fresh_process, peak_gigabytes

import xrbk


def report(label, truth, fill):
    start = time.process_time()
    mean, se = fill()
    took, scores = time.process_time() - start, xrbk.score(truth.values, mean, 0 * mean + se)
    covered = f", coverage {scores.coverage:.3f}" * bool(np.any(se))
    print(
        f"{label}: {took:.1f} core s, RMSE {scores.rmse:.3f}, MAE {scores.mae:.3f}{covered}",
        flush=True,
    )
    return scores


def ours(cube, **options):
    out = cube.rbk.fill(detail="tiles", **options).compute()
    return out.z.values, out.z_se.values


def real_cubes(folder):
    cubes.alboran(folder)[0][:3, ::4, ::4].rbk.fill(
        time="time", detail="tiles"
    ).compute()  # loads the kernels
    for name, (cube, truth) in {
        "ERA5": cubes.held_out(folder, "era5_t2m_uk_hourly.nc"),
        "Alboran": cubes.alboran(folder),
        "MODIS": cubes.held_out(folder, "modis_lst_aug2020.nc"),
    }.items():
        report(f"{name}, time=", truth, partial(ours, cube, time="time"))
        report(f"{name}, slices alone", truth, partial(ours, cube))
        report(f"{name}, pixel means and fillnodata", truth, partial(simplest, cube))


def saved_size(folder):
    cube = cubes.held_out(folder, "era5_t2m_uk_hourly.nc")[0]
    with tempfile.TemporaryDirectory() as out:
        cube.rbk.fit(time="time").save(out)
        size = sum(each.stat().st_size for each in Path(out).rglob("*") if each.is_file())
    print(f"ERA5's model: {size / 1e6:.1f} MB, {size / (8 * cube.size):.1f} times its cube")


def simplest(cube):
    return cubes.pixel_means_and_gdal(cube).values, 0.0


def madrid(folder):
    scores = []
    for case in range(8):
        cube, truth = cubes.madrid(folder, case)
        day = truth.notnull().any(["lat", "lon"]).values
        out = cube.rbk.krige(cube[day], time="time").compute()
        scores.append(xrbk.score(truth[day], out.z, out.z_se))
        print(
            f"case {case}: MAE {scores[-1].mae:.3f}, coverage {scores[-1].coverage:.3f}", flush=True
        )
    mean = xr.concat(scores, "case").mean()
    print(f"Madrid: mean MAE {mean.mae:.3f}, mean coverage {mean.coverage:.3f}")


def held_out(folder):
    """Whole stations, and every fifth row of a table."""
    data = xr.load_dataset(folder / "pm10_germany_2005.nc")
    folds = np.arange(data.sizes["station"]) % 5
    for options in ({"time": "time"}, {}):
        parts = [
            data.isel(station=folds != fold)
            .rbk.krige("pm10", data.isel(station=folds == fold), **options)
            .compute()
            for fold in range(5)
        ]
        out = xr.concat(parts, "station").sel(station=data.station)
        scores = xrbk.score(data.pm10, out.pm10, out.pm10_se)
        print(f"PM10 {options}: RMSE {scores.rmse:.3f}, coverage {scores.coverage:.3f}", flush=True)
    for file, name, options in (
        ("jason3_windspeed.nc", "windspeed", {}),
        ("airs_co2_may2003.nc", "co2", {"error": "co2_std"}),
    ):
        data = xr.load_dataset(folder / file)
        held = np.arange(data.sizes["obs"]) % 5 == 0
        train, test = data.isel(obs=~held), data.isel(obs=held)
        out = train.rbk.krige(name, test, time="time", step="1D", **options).compute()
        se = np.hypot(out[f"{name}_se"], test.get(options.get("error"), 0))
        scores = xrbk.score(test[name], out[name], se)
        print(f"{file} by day: RMSE {scores.rmse:.3f}, coverage {scores.coverage:.3f}", flush=True)


def peers(folder):
    """On ERA5, the smallest cube."""
    from gpboost import GPModel
    from pydineof import run_2D

    cube, truth = cubes.held_out(folder, "era5_t2m_uk_hourly.nc")
    seen = cube.notnull().values
    where = np.stack(np.indices(cube.shape), axis=-1).astype(float)

    def vecchia():
        model = GPModel(
            gp_coords=where[seen], cov_function="matern_space_time", cov_fct_shape=1.5,
            gp_approx="vecchia", num_neighbors=20,
        )  # fmt: skip
        model.fit(
            y=cube.values[seen].astype(float),
            X=np.ones((seen.sum(), 1)),
            params={"delta_rel_conv": 1e-3},
        )
        out = model.predict(
            gp_coords_pred=where[~seen], X_pred=np.ones(((~seen).sum(), 1)), predict_var=True
        )
        mean, se = np.zeros((2, *cube.shape))
        mean[~seen], se[~seen] = out["mu"], np.sqrt(out["var"])
        return mean, se

    def dineof():
        return run_2D(cube.astype(float), nev=20, ncv=30).transpose(*cube.dims).values, 0.0

    report("xrbk", truth, partial(ours, cube, time="time"))
    report("pyDINEOF", truth, dineof)
    report("GPBoost", truth, vecchia)


def _of_slices(folder, copies):
    cube = cubes.held_out(folder, "era5_t2m_uk_hourly.nc")[0]
    cube[:4].rbk.fill(time="time", detail="tiles").compute()
    there_and_back = [
        da.from_array(cube.values[:: (-1) ** copy], (8, -1, -1)) for copy in range(copies)
    ]
    long = xr.DataArray(
        da.concatenate(there_and_back), {"lat": cube.lat, "lon": cube.lon}, cube.dims, "z"
    )
    with tempfile.TemporaryDirectory() as out:
        return core_seconds(lambda: long.rbk.fill(time="time", detail="tiles", store=out))[
            0
        ], peak_gigabytes()


def growth(folder):
    small, large = (in_fresh_process(_of_slices, folder, copies) for copies in (1, 10))
    print(
        f"72 slices: {small[0]:.0f} core s, {small[1]:.2f} GB; "
        f"720: {large[0]:.0f} s, {large[1]:.2f} GB"
    )


if __name__ == "__main__":
    parts = {
        part.__name__: part for part in (real_cubes, saved_size, madrid, held_out, peers, growth)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of data sets in docs/data.md")
    parser.add_argument("part", choices=parts)
    options = parser.parse_args()
    parts[options.part](options.data)

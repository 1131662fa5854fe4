"""What compiling adds to the first call: the README's job with an empty cache, less a full one."""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

JOB = """
import time, numpy as np, xarray as xr, xrbk
lon, lat = np.random.default_rng(0).uniform((5, 44), (15, 50), (500, 2)).T
data = xr.Dataset({"t": ("i", np.sin(lon) + np.sin(lat)), "lon": ("i", lon), "lat": ("i", lat)})
start = time.process_time()
data.rbk.krige("t", xrbk.grid(lon=(5, 15), lat=(44, 50), spacing=0.05)).compute()
print(time.process_time() - start)
"""


def compiling(checkout):
    with tempfile.TemporaryDirectory() as cache:
        options = {"cwd": checkout, "env": {**os.environ, "NUMBA_CACHE_DIR": cache}}
        first, second = (
            float(subprocess.check_output([sys.executable, "-c", JOB], **options)) for _ in range(2)
        )
    return first - second


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("others", type=Path, nargs="*", help="checkouts to compare with")
    checkouts = [Path(__file__).parents[1], *parser.parse_args().others]
    rounds = [[compiling(checkout) for checkout in checkouts] for _ in range(3)]
    for at, checkout in enumerate(checkouts):
        best, own = (min(each[which] for each in rounds) for which in (at, 0))
        print(f"{checkout}: {best:.1f} core s; this checkout takes {own / best:.2f} of that")

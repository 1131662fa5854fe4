"""xrbk and its peers on the satellite scene of Heaton et al. (2019): scores, time and memory."""

import argparse
import time
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr
from measuring import in_fresh_process, peak_gigabytes

import xrbk


def read(path):
    if path.suffix != ".RData":
        return xr.load_dataset(path)
    import rdata

    (table,) = rdata.read_rda(path).values()
    table.columns = [str(name) for name in table.columns]
    table = table.rename(
        columns={"Lon": "lon", "Lat": "lat", "MaskTemp": "train", "TrueTemp": "truth"}
    )
    return table.astype(float).set_index(["lat", "lon"]).to_xarray()


def ours(scene, known, values, wanted):
    out = scene.rbk.fit("train", geometry="plane").predict(scene).compute()
    hidden = (scene.train.isnull() & scene.truth.notnull()).values
    return out.train.values[hidden], out.train_se.values[hidden]


def gpboost(settings, scene, known, values, wanted):
    from gpboost import GPModel

    model = GPModel(
        gp_coords=known, cov_function="exponential", gp_approx="vecchia", num_neighbors=20
    )
    model.fit(y=values, X=np.ones((len(known), 1)), params=settings)
    out = model.predict(gp_coords_pred=wanted, X_pred=np.ones((len(wanted), 1)), predict_var=True)
    return out["mu"], np.sqrt(out["var"])


def pykrige(scene, known, values, wanted):
    """A moving window of 50 points, tile by tile, with one variogram fitted to a sample."""
    from pykrige.ok import OrdinaryKriging
    from scipy.spatial import cKDTree

    some = np.random.default_rng(0).choice(len(known), 4000, replace=False)
    sampled = OrdinaryKriging(*known[some].T, values[some], "exponential", nlags=40, weight=True)
    variogram = dict(
        zip(("psill", "range", "nugget"), sampled.variogram_model_parameters, strict=True)
    )
    tiles = ((wanted - wanted.min(axis=0)) // 0.25) @ [1, 1000]
    tree, out = cKDTree(known), np.empty((2, len(wanted)))
    for tile in np.unique(tiles):
        own = tiles == tile
        near = np.unique(tree.query(wanted[own], k=50)[1])
        local = OrdinaryKriging(*known[near].T, values[near], "exponential", variogram)
        out[:, own] = local.execute("points", *wanted[own].T, backend="C", n_closest_points=50)
    return out[0], np.sqrt(out[1])


def verde(scene, known, values, wanted):
    import verde as vd

    steps = [
        ("blocks", vd.BlockReduce(np.mean, spacing=0.045)),
        ("spline", vd.Spline(damping=1e-8)),
    ]
    return vd.Chain(steps).fit(tuple(known.T), values).predict(tuple(wanted.T)), None


def griddata(scene, known, values, wanted):
    from scipy.interpolate import griddata

    linear, nearest = (griddata(known, values, wanted, kind) for kind in ("linear", "nearest"))
    return np.where(np.isnan(linear), nearest, linear), None


METHODS = {
    "xrbk": ours,
    "gpboost": partial(gpboost, {}),
    "gpboost-loose": partial(gpboost, {"delta_rel_conv": 1e-3}),
    "gpboost-simplex": partial(gpboost, {"optimizer_cov": "nelder_mead", "delta_rel_conv": 1e-3}),
    "pykrige": pykrige,
    "verde": verde,
    "griddata": griddata,
}


def run(name, path):
    scene = read(path)
    table = scene.to_dataframe(scene.train.dims).reset_index()
    train, test = table[table.train.notna()], table[table.train.isna() & table.truth.notna()]
    start = time.perf_counter()
    mean, se = METHODS[name](
        scene, train[["lon", "lat"]].values, train.train.values, test[["lon", "lat"]].values
    )
    took = time.perf_counter() - start
    scores = xrbk.score(test.truth.values, mean, 0.0 if se is None else se)
    assert scores.n == len(test)
    shown = ["mae", "rmse"] + ["crps", "interval_score", "coverage"] * (se is not None)
    return took, peak_gigabytes(), ", ".join(f"{key} {scores[key]:.3f}" for key in shown)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", type=Path, help="AllSatelliteTemps.RData, or the same as netCDF")
    parser.add_argument("--peers", nargs="*", choices=list(METHODS)[1:], default=list(METHODS)[1:])
    options = parser.parse_args()
    in_fresh_process(run, "xrbk", options.path)  # compiles the kernels, if this is the first use
    unit = None
    for name in ["xrbk", *options.peers]:
        took, peak, scores = in_fresh_process(run, name, options.path)
        unit = unit or took
        print(
            f"{name}: {took:.1f} s ({took / unit:.1f} times xrbk), {peak:.2f} GB, {scores}",
            flush=True,
        )


if __name__ == "__main__":
    main()

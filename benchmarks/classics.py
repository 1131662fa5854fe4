"""The textbook data sets of geostatistics, beside PyKrige, GPBoost and the plain mean.

Jura and the two competitions have their own test sets. Meuse and Walker Lake are scored by five
folds. Each tool takes its defaults, with an exponential covariance for the peers.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import xrbk

JURA_METALS = ("Cd", "Co", "Cr", "Cu", "Ni", "Pb", "Zn")


def five_folds(table):
    fold = np.random.default_rng(0).permutation(len(table)) % 5
    return [(table[fold != number], table[fold == number]) for number in range(5)]


def cases(folder):
    """Each has a label, a column, and pairs of training and test tables."""

    def read(name):
        return pd.read_csv(folder / f"{name}.csv")

    meuse = read("meuse")
    yield "Meuse zinc", "zinc", five_folds(meuse)
    yield "Meuse log zinc", "zinc", five_folds(meuse.assign(zinc=np.log(meuse.zinc)))
    for metal in JURA_METALS:
        yield f"Jura {metal}", metal, [(read("jura_pred"), read("jura_val"))]
    rain = read("sic97")
    yield "SIC97", "rainfall", [(rain[rain.train == 1], rain[rain.train != 1])]
    yield "SIC2004", "dayx", [(read("sic2004_train"), read("sic2004_test"))]
    yield "SIC2004 joker", "joker", [(read("sic2004_train"), read("sic2004_test"))]
    yield "Walker Lake", "V", five_folds(read("walker"))


def by_xrbk(train, test, name):
    data, target = (table.reset_index(drop=True).to_xarray() for table in (train, test))
    out = data[["x", "y", name]].rbk.krige(name, target[["x", "y"]]).compute()
    return out[name].values, out[f"{name}_se"].values


def by_pykrige(train, test, name):
    from pykrige.ok import OrdinaryKriging

    kriging = OrdinaryKriging(train.x, train.y, train[name], "exponential")
    mean, variance = kriging.execute("points", test.x.astype(float), test.y.astype(float))
    return np.asarray(mean), np.sqrt(np.maximum(variance, 0))


def by_gpboost(train, test, name):
    from gpboost import GPModel

    model = GPModel(gp_coords=train[["x", "y"]].to_numpy(float), cov_function="exponential")
    model.fit(y=train[name].to_numpy(float), X=np.ones((len(train), 1)))
    places = test[["x", "y"]].to_numpy(float)
    out = model.predict(gp_coords_pred=places, X_pred=np.ones((len(test), 1)), predict_var=True)
    return out["mu"], np.sqrt(out["var"])


def by_mean(train, test, name):
    return np.full(len(test), train[name].mean()), np.full(len(test), train[name].std())


TOOLS = {"xrbk": by_xrbk, "PyKrige": by_pykrige, "GPBoost": by_gpboost, "mean": by_mean}


def scored(tool, name, splits):
    """The RMSE, and the share within the 95% intervals."""
    mean, se = np.hstack([tool(train, test, name) for train, test in splits])
    error = mean - np.hstack([test[name] for _, test in splits])
    return np.sqrt(np.mean(error**2)), np.mean(abs(error) <= 1.96 * se)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of data sets in docs/data.md")
    warnings.simplefilter("ignore", xrbk.XrbkWarning)
    rows = {}
    for label, name, splits in cases(parser.parse_args().data):
        scores = {tool: scored(function, name, splits) for tool, function in TOOLS.items()}
        rows[label] = {tool: rmse for tool, (rmse, _) in scores.items()}
        rows[label]["covers"] = scores["xrbk"][1]
    table = pd.DataFrame(rows).T
    table["over the best"] = table.xrbk / table[["PyKrige", "GPBoost", "mean"]].min(axis=1)
    print(table.to_string(float_format="{:.4g}".format))
    for peer in ("PyKrige", "GPBoost"):
        print(
            f"Over {peer}, in geometric mean: {np.exp(np.log(table.xrbk / table[peer]).mean()):.3f}"
        )


if __name__ == "__main__":
    main()

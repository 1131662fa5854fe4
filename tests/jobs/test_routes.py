"""Which route a call takes, and that every result says so."""

import pickle

import numpy as np
import pytest
import xarray as xr
from helpers import BASIS, FIXED, assert_same_maps, cells, counted, image, rough, stations

import xrbk
from xrbk.chain.observations import read
from xrbk.chain.settings import Settings
from xrbk.components.global_levels import deferred
from xrbk.jobs.plan import plan


def components(result):
    return [step.split(": ")[0] for step in result.attrs["xrbk_route"].split("; ")]


def test_every_map_and_table_names_its_route(model):
    data = stations()
    results = [
        model.predict(cells()),
        model.simulate(cells()),
        model.average(cells()),
        model.residuals(data),
        data.rbk.krige("t", cells(), **FIXED),
        data.assign(u=-data.t).rbk.krige(["t", "u"], cells(), **FIXED),
        data.rbk.cross_validate("t", **FIXED),
        data.rbk.select("t", [BASIS]).scores,
        model.statistics.fit(params=model.params).predict(cells()),
    ]
    assert [components(result) for result in results] == [["global levels"]] * len(results)


@pytest.mark.parametrize(
    "option",
    [{"error": 0}, {"error": 0.0}, {"per_slice": True}, {"covariates": []}, {"trend": "constant"}],
)
def test_an_option_that_changes_nothing_keeps_the_pyramid(option):
    usual = image().rbk.fill("t")
    assert components(usual) == ["pyramid"]
    xr.testing.assert_identical(image().rbk.fill("t", **option), usual)


def test_a_slower_route_names_the_option_that_caused_it():
    filled = image().rbk.fill("t", error=0.05)
    assert components(filled) == ["global levels"]
    assert "error=" in filled.xrbk_route


def test_validation_says_when_fill_would_go_another_way():
    data = image()
    assert "detail='pyramid'" in data.rbk.cross_validate("t", folds=2).xrbk_route
    assert components(data.rbk.cross_validate("t", folds=2, detail="pyramid")) == ["pyramid"]
    assert "pyramid" not in stations(60).rbk.cross_validate("t", folds=2).xrbk_route


def test_a_plan_is_plain_data():
    days = xr.concat([stations(40, seed).t for seed in (0, 0)], "time").assign_coords(time=[0, 1])
    settings = Settings(time="time", robust=True)
    chosen = plan(read(days.to_dataset(), "t", settings), settings)
    assert [step.component for step in chosen.route] == ["history", "global levels", "tiles"]
    assert pickle.loads(pickle.dumps(chosen)) == chosen


def test_a_saved_model_keeps_its_route(model, tmp_path):
    model.save(tmp_path)
    assert xrbk.load(tmp_path).predict(cells()).xrbk_route == model.predict(cells()).xrbk_route


def coarse_bands():
    values = np.array([20 + rough((14, 24), seed) for seed in range(3)])
    coords = {"y": np.arange(14) / 2, "x": np.arange(24) / 2, "band": [4, 5, 6]}
    return xr.Dataset({"t": (("band", "y", "x"), values)}, coords)


def test_cells_are_mapped_shown_and_saved_without_a_basis(monkeypatch, tmp_path):
    monkeypatch.setattr(deferred, "fit_levels", None)
    data, reads = counted(coarse_bands(), x=12)
    model = data.rbk.fit("t", footprint="cell")
    model.save(tmp_path)
    assert components(model.predict(cells()).compute()) == ["cells"]
    assert "basis" not in repr(model)
    assert (model.n, model.dropped) == (data.t.size, 0)
    assert len(reads) == 2


@pytest.mark.parametrize(
    "domain", [None, ((-2, 14), (-2, 9)), cells().assign_coords(x=cells().x * 2)]
)
def test_cells_fit_their_basis_on_first_use_also_after_loading(domain, tmp_path):
    data = coarse_bands().coarsen(x=2, y=2).mean()
    model = data.rbk.fit("t", footprint="cell", domain=domain)
    model.sel(band=5).save(tmp_path)
    data.t[:] = 0
    loaded, band = xrbk.load(tmp_path), model.sel(band=5)
    assert loaded.basis == model.basis
    assert loaded.log_likelihood == pytest.approx(band.log_likelihood)
    assert loaded.converged
    assert abs(loaded.coefficients.estimate.item() - 20) < 3
    assert model.coefficients.band.values.tolist() == [4, 5, 6]
    refitted = loaded.statistics.fit(params=loaded.params)
    assert_same_maps(
        refitted.predict(cells()), band.statistics.fit(params=band.params).predict(cells())
    )


@pytest.mark.parametrize(("factor", "message"), [(0, "does not vary"), (2, "collinear")])
def test_cells_refuse_useless_covariates_at_once(factor, message):
    data = coarse_bands().assign(c=(("y", "x"), rough((14, 24), 9)))
    with pytest.raises(ValueError, match=message):
        data.assign(k=factor * data.c + 1).rbk.fit("t", footprint="cell", covariates=["c", "k"])

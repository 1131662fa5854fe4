"""The sphere."""

import numpy as np
import pyproj
import pytest
from helpers import assert_same_maps, on_sphere, points, stations

import xrbk


@pytest.mark.filterwarnings("ignore:The basis stopped")
def test_longitude_conventions_agree():
    rng = np.random.default_rng(0)
    lon, lat = rng.uniform(170, 190, 300), rng.uniform(-5, 8, 300)
    ways = [lambda x: x, lambda x: (x + 180) % 360 - 180, lambda x: x + 360]
    maps = []
    for own in ways:
        data = on_sphere(own(lon), lat)
        model = data.rbk.fit("t", covariates=[xrbk.Spline("lon", df=3)], max_rank=900, detail=False)
        assert np.ptp(model.basis.knots[-1][:, 0] % 360) < 27
        maps += [
            model.predict(points(lon=way(np.linspace(171, 189, 19)), lat=[1] * 19)) for way in ways
        ]
    for other in maps[1:]:
        assert_same_maps(other, maps[0], 1e-5)


def test_one_place_has_one_value():
    rng = np.random.default_rng(0)
    data = on_sphere(
        rng.uniform(0, 360, 500), np.degrees(np.arcsin(rng.uniform(-1, 1, 500))), waves=2
    )
    model = data.rbk.fit("t", trend="linear")
    for lon, lat in (
        ([-180, 180, 540], [10] * 3),
        ([0, 360, -1e-9], [-30] * 3),
        ([0, 77, -120], [90] * 3),
        ([5, 200, 0], [-90] * 3),
    ):
        out = model.predict(points(lon=lon, lat=lat)).compute()
        assert np.ptp(out.t.values) < 1e-8
        assert np.ptp(out.t_se.values) < 1e-8
        assert abs(out.t[0] - on_sphere(np.array(lon), np.array(lat), noise=0, waves=2).t[0]) < 0.2


@pytest.mark.parametrize("latitude", [70, 89.5])
def test_a_round_bump_stays_round(latitude):
    rng, globe = np.random.default_rng(0), pyproj.Geod(a=6371e3, b=6371e3)

    def around(bearing, km):
        return globe.fwd(
            np.full(len(bearing), 179.0), np.full(len(bearing), latitude), bearing, km * 1e3
        )[:2]

    km = 500 * np.sqrt(rng.random(500))
    data = on_sphere(*around(rng.uniform(0, 360, 500), km))
    data.t[:] = np.exp(-((km / 200) ** 2)) + 0.003 * rng.normal(size=500)
    model = data.rbk.fit("t")
    lon, lat = around(np.arange(0, 360, 30.0), np.full(12, 200.0))
    np.testing.assert_allclose(model.predict(points(lon=lon, lat=lat)).t, np.exp(-1), atol=0.02)
    assert " km" in repr(model)


def test_a_narrow_swath_pays_for_its_footprint_only():
    rng = np.random.default_rng(0)
    along = rng.uniform(-60, 60, 1500)
    model = on_sphere(along + rng.uniform(-1, 1, 1500), along).rbk.fit("t", prior="identity")
    assert model.dropped == 0
    assert (
        model.basis.rank
        < 0.2
        * xrbk.Basis.triangular(
            lon=(-60, 60), lat=(-60, 60), spacing=model.basis.spacings[-1], levels=1
        ).rank
    )


def test_a_small_region_costs_little_at_any_spacing():
    basis = xrbk.Basis.triangular(lon=(10, 10.01), lat=(50, 50.01), spacing=0.03)
    assert basis.spacings[-1] == pytest.approx(0.03, rel=1e-3)
    assert basis.rank < 2000


def test_impossible_latitudes():
    data = stations().rename(x="lon", y="lat")
    for wrong in (
        data.assign_coords(lat=data.lat - 120),
        data.assign_coords(lon=data.lon * 1e5, lat=data.lat * 1e5),
    ):
        with pytest.raises(ValueError, match="swapped.*geometry='plane'"):
            wrong.chunk(station=100).rbk.fit("t")
    with pytest.raises(ValueError, match="look swapped"):
        data.rbk.fit("t", x="lat", y="lon")
    model = data.rbk.fit("t")
    with pytest.raises(ValueError, match="no latitude"):
        model.predict(points(lon=[3], lat=[176])).compute()

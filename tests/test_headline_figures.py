"""These tests hold the README's table of accuracy to the real data that it was measured on.

They need XRBK_DATA (see docs/data.md). The masks and the rival methods are those of benchmarks/,
which docs/performance.md describes. They are written out again here, so that a change to a
benchmark cannot move a figure unnoticed.

The rivals' figures are checked too. That shows that the task is the one in the README.
"""

import numpy as np
import pytest
import xarray as xr
from rasterio.fill import fillnodata
from scipy.ndimage import zoom

import xrbk

# The README rounds by up to 1.5%. Rounding errors differ between processors, and could also tip a
# rehearsal towards another blend that is nearly as good.
RMSE_TOLERANCE = 0.03
RIVAL_TOLERANCE = 0.01
COVERAGE_TOLERANCE = 0.01


def load(folder, file, variable):
    """Return one variable of a data set, with its coordinate reference system."""
    return xr.load_dataset(folder / file, decode_coords="all")[variable].rename("z")


def cloud_mask(folder, shape):
    """Return the real clouds of Heaton et al. (2019), mirrored out to a larger shape."""
    clouds = load(folder, "heaton_satellite.nc", "train").isnull().values
    padding = [(0, wanted - given) for wanted, given in zip(shape, clouds.shape, strict=True)]
    return np.pad(clouds, padding, "symmetric")


def rmse(estimate, truth, hidden):
    """Return the root mean square error over a mask. It is NaN if any estimate there is."""
    errors = np.asarray(estimate)[hidden].astype(float) - np.asarray(truth)[hidden]
    return np.sqrt(np.mean(errors**2))


def assert_fill_scores(result, truth, hidden, stated_rmse, stated_coverage):
    """Check a fill's RMSE against the README, and its 95% intervals against the manual."""
    scores = xrbk.score(truth.values[hidden], result.z.values[hidden], result.z_se.values[hidden])
    assert scores.missing == 0
    assert scores.rmse == pytest.approx(stated_rmse, rel=RMSE_TOLERANCE)
    assert scores.coverage == pytest.approx(stated_coverage, abs=COVERAGE_TOLERANCE)


@pytest.mark.parametrize(
    ("file", "variable", "stated_rmse", "stated_coverage", "fillnodata_rmse"),
    [
        pytest.param("srtm_himalaya.nc", "elevation", 93, 0.949, 111, id="terrain"),
        pytest.param("sentinel2_b08.nc", "nir", 298, 0.959, 333, id="Sentinel-2"),
    ],
)
def test_a_scene_under_clouds(real, file, variable, stated_rmse, stated_coverage, fillnodata_rmse):
    """`fill` beats GDAL's fillnodata on the whole scene, by the stated figures."""
    truth = load(real, file, variable).astype("float32")
    cloudy = truth.where(~cloud_mask(real, truth.shape))
    observed = cloudy.notnull().values
    hidden = ~observed & truth.notnull().values

    assert_fill_scores(cloudy.rbk.fill().compute(), truth, hidden, stated_rmse, stated_coverage)

    gdal = fillnodata(cloudy.fillna(0).values, observed.astype("uint8"), max_search_distance=500)
    assert rmse(gdal, truth, hidden) == pytest.approx(fillnodata_rmse, rel=RIVAL_TOLERANCE)


def test_ndvi_with_parts_of_each_pass_hidden(real):
    """`fill(time=)` beats straight lines in time, by the stated figures."""
    ndvi = load(real, "s2_slovenia_ndvi.nc", "ndvi")
    observed_share = ndvi.notnull().mean(ndvi.dims[1:]).values
    truth = ndvi.isel(time=observed_share >= 0.05)
    # Each date lies behind another part of the clouds, which repeat every 600 x 1000 pixels.
    date_count, rows, columns = truth.shape
    clouds = cloud_mask(real, (rows + 600, columns + 1000))
    corners = np.random.default_rng(0).integers((600, 1000), size=(date_count, 2))
    mask = np.array([clouds[top : top + rows, left : left + columns] for top, left in corners])
    cloudy = truth.where(~mask)
    hidden = mask & truth.notnull().values

    result = cloudy.rbk.fill(time="time").compute()
    assert_fill_scores(result, truth, hidden, stated_rmse=0.033, stated_coverage=0.969)

    lines = cloudy.interpolate_na("time").fillna(cloudy.mean("time")).fillna(cloudy.mean())
    assert rmse(lines, truth, hidden) == pytest.approx(0.128, rel=RIVAL_TOLERANCE)


def test_terrain_made_four_times_finer(real):
    """On three windows, `krige(footprint="cell")` has 0.83 to 0.90 of a cubic spline's RMSE."""
    heights = load(real, "srtm_himalaya.nc", "elevation").values
    side = 640
    axes = {"y": np.arange(float(side)), "x": np.arange(float(side))}
    ratios = []
    for top, left in [(1000, 2600), (3000, 200), (1500, 900)]:
        window = heights[top : top + side, left : left + side].astype(float)
        truth = xr.DataArray(window, axes, name="z")
        coarse = truth.coarsen(y=4, x=4).mean()
        kriged = coarse.rbk.krige(truth, footprint="cell").z
        cubic = zoom(coarse.values, 4, order=3, grid_mode=True, mode="nearest")
        known = np.isfinite(window)
        ratios.append(rmse(kriged, truth, known) / rmse(cubic, truth, known))
    assert min(ratios) == pytest.approx(0.83, abs=0.01)
    assert max(ratios) == pytest.approx(0.90, abs=0.01)

"""Round gaps in a simulated global field: at the poles, on the seam, and elsewhere."""

import numpy as np
import xarray as xr
from scipy.special import roots_legendre

import xrbk  # noqa: F401

RADIUS = 9  # degrees
WAVES = 150
# Each cap's latitude and longitude.
CAPS = {
    "poles": [(90, 0), (-90, 0)],
    "seam": [(-40, 0), (0, 0), (40, 0)],
    "elsewhere": [
        (latitude, longitude) for latitude in (-40, 0, 40) for longitude in (90, 180, 300)
    ],
}
# The latitudes, the number of columns, and the number of fields.
GRIDS = {
    "1 degree": (np.linspace(-90, 90, 181), 360, 10),
    "Gaussian": (np.degrees(np.arcsin(roots_legendre(128)[0]))[::-1], 256, 10),
    "0.2 degrees, in several windows": (np.linspace(-89.9, 89.9, 900), 1800, 4),
}


def unit_vectors(latitude, longitude):
    lat, lon = np.broadcast_arrays(np.radians(latitude), np.radians(longitude))
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], -1)


def field(points, seed):
    """Plane waves from every direction, of which the shorter are the weaker."""
    rng = np.random.default_rng(seed)
    values = np.zeros(points.shape[:-1], "float32")
    for number in np.geomspace(2, 40, WAVES):
        direction = rng.normal(size=3)
        wave = (number * direction / np.linalg.norm(direction)).astype("float32")
        values += np.cos(points @ wave + np.float32(rng.uniform(0, 7))) / float(number)
    return values


def main():
    for name, (latitudes, columns, count) in GRIDS.items():
        coords = {"lat": latitudes, "lon": np.arange(columns) * 360 / columns}
        points = unit_vectors(latitudes[:, None], coords["lon"]).astype("float32")
        area = np.cos(np.radians(latitudes))[:, None]
        masks = {
            kind: (points @ unit_vectors(*np.transpose(centres)).T).max(axis=-1)
            > np.cos(np.radians(RADIUS))
            for kind, centres in CAPS.items()
        }
        sums = {kind: np.zeros(2) for kind in CAPS}
        for seed in range(count):
            truth = xr.DataArray(field(points, seed), coords, name="z")
            out = truth.where(~np.any(list(masks.values()), axis=0)).rbk.fill().compute()
            error = (out.z - truth).values
            for kind, mask in masks.items():
                scores = (error**2, abs(error) <= 1.96 * out.z_se.values)
                sums[kind] += [np.average(score, weights=area * mask) / count for score in scores]
        text = "; ".join(
            f"{kind} {np.sqrt(square / sums['elsewhere'][0]):.2f}, covers {coverage:.2f}"
            for kind, (square, coverage) in sums.items()
        )
        print(f"{name}. RMSE over that elsewhere: {text}", flush=True)


if __name__ == "__main__":
    main()

"""Make the tutorial's STAC catalogue: 68 Sentinel-2 passes over a square kilometre of Slovenia.

The NDVI and the cloud masks are Copernicus Sentinel-2 data, as Sinergise publishes them with
eo-learn under the MIT licence.
"""

import argparse
import io
import json
import urllib.request
from pathlib import Path

import numpy as np
import pandas as pd
import pystac
import rioxarray  # noqa: F401
import xarray as xr
from pystac.extensions.projection import ProjectionExtension

SOURCE = "https://raw.githubusercontent.com/sentinel-hub/eo-learn/master/example_data/TestEOPatch"
EPSG, NODATA = 32633, -32768


def fetch(address):
    with urllib.request.urlopen(address) as response:
        return response.read()


def download():
    """The stack as a Dataset of ``ndvi`` and ``cloud``."""
    times = pd.to_datetime(json.loads(fetch(f"{SOURCE}/timestamps.json")))
    (corners,) = np.array(json.loads(fetch(f"{SOURCE}/bbox.geojson"))["coordinates"])
    ndvi, cloud = (
        np.load(io.BytesIO(fetch(f"{SOURCE}/{name}.npy")))[..., 0]
        for name in ("data/NDVI", "mask/CLM")
    )
    (west, south), (east, north), dims = (
        corners.min(axis=0),
        corners.max(axis=0),
        ("time", "y", "x"),
    )
    y = np.linspace(north, south, 2 * ndvi.shape[1] + 1)[1::2]
    x = np.linspace(west, east, 2 * ndvi.shape[2] + 1)[1::2]
    stack = xr.Dataset(
        {"ndvi": (dims, ndvi), "cloud": (dims, cloud)}, {"time": times, "y": y, "x": x}
    )
    return stack.rio.write_crs(EPSG)


def write_catalogue(stack, folder):
    """An item for each pass, with a GeoTIFF of NDVI x 10,000 and one of the cloud mask."""
    catalogue = pystac.Catalog("slovenia", "Sentinel-2 NDVI and cloud masks.")
    west, south, east, north = box = stack.rio.transform_bounds(4326)
    ring = [[west, south], [east, south], [east, north], [west, north], [west, south]]
    folder.mkdir(parents=True, exist_ok=True)
    for time in stack.indexes["time"]:
        scene, name = stack.sel(time=time, drop=True), f"{time:%Y%m%dT%H%M%S}"
        outline = {"type": "Polygon", "coordinates": [ring]}
        item = pystac.Item(name, outline, box, time.tz_localize("UTC"), {})
        ProjectionExtension.ext(item, add_if_missing=True).apply(
            epsg=EPSG, shape=list(scene.ndvi.shape), transform=list(scene.rio.transform())
        )
        counts = (
            (scene.ndvi * 10_000).round().fillna(NODATA).astype("int16").rio.write_nodata(NODATA)
        )
        for band, image in (("ndvi", counts), ("cloud", scene.cloud.astype("uint8"))):
            image.rio.to_raster(path := folder.resolve() / f"{name}-{band}.tif")
            described = {
                "raster:bands": [
                    {"data_type": str(image.dtype), "nodata": NODATA if band == "ndvi" else 255}
                ]
            }
            item.add_asset(
                band,
                pystac.Asset(str(path), None, None, pystac.MediaType.GEOTIFF, ["data"], described),
            )
        item.stac_extensions.append("https://stac-extensions.github.io/raster/v1.1.0/schema.json")
        catalogue.add_item(item)
    catalogue.normalize_and_save(str(folder), pystac.CatalogType.SELF_CONTAINED)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?", default=Path("slovenia"))
    write_catalogue(download(), parser.parse_args().folder)

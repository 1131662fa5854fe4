"""This module splits a series of images into bands of detail, and joins them again.

The split is a Laplacian pyramid. Let G₀ be an image, and G_(k+1) the means of G_k over blocks of
2 x 2 cells, up to a top image G_K of only 2 x 2 cells. The grid of G_k is called *floor* k. Then

    band k = G_k - (G_(k+1), interpolated on to floor k)    for k < K,
    band K = G_K - (the mean of G_K).

So band k holds the detail about 2^k pixels wide, and has a mean near zero. The mean of G_K is the
*date mean*. These are bands of spatial scale, and have nothing to do with a sensor's bands.

The images have the shape (date, row, column), with at least two rows and two columns. Band k has
about (date, row / 2^k, column / 2^k), and the date means have (date,).
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from xrbk._support import Array
from xrbk.raster.floors import doubled, halved

_TOP_SHAPE = (2, 2)
# A cell counts as observed on a date with more than this share of its pixels. Set by judgement.
_MIN_OBSERVED_SHARE = 0.35


def split_into_bands(images: Array) -> tuple[list[Array], Array]:
    """Return the bands, from the finest up, and the date means, of images without gaps.

    To save memory, the finest band overwrites ``images``.
    """
    bands = []
    while images.shape[1:] != _TOP_SHAPE:
        coarse_images = halved(images)
        for image, coarse_image in zip(images, coarse_images, strict=True):
            image -= doubled(coarse_image, image.shape)
        bands.append(images)
        images = coarse_images
    date_means = images.mean(axis=(1, 2))
    bands.append(images - date_means[:, None, None])
    return bands, date_means


def join_bands(bands: Sequence[Array], date_means: Array) -> Array:
    """Return the images that have these bands and date means. The bands are overwritten."""
    images = bands[-1] + date_means[:, None, None].astype(np.float32)
    for band in reversed(bands[:-1]):
        for detail, coarse_image in zip(band, images, strict=True):
            detail += doubled(coarse_image, detail.shape)
        images = band
    return images


def observed_cells(observed: Array) -> list[Array]:
    """Return a mask for each band, of the cells with enough observed pixels to count as data.

    ``observed`` is the mask of the pixels. Those that no date observed, such as the land in a map
    of the sea, do not count against a cell.
    """
    masks = [observed]
    observed_share = observed
    observable_share = np.asarray(observed.any(axis=0))
    while observed_share.shape[1:] != _TOP_SHAPE:
        # One date at a time, so that the whole mask is never held as floats.
        observed_share = np.array([halved(share) for share in observed_share])
        observable_share = halved(observable_share)
        masks.append(observed_share > _MIN_OBSERVED_SHARE * observable_share)
    return masks

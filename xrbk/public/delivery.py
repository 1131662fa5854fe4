"""This module hands over the maps of ``krige`` and ``fill``: lazily, or written to a Zarr store.

Writing adds two steps before the fit. Tiny chunks are merged, and the destination is checked.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping

import xarray as xr

from xrbk._support import Attrs, Labelled
from xrbk.chain.observations import Observations
from xrbk.chain.query import Query
from xrbk.io.storage.addresses import StoreLike
from xrbk.io.writing.chunks import MergedSizes, merged_chunks
from xrbk.io.writing.maps import Destination, StoreOptions, check_destination, write_map
from xrbk.jobs.labels import as_columns_of, merged_maps, with_scalar
from xrbk.public.options import options_among


def chunked_for(store: StoreLike | None, data: xr.Dataset) -> tuple[xr.Dataset, MergedSizes]:
    """Return the data in the chunks to compute in, and the sizes of any chunks that were merged.

    A lazy result keeps the chunks that it was given. A written one need only be stored in them.
    """
    if store is None:
        return data, {}
    return merged_chunks(data)


def check_store(
    store: StoreLike | Destination | None,
    options: Attrs,
    observations: Observations,
    target: Labelled,
    inputs: tuple[str, ...],
) -> Destination | None:
    """Return the destination, or refuse one that cannot be used, such as an input."""
    store_options = options_among(options, StoreOptions)
    if store is not None:
        spec = observations.spec
        labels = Query.of(spec, observations.slices, target).labels
        labels = with_scalar(labels, observations.slices, store_options.get("append_dim"))
        return check_destination(store, store_options, inputs, labels, [spec.name])
    if store_options:
        raise ValueError(
            f"{next(iter(store_options))}= applies to writing. Pass store= too, or leave it out."
        )
    return None


def deliver(
    results: Mapping[Hashable, xr.Dataset],
    target: xr.Dataset,
    store: StoreLike | Destination | None,
    options: Attrs,
    inputs: tuple[str, ...],
    progress: bool,
    merged_sizes: MergedSizes,
) -> xr.Dataset:
    """Return the variables' maps as one dataset, which is written first if there is a store."""
    if len(results) > 1:
        maps = merged_maps(results)
    else:
        (maps,) = results.values()
    if store is None:
        return as_columns_of(target, maps)
    store_options = options_among(options, StoreOptions)
    return write_map(maps, store, store_options, inputs, progress, merged_sizes)

"""This module gives fixed places to a network in which some stations have moved.

The history's detail is a series at a fixed place. So a station that has stood at several *sites* is
split into one column for each, which has values only for the times that the station stood there.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import xarray as xr

from xrbk._support import withheld_warnings
from xrbk.chain.observations import Observations, read
from xrbk.chain.settings import Settings
from xrbk.field.batch import VALUE, X, Y

# With more sites than this for each station, the places are a track. Set by judgement.
_MOST_SITES = 3


def by_site(observations: Observations, settings: Settings) -> Observations:
    """Return stations of which some moved with a column for each site, and other data unchanged."""
    source = observations.source
    if len(observations.dims) > 1 or observations.binned or not source.only(X, Y).varies:
        return observations
    (station_dim,) = observations.dims
    station_count = source.cells_per_slice

    # These three are (*the slices' dims, station). A site is a distinct triple of them.
    station, x, y = np.broadcast_arrays(
        np.arange(station_count), np.asarray(source.arrays[X]), np.asarray(source.arrays[Y])
    )
    triples = np.reshape([station, x, y], (3, -1)).T
    located = np.flatnonzero(np.isfinite(triples).all(axis=1))
    sites, first_use = np.unique(triples[located], axis=0, return_index=True)
    if len(sites) > _MOST_SITES * station_count:
        return observations
    site_station = sites[:, 0].astype(int)
    stood_there = (x[..., site_station] == sites[:, 1]) & (y[..., site_station] == sites[:, 2])

    # The dataset is rebuilt and read again, so that the covariates and the weights follow.
    data = observations.data
    frame = observations.spec.frame
    split = data.isel({station_dim: site_station})
    split = split.drop_vars([station_dim, frame.x, frame.y], errors="ignore")
    for name in (frame.x, frame.y):
        moving = data.variables[name].set_dims((*observations.slices.dims, station_dim))
        at_sites = np.broadcast_to(moving.values, station.shape).ravel()[located[first_use]]
        split.coords[name] = xr.Variable([station_dim], at_sites, moving.attrs, moving.encoding)
    var = next(name for name in data.variables if str(name) == observations.spec.name)
    with withheld_warnings():  # the first reading has given them
        at_fixed_places = read(split, var, settings)

    values = np.where(stood_there, source.arrays[VALUE][..., site_station], np.nan)
    padding = len(sites) - station_count
    return replace(
        at_fixed_places.with_values(values), origins=observations.origins, padding=padding
    )

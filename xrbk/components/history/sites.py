"""Stations that moved, arranged with a column for each site that they stood at."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import xarray as xr

from xrbk._support import withheld_warnings
from xrbk.chain.observations import Observations, read
from xrbk.chain.settings import Settings
from xrbk.field.batch import VALUE, X, Y

_MOST_SITES = 3  # for each station; with more, the places are a track and not a network


def by_site(observations: Observations, settings: Settings) -> Observations:
    """The data on fixed places, if they are stations of which some moved. Otherwise unchanged."""
    source, frame = observations.source, observations.spec.frame
    if len(observations.dims) > 1 or observations.binned or not source.only(X, Y).varies:
        return observations
    (dim,), count = observations.dims, source.rows
    places = np.broadcast_arrays(np.arange(count), *(np.asarray(source.arrays[r]) for r in (X, Y)))
    rows = np.reshape(places, (3, -1)).T
    located = np.flatnonzero(np.isfinite(rows).all(axis=1))
    sites, first = np.unique(rows[located], axis=0, return_index=True)
    if len(sites) > _MOST_SITES * count:
        return observations
    station, data = sites[:, 0].astype(int), observations.data
    there = (places[1][..., station] == sites[:, 1]) & (places[2][..., station] == sites[:, 2])
    moved = data.isel({dim: station}).drop_vars([dim, frame.x, frame.y], errors="ignore")
    for name in (frame.x, frame.y):
        own = data.variables[name].set_dims((*observations.slices.dims, dim))
        values = np.broadcast_to(own.values, places[0].shape).ravel()[located[first]]
        moved.coords[name] = xr.Variable([dim], values, own.attrs, own.encoding)
    var = next(each for each in data.variables if str(each) == observations.spec.name)
    with withheld_warnings():  # the first reading has given them
        fixed = read(moved, var, settings)
    fixed = fixed.with_values(np.where(there, source.arrays[VALUE][..., station], np.nan))
    return replace(fixed, origins=observations.origins)

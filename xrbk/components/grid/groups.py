"""This module sorts unlike slices, or series, into groups that are rehearsed apart.

A thermal band and a speckled one want different priors. They are told apart by their *texture*,

    log(the typical difference between pixels four apart / that between neighbours),

which is zero for noise, and log 4 for a smooth surface. The constants were set by judgement.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from xrbk._support import Array, Attrs
from xrbk.components.grid.survey import SliceSurvey

_GROUP_WIDTH = 0.15  # in texture
_CHANCE_WIDTH = 5.0  # over the root of a slice's pixels, is added for the noise in its texture
_MOST_GROUPS = 6


def group_textures(surveys: Sequence[SliceSurvey], apart_up_to: int = 1) -> tuple[float, ...]:
    """Return each group's texture, from the group with the most gaps to that with the fewest.

    If there are at most ``apart_up_to`` surveys, each is a group.
    """
    with_gaps = [survey for survey in surveys if survey.scaling.scale and survey.gap_counts.any()]
    if not with_gaps:
        return (0.0,)
    textures = np.array([survey.texture for survey in with_gaps])
    typical_count = np.median([survey.observed_counts.sum() for survey in with_gaps])
    width = _GROUP_WIDTH + _CHANCE_WIDTH / math.sqrt(typical_count)
    group_count = min(int(np.ptp(textures) / width) + 1, _MOST_GROUPS)
    edges = np.linspace(textures.min(), textures.max(), group_count + 1)[1:-1]
    bins = np.searchsorted(edges, textures)
    if len(with_gaps) <= apart_up_to:
        bins = np.arange(len(with_gaps))
    centres = np.array([textures[bins == number].mean() for number in np.unique(bins)])

    gap_counts = [survey.gap_counts.sum() for survey in with_gaps]
    gaps_by_group = np.bincount(groups_of(with_gaps, centres), gap_counts, len(centres))
    most_first = np.argsort(-gaps_by_group)[: np.count_nonzero(gaps_by_group)]
    return tuple(centres[most_first].tolist())


def groups_of(surveys: Sequence[SliceSurvey], textures: Sequence[float] | Array) -> Array:
    """Return, for each survey, the number of the group whose texture is nearest."""
    own_textures = np.array([survey.texture for survey in surveys])
    return np.argmin(abs(own_textures[:, None] - np.asarray(textures)), axis=1)


def joined_attrs(by_group: Sequence[Attrs]) -> Attrs:
    """Return the first group's attributes, with all the groups' counts, settings and doubts."""
    settings = dict.fromkeys(attrs["rehearsal_setting"] for attrs in by_group)
    doubts = [attrs["rehearsal"] for attrs in by_group if attrs["rehearsal"].startswith("no fair")]
    return {
        **by_group[0],
        "rehearsal": doubts[0] if doubts else by_group[0]["rehearsal"],
        "rehearsal_count": sum(attrs["rehearsal_count"] for attrs in by_group),
        "rehearsal_setting": " | ".join(settings),
    }

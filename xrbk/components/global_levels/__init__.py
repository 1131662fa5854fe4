"""The global levels are the reduced basis model, solved in one piece over the whole domain.

    g(y) = Xβ + Sη + δ + ε,        η ~ N(0, K),        δ + ε ~ N(0, σ²V)

y holds the n observations and g is their transform. X is the trend's design, and S (n by m) holds
the values of the m basis functions, which lie on a few lattices, or *levels*, from coarse to fine.
δ is variation finer than the basis and ε is measurement error, so V is diagonal. K⁻¹ is sparse,
with a block for each level (see `field.priors`), unless ``prior="full"`` makes K dense. The data
enter only through sums such as S'V⁻¹S and S'V⁻¹g(y), which add over chunks. The modules here and in
`xrbk.field` write plain y for g(y).

A fit takes these steps, each in the module of its name: `survey` samples the data, `choose` picks
a basis, `reduce` makes the sums, `estimate` finds K and σ², and `solve` gives the posterior of η
and β. `fitting` strings them together. If the data's noise is correlated, `estimate` fits their
means over small cells instead. If one pass is not enough, `by_passes` replaces it and `reduce`.

A `Reduction` holds the sums, `Levels` adds the covariance and the posteriors, and `GlobalLevels`
makes those a component of a fit. `Summarised` is a component that predicts without a basis, and
`DeferredLevels` fits levels for it only if the user asks for ``model.basis`` or the like.

The names below are all that the other components may use.
"""

from xrbk.components.global_levels.answers import (
    GlobalAnswers,
    factorised_task,
    field_task,
    finished_means,
)
from xrbk.components.global_levels.component import GlobalLevels, Summarised, as_fit, levels_of
from xrbk.components.global_levels.deferred import DeferredLevels
from xrbk.components.global_levels.fitting import fit_levels, fit_reduction
from xrbk.components.global_levels.levels import Levels
from xrbk.components.global_levels.statistics import Reduction

__all__ = [
    "DeferredLevels",
    "GlobalAnswers",
    "GlobalLevels",
    "Levels",
    "Reduction",
    "Summarised",
    "as_fit",
    "factorised_task",
    "field_task",
    "finished_means",
    "fit_levels",
    "fit_reduction",
    "levels_of",
]

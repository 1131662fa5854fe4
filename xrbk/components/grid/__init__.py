"""The pyramid fills an even grid, with the pixels themselves as the unknowns.

`xrbk.raster` holds its mathematics, on arrays in memory. This package runs it on data of any size:
`survey` reads the data once, a *rehearsal* hides known pixels to choose the prior and to fit the
errors, and then the gaps are filled lazily in overlapping windows. A *crown*, the same solve on
the means of blocks over the whole scene, carries the windows across gaps that are wider than they.

The names below are all that the other components may use.
"""

from xrbk.components.grid.component import Grid, fit_grid, planes_in_gaps
from xrbk.components.grid.rehearsing import windows_at_gaps
from xrbk.components.grid.scene import Scene
from xrbk.components.grid.series import scalings_of
from xrbk.components.grid.survey import SliceSurvey, counts_of, survey_scene

__all__ = [
    "Grid",
    "Scene",
    "SliceSurvey",
    "counts_of",
    "fit_grid",
    "planes_in_gaps",
    "scalings_of",
    "survey_scene",
    "windows_at_gaps",
]

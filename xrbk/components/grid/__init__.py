"""The grid model is reduced basis kriging whose knots are the nodes of an even grid.

Its route is called "pyramid", after the multigrid solve in `xrbk.raster`. This package runs that on
data of any size. `fitting` is the way in. The data are read once by a *survey*, a *rehearsal* hides
known values to choose the prior and to fit the errors, and then the nodes are solved lazily in
overlapping windows. A *crown*, the same solve on a coarse floor over the whole grid, carries the
windows across gaps that are wider than they.

    pixels of a scene     `survey`, `rehearsing`, `rasters`
    pixels with time=     `series`, `rehearsing_stacks`, `stacks`
    points and swaths     `statistics`, `point_survey`, `rehearsing_points`, `points`
    points with time=     `step_sums`, `step_background`, `rehearsing_steps`, `steps`

The names below are all that the other components may use.
"""

from xrbk.components.grid.component import Grid, grid_of
from xrbk.components.grid.fitting import fit_grid, fit_grid_statistics, reduce_to_grid, refitted
from xrbk.components.grid.gaps import planes_in_gaps
from xrbk.components.grid.lattice import lattice_of
from xrbk.components.grid.rehearsing import windows_at_gaps
from xrbk.components.grid.scene import Scene
from xrbk.components.grid.series import scalings_of
from xrbk.components.grid.statistics import GridReduction, count_inside
from xrbk.components.grid.survey import SliceSurvey, counts_of, survey_scene

__all__ = [
    "Grid",
    "GridReduction",
    "Scene",
    "SliceSurvey",
    "count_inside",
    "counts_of",
    "fit_grid",
    "fit_grid_statistics",
    "grid_of",
    "lattice_of",
    "planes_in_gaps",
    "reduce_to_grid",
    "refitted",
    "scalings_of",
    "survey_scene",
    "windows_at_gaps",
]

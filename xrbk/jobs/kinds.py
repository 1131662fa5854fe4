"""This is the table of the components that a saved model can hold."""

from __future__ import annotations

from collections.abc import Callable

from xrbk._support import Attrs
from xrbk.chain.fit import Component, Fit
from xrbk.components.cells.component import Cells
from xrbk.components.global_levels import GlobalLevels
from xrbk.components.grid import Grid
from xrbk.components.history.component import History
from xrbk.components.history.course import SmoothCourse
from xrbk.components.tiles.component import Tiles
from xrbk.io.saved.container import Reader

# The loader of each, by its saved name. It is given the fit with the components before its own.
KINDS: dict[str, Callable[[Reader, Fit], Component]] = {
    "history": History.load,
    "global levels": GlobalLevels.load,
    "tiles": Tiles.load,
    "course": SmoothCourse.load,
    "cells": Cells.load,
    "pyramid": Grid.load,
}


def saved_kinds(content: Attrs) -> list[str]:
    """Return the names of a saved model's components, in order. Statistics have none."""
    if "components" in content:
        return content["components"]
    # Formats 1 to 3 have no list, so each component is known by the key of its description.
    if "cells" in content:
        return ["cells"]
    keys = {"history": "history", "global levels": "fit", "tiles": "detail"}
    return [name for name, key in keys.items() if key in content]

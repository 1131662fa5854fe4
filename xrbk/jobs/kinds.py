"""The components that a saved model can hold."""

from __future__ import annotations

from collections.abc import Callable

from xrbk.basis.functions import BasisFunctions
from xrbk.chain.component import Component
from xrbk.components.history.component import History
from xrbk.components.pyramid.cells import Cells
from xrbk.components.tiles.component import Tiles
from xrbk.io.saved.container import Reader

# By their key in the saved description, from the outermost in.
KINDS: dict[str, Callable[[Reader, BasisFunctions], Component]] = {
    "history": History.load,
    "detail": Tiles.load,
    "cells": Cells.load,
}

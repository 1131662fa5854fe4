"""This module writes and reads the history's state in a saved model, all but its basis.

The keys are part of the saved format, so some differ from the names in the code: "courses" holds
`HistoryState.series_positions`, "positions" the selected slices, and "memories" the covariances.
"""

from __future__ import annotations

from xrbk._support import Array
from xrbk.basis.functions import BasisFunctions
from xrbk.components.history.places import Places
from xrbk.components.history.state import HistoryState, TemporalCovariances
from xrbk.field.series import TemporalCovariance
from xrbk.io.saved.blocks import get_array, put_array
from xrbk.io.saved.container import Reader, Writer


def put_history(writer: Writer, state: HistoryState) -> None:
    """Add the state to a model that is being saved."""
    lazy_arrays = {"knots": state.knots, **state.detail}
    writer.content["history"] = {
        "positions": state.selected,
        "memories": [_as_numbers(covariances) for covariances in state.covariances],
        "arrays": {name: [array.chunks, array.dtype.str] for name, array in lazy_arrays.items()},
    }
    writer.put("history/times", state.times)
    writer.put("history/courses", state.series_positions)
    writer.put("history/empty", state.empty)
    writer.put("history/shift", state.shift)
    for name, optional in (("borrowed", state.borrowed), ("unexplained", state.unexplained)):
        if optional is not None:
            writer.put(f"history/{name}", optional)
    if state.places:
        writer.put("history/x", state.places.x)
        writer.put("history/y", state.places.y)
    for name, array in lazy_arrays.items():
        put_array(writer, f"history/{name}", array)


def get_history(reader: Reader, basis: BasisFunctions) -> HistoryState:
    """Return the state in a saved model. Its large arrays stay lazy."""
    stored = reader.content["history"]
    lazy_arrays = {
        name: get_array(reader, f"history/{name}", chunks, dtype)
        for name, (chunks, dtype) in stored["arrays"].items()
    }
    knots = lazy_arrays.pop("knots")
    places = None
    if "history/x" in reader:
        places = Places(basis.geometry, reader.get("history/x"), reader.get("history/y"))
    return HistoryState(
        times=reader.get("history/times"),
        series_positions=reader.get("history/courses"),
        selected=tuple(stored["positions"]),
        empty=reader.get("history/empty"),
        covariances=[_from_numbers(numbers) for numbers in stored["memories"]],
        basis=basis,
        shift=reader.get("history/shift"),
        knots=knots,
        borrowed=_optional(reader, "history/borrowed"),
        unexplained=_optional(reader, "history/unexplained"),
        places=places,
        detail=lazy_arrays,
    )


def _optional(reader: Reader, key: str) -> Array | None:
    """Return an array that a model may lack."""
    return reader.get(key) if key in reader else None


def _as_numbers(covariances: TemporalCovariances) -> list[list[float]]:
    """Return one series' covariances. Their fields' order is part of the saved format."""
    return [list(part) for part in covariances]


def _from_numbers(numbers: list[list[float]]) -> TemporalCovariances:
    """Return one series' covariances from their saved form."""
    return TemporalCovariances(*(TemporalCovariance(*part) for part in numbers))

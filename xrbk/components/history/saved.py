"""The part of a saved model that ``time=`` adds, but for its basis."""

from __future__ import annotations

from xrbk.basis.functions import BasisFunctions
from xrbk.components.history.places import Places
from xrbk.components.history.recollection import Memories
from xrbk.components.history.state import Histories
from xrbk.field.series import TemporalCovariance
from xrbk.io.saved.blocks import get_array, put_array
from xrbk.io.saved.container import Reader, Writer


def put_history(writer: Writer, history: Histories) -> None:
    arrays = {"knots": history.knots, **history.fine}
    writer.content["history"] = {
        "positions": history.positions,
        "memories": [
            [
                [m.slow, m.season, m.fast, m.memory, m.noise, m.period]
                for m in (own.level, own.smooth, own.fine)
            ]
            for own in history.memories
        ],
        "arrays": {name: [each.chunks, each.dtype.str] for name, each in arrays.items()},
    }
    writer.put("history/times", history.times)
    writer.put("history/courses", history.courses)
    writer.put("history/empty", history.empty)
    writer.put("history/shift", history.shift)
    if history.places:
        writer.put("history/x", history.places.x)
        writer.put("history/y", history.places.y)
    for name, array in arrays.items():
        put_array(writer, f"history/{name}", array)


def get_history(reader: Reader, basis: BasisFunctions) -> Histories:
    stored = reader.content["history"]
    arrays = {
        name: get_array(reader, f"history/{name}", *each) for name, each in stored["arrays"].items()
    }
    places = None
    if "history/x" in reader:
        places = Places(basis.geometry, reader.get("history/x"), reader.get("history/y"))
    return Histories(
        reader.get("history/times"),
        reader.get("history/courses"),
        tuple(stored["positions"]),
        reader.get("history/empty"),
        [Memories(*(TemporalCovariance(*each) for each in own)) for own in stored["memories"]],
        basis,
        reader.get("history/shift"),
        arrays.pop("knots"),
        places,
        arrays,
    )

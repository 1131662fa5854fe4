"""Where the blocks of a long-lived graph wait: in temporary files, or on a cluster's workers.

Both end with their process or their client, so `pickled` takes their content along.
"""

from __future__ import annotations

import io
import pickle
import shutil
import tempfile
import weakref
from collections.abc import Iterator, Mapping, Sequence
from contextvars import ContextVar
from pathlib import Path
from typing import TYPE_CHECKING, Literal

import cloudpickle
import dask
import dask.array as da
import numpy as np
from dask.base import get_scheduler, tokenize
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.task_spec import DataNode, Task
from dask.typing import Key

from xrbk._support import Array, Attrs

if TYPE_CHECKING:
    from distributed import Client

_PIECE = 2_000_000  # bytes
_MOST_PACKED = 2e9  # bytes
_SAVE = "Call model.save() while it works, and xrbk.load() wherever it is needed."
_packing = ContextVar("xrbk's pickling of a whole model", default=False)


def active_client() -> Client | None:
    """The distributed client that a computation would use, if any."""
    owner = getattr(get_scheduler(), "__self__", None)
    return owner if hasattr(owner, "submit") and hasattr(owner, "scheduler_info") else None


def pickled(record: object) -> bytes:
    """A pickle that needs nothing of this process, its temporary files or its cluster."""
    token, content = _packing.set(True), io.BytesIO()
    try:
        _Packer(content).dump(record)
    finally:
        _packing.reset(token)
    return content.getvalue()


class _Packer(cloudpickle.Pickler):
    def reducer_override(self, item: object) -> object:
        if type(item).__name__ == "Future" and type(item).__module__.startswith("distributed"):
            raise TypeError(f"This model reads an input that is persisted on a cluster. {_SAVE}")
        return super().reducer_override(item)


def _require_small(size: float) -> None:
    if size > _MOST_PACKED:
        raise TypeError(f"This model holds {size / 1e9:.1f} GB, too much to pickle. {_SAVE}")


class Scratch:
    """A temporary folder of blocks, removed with the last graph that refers to it here."""

    def __init__(self) -> None:
        if parent := dask.config.get("temporary-directory", None):
            Path(parent).mkdir(parents=True, exist_ok=True)
        self._path = Path(tempfile.mkdtemp(prefix="xrbk-", dir=parent))
        self._held: dict[int, Array] = {}  # in place of the files, in a copy from `pickled`
        weakref.finalize(self, shutil.rmtree, self._path, ignore_errors=True)

    def put(self, number: int, block: Array) -> None:
        np.save(self._path / f"{number}.npy", block)

    def get(self, number: int, mapped: Literal["r"] | None = None) -> Array:
        try:
            return (
                self._held[number] if self._held else np.load(self._path / f"{number}.npy", mapped)
            )
        except FileNotFoundError:
            raise FileNotFoundError(
                f"The temporary files in {self._path} are gone, or this worker does not share that "
                f"disk. Start the cluster before the fit or the fill. Or: {_SAVE}"
            ) from None

    def __getstate__(self) -> Attrs:
        if not _packing.get() or self._held:
            return vars(self)
        files = list(self._path.iterdir())
        _require_small(sum(each.stat().st_size for each in files))
        return vars(self) | {"_held": {int(each.stem): np.load(each) for each in files}}


class _Layer(Mapping[Key, object]):
    """A layer of a graph whose tasks depend on where it is used."""

    def __init__(self, keys: Sequence[Key]) -> None:
        self._keys = dict.fromkeys(keys)

    def __iter__(self) -> Iterator[Key]:
        return iter(self._keys)

    def __len__(self) -> int:
        return len(self._keys)

    def __contains__(self, key: object) -> bool:
        return key in self._keys

    def __reduce__(self) -> tuple[type, tuple[list[tuple[Key, object]]]]:
        return dict, (list(self.items()),)


class _Placed(_Layer):
    """A large value. It goes to a cluster in pieces, and stays here for when that has closed."""

    def __init__(self, key: str, value: object) -> None:
        super().__init__([key])
        self._value = value
        self._sent: tuple[object, Task] | None = None

    def __getitem__(self, key: Key) -> object:
        if key not in self._keys:
            raise KeyError(key)
        if (client := active_client()) is None or _packing.get():
            return DataNode(key, self._value)
        if self._sent is None or self._sent[0] is not client:
            # Scattered data die with their worker. As tasks, the pieces can be run again.
            whole = pickle.dumps(self._value, protocol=5)
            pieces = [whole[start : start + _PIECE] for start in range(0, len(whole), _PIECE)]
            futures = [
                client.submit(bytes, own, key=f"xrbk-piece-{tokenize(own)}") for own in pieces
            ]
            self._sent = client, Task(key, _unpack, *futures)
        return self._sent[1]


def placed(key: str, value: object) -> Delayed:
    """A large value for graphs to share, with or without a cluster."""
    layer = _Placed(key, value)
    layer[key]  # sent now, and not while a graph is being pickled
    return Delayed(key, HighLevelGraph({key: MaterializedLayer(layer)}, {key: set()}))


def _unpack(*pieces: bytes) -> object:
    return pickle.loads(b"".join(pieces))


class _Persisted(_Layer):
    """The blocks of an array, on the workers of one client."""

    def __init__(self, name: str, array: da.Array, client: Client) -> None:
        from distributed import futures_of

        futures = {each.key[1:]: each for each in futures_of(array)}
        self._futures = {(name, *index): each for index, each in futures.items()}
        self._client, self._size = client, array.nbytes
        super().__init__(list(self._futures))

    def __getitem__(self, key: Key) -> object:
        future = self._futures[key]  # type: ignore[index]
        if self._client.status != "running":
            raise RuntimeError(f"This model's data were on a cluster that has closed. {_SAVE}")
        if _packing.get():
            _require_small(self._size)
        elif active_client() is self._client:
            return Task(key, np.asarray, future)
        return DataNode(key, future.result())


def persisted(array: da.Array, client: Client) -> da.Array:
    """An array computed on the workers, which says so clearly once they have gone."""
    name = f"xrbk-kept-{array.name}"
    layer = MaterializedLayer(_Persisted(name, client.persist(array), client))
    return da.Array(HighLevelGraph({name: layer}, {name: set()}), name, array.chunks, array.dtype)

"""This module holds the data that a fitted model's lazy graphs will need later.

Such data wait in temporary files (`Scratch`), or on a cluster's workers (`placed` and `persisted`).
The files end with their process and the workers with their client, and a model may outlive both.
So each holder gives a clear error once its data have gone, and `pickled` takes the data along.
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
    from distributed import Client, Future

# A large value travels to a cluster in pieces of this size. Set by judgement.
_PIECE_BYTES = 2_000_000
# A holder with more data than this refuses to be pickled with them. Set by judgement.
_MAX_PICKLED_BYTES = 2e9
_ADVICE_TO_SAVE = "Call model.save() while it works, and xrbk.load() wherever it is needed."
# This is true within `pickled`. dask also pickles the holders, to send them to its workers, and
# then they must travel as mere references.
_pickling_with_data = ContextVar("xrbk's pickling of a whole model", default=False)


def active_client() -> Client | None:
    """Return the distributed client that a computation would use, or None if it would use none."""
    # With a client, dask's scheduling function is one of the client's bound methods.
    owner = getattr(get_scheduler(), "__self__", None)
    return owner if hasattr(owner, "submit") and hasattr(owner, "scheduler_info") else None


def pickled(record: object) -> bytes:
    """Return a pickle that needs nothing of this process, its temporary files or its cluster."""
    content = io.BytesIO()
    previous_state = _pickling_with_data.set(True)
    try:
        _PicklerWithoutFutures(content).dump(record)
    finally:
        _pickling_with_data.reset(previous_state)
    return content.getvalue()


class _PicklerWithoutFutures(cloudpickle.Pickler):
    """This pickler refuses a reference to data on a cluster, which would be useless elsewhere."""

    def reducer_override(self, item: object) -> object:
        """Refuse a future of distributed, and leave any other object to cloudpickle."""
        if type(item).__name__ == "Future" and type(item).__module__.startswith("distributed"):
            raise TypeError(
                f"This model reads an input that is persisted on a cluster. {_ADVICE_TO_SAVE}"
            )
        return super().reducer_override(item)


def _require_picklable_size(size: float) -> None:
    """Refuse to pickle so many bytes, if they are too many."""
    if size > _MAX_PICKLED_BYTES:
        raise TypeError(
            f"This model holds {size / 1e9:.1f} GB, too much to pickle. {_ADVICE_TO_SAVE}"
        )


class Scratch:
    """A Scratch is a temporary folder of numbered arrays.

    The folder is removed once nothing in the process that made it refers to the Scratch.
    """

    def __init__(self) -> None:
        self._path = _new_temporary_folder()
        # A copy that `pickled` made holds its arrays here, since it cannot count on the files.
        self._in_memory: dict[int, Array] = {}
        weakref.finalize(self, shutil.rmtree, self._path, ignore_errors=True)

    def put(self, number: int, block: Array) -> None:
        """Save an array under a number."""
        np.save(self._path / f"{number}.npy", block)

    def get(self, number: int, mapped: Literal["r"] | None = None) -> Array:
        """Load an array, or with ``mapped="r"`` map its file into memory."""
        if self._in_memory:
            return self._in_memory[number]
        try:
            return np.load(self._path / f"{number}.npy", mapped)
        except FileNotFoundError:
            raise FileNotFoundError(
                f"The temporary files in {self._path} are gone, or this worker does not share that "
                f"disk. Start the cluster before the fit or the fill. Or: {_ADVICE_TO_SAVE}"
            ) from None

    def __getstate__(self) -> Attrs:
        """Return the state to pickle, which within `pickled` includes the files' content."""
        if not _pickling_with_data.get() or self._in_memory:
            return vars(self)
        files = list(self._path.iterdir())
        _require_picklable_size(sum(file.stat().st_size for file in files))
        return vars(self) | {"_in_memory": {int(file.stem): np.load(file) for file in files}}


def _new_temporary_folder() -> Path:
    """Make a folder in dask's temporary directory if one is set, and else in the system's."""
    parent = dask.config.get("temporary-directory", None)
    if parent:
        Path(parent).mkdir(parents=True, exist_ok=True)
    return Path(tempfile.mkdtemp(prefix="xrbk-", dir=parent))


class _LateLayer(Mapping[Key, object]):
    """This is a layer of a dask graph that makes each task only when dask asks for it.

    So the task can suit the scheduler that is in use then. Subclasses give ``__getitem__``.
    """

    def __init__(self, keys: Sequence[Key]) -> None:
        self._keys = dict.fromkeys(keys)

    def __iter__(self) -> Iterator[Key]:
        return iter(self._keys)

    def __len__(self) -> int:
        return len(self._keys)

    def __contains__(self, key: object) -> bool:
        return key in self._keys

    def __reduce__(self) -> tuple[type, tuple[list[tuple[Key, object]]]]:
        """Pickle the layer as a plain dict of the tasks that it makes now."""
        return dict, (list(self.items()),)


class _PlacedLayer(_LateLayer):
    """This layer holds one large value, which it sends to each new cluster once.

    It keeps the value too, for use after that cluster has closed.
    """

    def __init__(self, key: str, value: object) -> None:
        super().__init__([key])
        self._value = value
        self._last_client: Client | None = None
        self._task_on_last_client: Task | None = None

    def __getitem__(self, key: Key) -> object:
        """Return the value as a node of a graph, or a task that gives it on the active cluster."""
        if key not in self._keys:
            raise KeyError(key)
        client = active_client()
        if client is None or _pickling_with_data.get():
            return DataNode(key, self._value)
        if client is not self._last_client:
            self._task_on_last_client = _send_in_pieces(client, key, self._value)
            self._last_client = client
        return self._task_on_last_client


def _send_in_pieces(client: Client, key: Key, value: object) -> Task:
    """Send a value to a cluster, and return the task that puts it together there.

    Scattered data would die with their worker. Submitted as tasks, the pieces can be run again.
    """
    content = pickle.dumps(value, protocol=5)
    futures = []
    for start in range(0, len(content), _PIECE_BYTES):
        piece = content[start : start + _PIECE_BYTES]
        futures.append(client.submit(bytes, piece, key=f"xrbk-piece-{tokenize(piece)}"))
    return Task(key, _from_pieces, *futures)


def _from_pieces(*pieces: bytes) -> object:
    """Rebuild a value from the pieces of its pickle."""
    return pickle.loads(b"".join(pieces))


def placed(key: str, value: object) -> Delayed:
    """Return a large value as a lazy one that graphs can share, with or without a cluster."""
    layer = _PlacedLayer(key, value)
    # Asking for the task sends the value now, and not later while a graph is being pickled.
    layer[key]
    return Delayed(key, HighLevelGraph({key: MaterializedLayer(layer)}, {key: set()}))


class _PersistedLayer(_LateLayer):
    """This layer gives the chunks of an array that lies on the workers of one client."""

    def __init__(self, futures: Mapping[Key, Future], client: Client, size: float) -> None:
        super().__init__(list(futures))
        self._futures = futures
        self._client = client
        self._size = size  # in bytes

    def __getitem__(self, key: Key) -> object:
        """Return a task that uses a chunk on its cluster, or else the chunk itself, fetched."""
        future = self._futures[key]
        if self._client.status != "running":
            raise RuntimeError(
                f"This model's data were on a cluster that has closed. {_ADVICE_TO_SAVE}"
            )
        if _pickling_with_data.get():
            _require_picklable_size(self._size)
        elif active_client() is self._client:
            return Task(key, np.asarray, future)
        return DataNode(key, future.result())


def persisted(array: da.Array, client: Client) -> da.Array:
    """Compute an array and keep it on the workers. It gives a clear error once they have gone."""
    from distributed import futures_of

    name = f"xrbk-kept-{array.name}"
    # A chunk's key is the array's name followed by its index.
    futures: dict[Key, Future] = {
        (name, *future.key[1:]): future for future in futures_of(client.persist(array))
    }
    layer = MaterializedLayer(_PersistedLayer(futures, client, array.nbytes))
    return da.Array(HighLevelGraph({name: layer}, {name: set()}), name, array.chunks, array.dtype)

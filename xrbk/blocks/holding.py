"""This module holds the data that a fitted model's lazy graphs will need later.

Such data wait in temporary files (see `scratch`), or on a cluster (`placed` and `persisted`).
The files end with their process and the workers with their client, and a model may outlive both.
So each holder gives a clear error once its data have gone, and `pickled` takes the data along.
"""

from __future__ import annotations

import io
import pickle
from collections.abc import Iterator, Mapping, Sequence
from contextvars import ContextVar
from typing import TYPE_CHECKING

import cloudpickle
import dask.array as da
import numpy as np
from dask.base import get_scheduler, tokenize
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.task_spec import DataNode, Task
from dask.typing import Key

if TYPE_CHECKING:
    from distributed import Client, Future

# A large value travels to a cluster in pieces of this size. Set by judgement.
_PIECE_BYTES = 2_000_000
# A holder with more data than this refuses to be pickled with them. Set by judgement.
_MAX_PICKLED_BYTES = 2e9
ADVICE_TO_SAVE = "Call model.save() while it works, and xrbk.load() wherever it is needed."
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


def is_pickling_with_data() -> bool:
    """Return whether `pickled` is at work, so that a holder must give its data along."""
    return _pickling_with_data.get()


class _PicklerWithoutFutures(cloudpickle.Pickler):
    """This pickler refuses a reference to data on a cluster, which would be useless elsewhere."""

    def reducer_override(self, item: object) -> object:
        """Refuse a future of distributed, and leave any other object to cloudpickle."""
        if type(item).__name__ == "Future" and type(item).__module__.startswith("distributed"):
            raise TypeError(
                f"This model reads an input that is persisted on a cluster. {ADVICE_TO_SAVE}"
            )
        return super().reducer_override(item)


def require_picklable_size(size: float) -> None:
    """Refuse to pickle so many bytes, if they are too many."""
    if size > _MAX_PICKLED_BYTES:
        raise TypeError(
            f"This model holds {size / 1e9:.1f} GB, too much to pickle. {ADVICE_TO_SAVE}"
        )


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
                f"This model's data were on a cluster that has closed. {ADVICE_TO_SAVE}"
            )
        if _pickling_with_data.get():
            require_picklable_size(self._size)
        elif active_client() is self._client:
            return Task(key, np.asarray, future)
        return DataNode(key, future.result())


def persisted(name: str, chunks: Sequence[Delayed], like: da.Array, client: Client) -> da.Array:
    """Return an array of chunks that are persisted on the workers, and are listed in C order.

    It has the chunks and the type of ``like``, and gives a clear error once the workers have gone.
    """
    from distributed import futures_of

    futures: dict[Key, Future] = {
        (name, *index): futures_of(chunk)[0]
        for index, chunk in zip(np.ndindex(like.numblocks), chunks, strict=True)
    }
    layer = MaterializedLayer(_PersistedLayer(futures, client, like.nbytes))
    return da.Array(HighLevelGraph({name: layer}, {name: set()}), name, like.chunks, like.dtype)

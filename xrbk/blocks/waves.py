"""Running a graph a part at a time.

Tiles tie each chunk to its neighbours. dask then works on many places at once, and on one machine
holds the half-used results of them all, which for a large scene is most of it.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from dask.base import get_scheduler
from dask.core import get_dependencies
from dask.delayed import Delayed
from dask.task_spec import DataNode, TaskRef
from dask.typing import Key

from xrbk.blocks import progress
from xrbk.blocks.graph import Graph
from xrbk.blocks.holding import active_client
from xrbk.linalg.threads import use_cores

_LOOK_AHEAD = 2  # waves; what only later ones need is computed again
_MOST_REPETITION = 1.6


class _Step(NamedTuple):
    tasks: set[Key]
    carried: set[Key]  # results to hold for later steps


def run_in_waves(graph: Graph, waves: Sequence[Sequence[TaskRef]], label: str | None) -> list[Any]:
    """The results of all the waves, in order."""
    results = [each for wave in waves for each in wave]
    if len(waves) < 2 or active_client() is not None:
        return graph.run(results, label)
    keys = [[each.key for each in wave] for wave in waves]
    tasks = dict(graph.delayed(results[:1])[0].dask.cull({each.key for each in results}))
    steps = _plan({key: get_dependencies(tasks, key) for key in tasks}, keys)
    if sum(len(step.tasks) for step in steps) > _MOST_REPETITION * len(tasks):
        return graph.run(results, label)
    held: dict[Key, object] = {}
    done: list[Any] = []
    schedule = get_scheduler(cls=Delayed)
    with progress.stage(label) as show, use_cores():
        for wave, step in zip(keys, steps, strict=True):
            part = {key: tasks[key] for key in step.tasks}
            part |= {key: DataNode(key, value) for key, value in held.items()}
            wanted = [*wave, *step.carried]
            values = schedule(part, wanted)  # dask.compute would copy the graph for each key
            done += values[: len(wave)]
            held = dict(zip(wanted[len(wave) :], values[len(wave) :], strict=True))
            show(f"{len(done) / len(results):.0%}")
    return done


def _plan(needs: Mapping[Key, Collection[Key]], waves: Sequence[Sequence[Key]]) -> list[_Step]:
    def reached(start: Iterable[Key], known: set[Key]) -> set[Key]:
        found = set(start)
        waiting = list(found - known)
        while waiting:
            new = set(needs[waiting.pop()]) - found
            found |= new
            waiting += new - known
        return found

    steps, held = [], set[Key]()
    for number, wave in enumerate(waves):
        tasks = reached(wave, held) - held
        soon = [key for each in waves[number + 1 : number + 1 + _LOOK_AHEAD] for key in each]
        held = reached(soon, held | tasks) & (held | tasks)
        steps.append(_Step(tasks, held))
    return steps

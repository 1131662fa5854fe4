"""This module runs a task graph a part at a time, to bound the memory that it needs on one machine.

In a large map, each chunk shares intermediate results with its neighbours. Given the whole graph,
dask works on many places at once, and holds the half-used results of them all: for a large scene,
most of it. So the caller splits the final results into *waves* of neighbours, which are run in
turn. An intermediate result is carried over only if one of the next few waves needs it. If a later
wave does, it is computed again.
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

# A result is carried over if one of the next so many waves needs it. Set by judgement.
_WAVES_AHEAD = 2
# If waves would multiply the number of tasks by more, the graph is run whole. Set by judgement.
_MAX_REPETITION = 1.6


class _WavePlan(NamedTuple):
    """A _WavePlan says what one wave computes, and what it leaves in memory."""

    to_compute: set[Key]
    to_carry: set[Key]


def run_in_waves(graph: Graph, waves: Sequence[Sequence[TaskRef]], label: str | None) -> list[Any]:
    """Return the results of all the waves' tasks as one list, showing progress under a label.

    On a cluster, or where waves would repeat too much work, the graph is run in one go.
    """
    outputs = [task for wave in waves for task in wave]
    if len(waves) < 2 or active_client() is not None:
        return graph.run(outputs, label)
    whole_graph = graph.delayed(outputs[:1])[0].dask  # any one result carries all the tasks
    tasks = dict(whole_graph.cull({output.key for output in outputs}))
    dependencies = {key: get_dependencies(tasks, key) for key in tasks}
    keys_by_wave = [[task.key for task in wave] for wave in waves]
    plans = _plan_waves(dependencies, keys_by_wave)
    if sum(len(plan.to_compute) for plan in plans) > _MAX_REPETITION * len(tasks):
        return graph.run(outputs, label)

    carried: dict[Key, object] = {}
    results: list[Any] = []
    # The scheduler is called directly, since dask.compute would copy the graph for each key.
    scheduler = get_scheduler(cls=Delayed)
    with progress.stage(label) as show, use_cores():
        for wave_keys, plan in zip(keys_by_wave, plans, strict=True):
            subgraph = {key: tasks[key] for key in plan.to_compute}
            subgraph |= {key: DataNode(key, value) for key, value in carried.items()}
            keys_to_carry = list(plan.to_carry)
            values = scheduler(subgraph, [*wave_keys, *keys_to_carry])
            results += values[: len(wave_keys)]
            carried = dict(zip(keys_to_carry, values[len(wave_keys) :], strict=True))
            show(f"{len(results) / len(outputs):.0%}")
    return results


def _plan_waves(
    dependencies: Mapping[Key, Collection[Key]], waves: Sequence[Sequence[Key]]
) -> list[_WavePlan]:
    """Work out which tasks each wave runs, and which results it carries over to the next."""
    plans = []
    carried: set[Key] = set()
    for number, wave in enumerate(waves):
        to_compute = _needed_for(wave, dependencies, carried) - carried
        available = carried | to_compute
        next_waves = waves[number + 1 : number + 1 + _WAVES_AHEAD]
        upcoming = [key for next_wave in next_waves for key in next_wave]
        carried = _needed_for(upcoming, dependencies, available) & available
        plans.append(_WavePlan(to_compute, carried))
    return plans


def _needed_for(
    outputs: Iterable[Key], dependencies: Mapping[Key, Collection[Key]], available: set[Key]
) -> set[Key]:
    """Return some outputs and all that they depend on, looking no further than an available key."""
    needed = set(outputs)
    unexplored = list(needed - available)
    while unexplored:
        newly_needed = set(dependencies[unexplored.pop()]) - needed
        needed |= newly_needed
        unexplored += newly_needed - available
    return needed

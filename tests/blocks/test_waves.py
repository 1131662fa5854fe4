"""A graph run in parts."""

import weakref

import numpy as np

from xrbk.blocks.graph import Graph
from xrbk.blocks.waves import run_in_waves


def test_neighbours_are_computed_once_and_then_let_go():
    made, alive, graph = [], [], Graph()

    def make(number):
        made.append(weakref.ref(value := np.array([number])))
        alive.append(sum(each() is not None for each in made))
        return value

    cells = [graph.add("cell", make, number) for number in range(41)]
    pairs = [graph.add("pair", np.add, *cells[at : at + 2]) for at in range(40)]
    done = run_in_waves(graph, [pairs[at : at + 4] for at in range(0, 40, 4)], None)
    np.testing.assert_array_equal(np.ravel(done), 2 * np.arange(40) + 1)
    assert len(made) == 41
    assert max(alive) <= 6

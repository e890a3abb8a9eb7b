"""The problem with each call of a black box replaced by a quadratic model, which a local solver can minimise."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.tape import ops
from pyomo_simpsa.tape.blackbox import Call
from pyomo_simpsa.tape.derivatives import find_gradients
from pyomo_simpsa.tape.functions import Functions
from pyomo_simpsa.tape.graph import Graph, Node
from pyomo_simpsa.tape.problem import Problem
from pyomo_simpsa.tape.schedule import depends_on, nodes_with, schedule

MOST_CURVED_ARGUMENTS = 30


class Site(NamedTuple):
    """Where a call stands in the graph. Its model is f + g'd + d'Hd / 2, where d is the arguments' offset."""

    call: Call
    node: int
    needed: int
    arguments: Array
    offsets: Array  # the nodes of d

    @property
    def curved(self) -> int:
        """The order of H."""
        return len(self.arguments) if len(self.arguments) <= MOST_CURVED_ARGUMENTS else 0


class Models:
    def __init__(self, problem: Problem) -> None:
        graph = problem.graph.copy()
        code = problem.tape.code
        places = code["out"][code["op"] == ops.CALL].tolist()  # arguments first, so nested calls are in order
        self.sites, results = zip(*(_add_model(graph, place, problem.calls) for place in places), strict=True)
        nodes, terms = (array.copy() for array in graph.arrays())
        for place, result in zip(places, results, strict=True):
            nodes[place] = nodes[result]
            nodes["out"][place] = place
        roots = np.concatenate([[site.needed for site in self.sites], problem.rows["node"], [problem.objective]])
        tape = schedule(nodes, terms, roots)[0]
        gradients = find_gradients(tape, np.arange(len(problem.variables)), np.arange(len(tape.values)))
        self.functions = Functions(tape, gradients, problem.objective)
        self.is_cheap = ~depends_on(problem.tape, nodes_with(problem.tape, ops.CALL))[problem.rows["node"]]
        self._place_of = np.zeros(len(nodes), np.int64)
        self._place_of[tape.code["out"]] = np.arange(len(tape.code))
        self._triangles = {site.curved: np.tril_indices(site.curved) for site in self.sites}
        self.inputs = np.unique(np.concatenate([self.variables_of(site.arguments) for site in self.sites]))

    def write(self, site: Site, centre: Array, value: float, slopes: Array, curvature: Array) -> None:
        code = self.functions.tape.code
        terms = self.functions.tape.terms
        code["constant"][self._place_of[site.offsets]] = -centre
        place = self._place_of[site.node]
        rows, columns = self._triangles[site.curved]
        code["constant"][place] = value
        products = curvature[rows, columns] * np.where(rows == columns, 0.5, 1.0)
        terms["coefficient"][code["first"][place] : code["last"][place]] = np.append(slopes, products)

    def variables_of(self, nodes: Array) -> Array:
        gradients = self.functions.gradients
        return gradients.columns[gradients.places(nodes)[1]].astype(np.int64)


def _add_model(graph: Graph, place: int, calls: list[Call]) -> tuple[Site, int]:
    needed, *arguments = graph.nodes[place].arguments
    offsets = [graph.append(Node(ops.LINEAR, (argument,), (1.0,), 0.0)) for argument in arguments]
    call = calls[int(graph.nodes[place].constant)]
    site = Site(call, place, needed, np.array(arguments, np.int64), np.array(offsets, np.int64))
    products = [graph.add(ops.MUL, (offsets[i], offsets[k])) for i in range(site.curved) for k in range(i + 1)]
    return site, graph.append(Node(ops.LINEAR, (*offsets, *products), (0.0,) * (len(offsets) + len(products)), 0.0))

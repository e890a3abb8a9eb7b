"""A `PiecewiseLinearFunction` as a chain of conditions, undefined outside its simplices."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from pyomo_simpsa.tape import ops
from pyomo_simpsa.tape.graph import Graph, Value

_ON_THE_EDGE = 1e-10


def piecewise_value(graph: Graph, node: Any, point: Sequence[Value]) -> Value:
    function = node.pw_linear_function
    result: Value = math.nan
    for simplex, piece in reversed(list(zip(function._simplices, function._linear_functions, strict=True))):
        corners = np.array([function._points[corner] for corner in simplex], float)
        if len(point) == 1:
            margins = [graph.subtract(point[0], corners[0, 0].item()), graph.subtract(corners[1, 0].item(), point[0])]
        elif np.linalg.det(matrix := np.column_stack([corners, np.ones(len(corners))]).T) != 0:
            # Barycentric coordinates, all of which are positive inside the simplex.
            rows = np.linalg.inv(matrix).tolist()
            margins = [graph.combine(zip(row[:-1], point, strict=True), row[-1] + _ON_THE_EDGE) for row in rows]
        else:
            continue
        offset = float(piece(*[0.0] * len(point)))
        slopes = [float(piece(*unit)) - offset for unit in np.eye(len(point)).tolist()]
        inside = graph.apply(ops.LE, 0.0, graph.fold(ops.MIN, margins))
        result = graph.apply(ops.IF, inside, graph.combine(zip(slopes, point, strict=True), offset), result)
    return result

"""How far a point of a relaxation is from the nonconvex nodes that it stands for."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.relaxation import curves
from pyomo_simpsa.relaxation.relaxation import Relaxation
from pyomo_simpsa.relaxation.structure import CEILING, FLOOR, Structure


class Looseness(NamedTuple):
    """By product and curve. An error counts only on a side that is needed, and that a tangent could not repair."""

    a: Array
    b: Array  # a curve repeats its argument
    errors: Array


def looseness(structure: Structure, relaxation: Relaxation, values: Array) -> Looseness:
    products, bent = (
        part[np.isin(part["node"], structure.nonconvex)] for part in (structure.products, structure.curves)
    )
    ends = relaxation.low[bent["a"]], relaxation.high[bent["a"]]
    at = np.clip(values[bent["a"]], *curves.in_domain(bent, *ends))
    exact = np.append(values[products["a"]] * values[products["b"]], curves.evaluate(bent, at)[0])
    errors = exact - values[np.append(products["result"], bent["node"])]
    errors = np.nan_to_num(errors, nan=1.0, posinf=1.0, neginf=-1.0)
    sides = np.append(products["sides"], bent["sides"] & ~curves.curvature(bent, *ends))
    errors = np.abs(errors) * (sides & np.where(errors > 0, FLOOR, CEILING) > 0)
    return Looseness(np.append(products["a"], bent["a"]), np.append(products["b"], bent["a"]), errors)

"""A tape cut into stages: recycles to converge, then the cheap rows, then whatever needs a black box."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pyomo_simpsa import work
from pyomo_simpsa.compiled.bundle import Bundle
from pyomo_simpsa.compiled.jit import Array, Record, signed, step, table
from pyomo_simpsa.tape import ops
from pyomo_simpsa.tape.allowance import typical_rounding
from pyomo_simpsa.tape.problem import Problem
from pyomo_simpsa.tape.schedule import Tape, cost, depends_on, nodes_with, schedule
from pyomo_simpsa.tape.values import clip, run_tape

# A row as the search screens it: its violation is `scale` times the gap that is left after `rounding`. An exact row, of
# integers alone, is broken by any such gap.
CHECK = table(
    node="u4", guard="i4", lower="f8", upper="f8", scale="f8", rounding="f8", exact="?", weight="f8",
    undefined="i8", source="i8",
)  # fmt: skip
BLOCK = table(first="i8", last="i8", first_tear="i8", size="i8")
TEAR = table(variable="i8", node="i8", target="f8", residual="f8", origin="f8")
LAYOUT = table(objective="i8", cheap_code="i8", cheap_checks="i8", cost="f8")

_NEWTON_STEPS = 20
_HALVINGS = 5
_CLOSED = 1e-12


@dataclass(frozen=True)
class Program(Bundle):
    tape: Tape
    checks: Array
    blocks: Array
    tears: Array
    matrix: Array  # work space for Newton's method
    layout: Array  # one element


def assemble(
    problem: Problem, nodes: Array, terms: Array, recycles: Sequence[tuple[list[int], list[int]]] = ()
) -> Program:
    rows = problem.rows
    objective = problem.objective
    roots = np.append(rows["node"], objective)
    expensive = np.zeros(len(roots), bool)
    if (nodes["op"] == ops.CALL).any():
        whole = schedule(nodes, terms, roots)[0]
        expensive = depends_on(whole, nodes_with(whole, ops.CALL))[roots]
    torn = np.array([r for block_rows, _ in recycles for r in block_rows], np.int64)
    tape, ends = schedule(nodes, terms, np.concatenate([roots[torn], roots[~expensive], roots[expensive]]))
    ends = np.append(0, ends)

    blocks = np.zeros(len(recycles), BLOCK)
    tears = np.zeros(len(torn), TEAR)
    blocks["size"] = [len(block_rows) for block_rows, _ in recycles]
    blocks["first_tear"] = np.cumsum(blocks["size"]) - blocks["size"]
    blocks["first"], blocks["last"] = ends[blocks["first_tear"]], ends[blocks["first_tear"] + blocks["size"]]
    tears["variable"] = [j for _, variables in recycles for j in variables]
    tears["node"] = roots[torn]
    tears["target"] = rows["lower"][torn]

    cheap_code = ends[len(torn) + np.count_nonzero(~expensive)]
    layout = np.array(
        [(objective, cheap_code, np.count_nonzero(~expensive[:-1]), cost(tape) + work.PER_ROW * len(rows))], LAYOUT
    )
    size = blocks["size"].max(initial=0)
    checks = _checks(problem, np.argsort(expensive[:-1], kind="stable"))
    return Program(tape, checks, blocks, tears, np.zeros((size, size + 1)), layout)


def plain(problem: Problem) -> Program:
    """Without black boxes or recycles there is one stage, which the problem's own tape holds."""
    tape = problem.tape
    count = len(problem.rows)
    layout = np.array([(problem.objective, len(tape.code), count, cost(tape) + work.PER_ROW * count)], LAYOUT)
    return Program(
        tape, _checks(problem, np.arange(count)), np.zeros(0, BLOCK), np.zeros(0, TEAR), np.zeros((0, 1)), layout
    )


def _checks(problem: Problem, order: Array) -> Array:
    checks = np.zeros(len(order), CHECK)
    for name in ("node", "guard", "lower", "upper"):
        checks[name] = problem.rows[name][order]
    checks["scale"] = 1 / problem.sizes.rows[order]
    checks["exact"] = problem.sizes.is_exact[order]
    checks["rounding"] = typical_rounding(problem)[order]
    checks["weight"] = 1.0
    checks["source"] = order
    return checks


@step
def close_recycle(program: Program, block: Record, x: Array, variables: Array) -> int:
    """Damped Newton steps on a block's tear variables, from their values in x. Return how often the block ran.

    Of several roots this finds the one near the last point. If it fails, the rows' violations say so.
    """
    tears = program.tears[block.first_tear : block.first_tear + block.size]
    error = _residual(program, block, x, variables)
    runs = 1
    for _ in range(_NEWTON_STEPS):
        if not error > _CLOSED:
            break
        for i in range(block.size):
            tears[i].residual = program.tape.values[tears[i].node] - tears[i].target
            tears[i].origin = x[tears[i].variable]
        _difference(program, block, x, variables)
        _gauss(program.matrix, block.size)
        fraction = 1.0
        reached = math.inf
        runs += block.size
        for _ in range(_HALVINGS):
            for i in range(block.size):
                variable = variables[tears[i].variable]
                moved = tears[i].origin - fraction * program.matrix[i, block.size]
                x[tears[i].variable] = clip(moved, variable.lower, variable.upper)
            reached = _residual(program, block, x, variables)
            runs += 1
            if reached < error:
                break
            fraction *= 0.3
        if not reached < error:
            for i in range(block.size):
                x[tears[i].variable] = tears[i].origin
            _residual(program, block, x, variables)
        if not reached < 0.9 * error:
            break
        error = reached
    return runs


@step
def _residual(program: Program, block: Record, x: Array, variables: Array) -> float:
    run_tape(program.tape, x, variables, block.first, block.last, signed(0))
    total = 0.0
    for i in range(block.first_tear, block.first_tear + block.size):
        total += abs(program.tape.values[program.tears[i].node] - program.tears[i].target)
    return total


@step
def _difference(program: Program, block: Record, x: Array, variables: Array) -> None:
    """Fill the matrix with the block's Jacobian, by forward differences, and its residuals as a last column."""
    for k in range(block.size):
        tear = program.tears[block.first_tear + k]
        variable = variables[tear.variable]
        nudge = 1e-7 * (abs(tear.origin) + 1e-3 * min(variable.high - variable.low, 1.0)) + 1e-300
        if not tear.origin + nudge <= variable.upper:
            nudge = -nudge
        x[tear.variable] = tear.origin + nudge
        _residual(program, block, x, variables)
        x[tear.variable] = tear.origin
        program.matrix[k, block.size] = tear.residual
        for i in range(block.size):
            row = program.tears[block.first_tear + i]
            slope = (program.tape.values[row.node] - row.target - row.residual) / nudge
            program.matrix[i, k] = slope if abs(slope) < math.inf else 0.0


@step
def _gauss(matrix: Array, size: int) -> None:
    """Gauss-Jordan elimination with partial pivoting. A variable whose pivot vanishes does not move."""
    for k in range(size):
        best = k
        for i in range(k + 1, size):
            if abs(matrix[i, k]) > abs(matrix[best, k]):
                best = i
        pivot = matrix[best, k]
        for c in range(k, size + 1):
            entry = matrix[best, c]
            matrix[best, c] = matrix[k, c]
            matrix[k, c] = entry / pivot if abs(pivot) > 1e-14 else 0.0
        for i in range(size):
            factor = matrix[i, k] if i != k else 0.0
            for c in range(k, size + 1):
                matrix[i, c] -= factor * matrix[k, c]

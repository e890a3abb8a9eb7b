"""Search the design of a model of many blocks on a few of them, and carry it over to all.

A block on which the design fails joins the few, and the search is made again.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pyomo_simpsa.compiled.jit import Array
from pyomo_simpsa.presolve.blocks import SHARED, Blocks, find_blocks
from pyomo_simpsa.presolve.bounds import Infeasible
from pyomo_simpsa.solve.coordinator import Observers
from pyomo_simpsa.solve.preparing import Prepared
from pyomo_simpsa.solve.searching import Finding, Job
from pyomo_simpsa.solve.session import Session
from pyomo_simpsa.stop import Stop
from pyomo_simpsa.tape.intervals import NO_CONFLICT, Ranges, propagate
from pyomo_simpsa.tape.rows import violations
from pyomo_simpsa.tape.values import run_tape

_ROUNDS = 6
_PASSES = 6
_DESIGN_SHARE = 0.2  # of the time that is left
_DESIGN_EFFORT, _BLOCK_EFFORT = 0.25, 0.05
_WORK_PER_VARIABLE = 1e7  # of the few blocks, at most, for an effort of 1


class Carried(NamedTuple):
    findings: list[Finding]  # of the parts, which count but hold no points of the whole
    whole: Finding | None = None  # with a feasible point


class _Failure(Exception):
    def __init__(self, block: int) -> None:
        self.block = block


def carry_design(session: Session, prepared: Prepared, observers: Observers) -> Carried:
    options = session.options
    if options.is_published or not (options.is_on("blocks") and options.is_on("refinement")):
        return Carried([])
    blocks = find_blocks(prepared.problem)
    return Carried([]) if blocks is None else _Carrier(session, prepared, blocks, observers).run()


class _Carrier:
    def __init__(self, session: Session, prepared: Prepared, blocks: Blocks, observers: Observers) -> None:
        self._session = session
        self._prepared = prepared
        self._blocks = blocks
        self._observers = observers
        self._findings: list[Finding] = []
        self._options = dataclasses.replace(
            session.options, target=None, gap=None, abs_gap=None, prover="builtin", pool_size=1, callback=None
        )

    def run(self) -> Carried:
        chosen = [0]
        while len(chosen) <= _ROUNDS and (x := self._design_on(chosen)) is not None:
            try:
                return Carried(self._findings, self._refined(self._with_own_choices(x)))
            except _Failure as failure:
                if failure.block in (SHARED, *chosen) or self._session.stop:
                    break
                chosen.append(failure.block)
        return Carried(self._findings)

    def _count(self, finding: Finding) -> None:
        if finding.error is not None:
            raise finding.error
        self._findings.append(finding)

    def _design_on(self, chosen: list[int]) -> Array | None:
        """A point of the whole, in which the other blocks copy the last of these."""
        blocks = self._blocks
        try:
            part = self._session.prepare(blocks.part(chosen))
        except Infeasible:
            return None
        effort = self._options.effort
        options = dataclasses.replace(self._options, effort=_DESIGN_EFFORT * effort)
        work = _WORK_PER_VARIABLE * effort * len(part.problem.variables)
        finding = self._session.search(Job(part, options, share=_DESIGN_SHARE, work=work))
        self._count(finding)
        if not finding.points or finding.stop is Stop.UNBOUNDED:
            return None
        x = np.zeros(len(blocks.problem.variables))
        found = part.unscaled(finding.points[0].x)
        x[blocks.members] = found[-blocks.members.shape[1] :]
        x[blocks.variables_of(chosen)] = found
        return x

    def _with_own_choices(self, x: Array) -> Array:
        """Where blocks have discrete variables of their own, each is searched with the design held."""
        blocks = self._blocks
        if not blocks.problem.variables["discrete"][blocks.members[0]].any():
            return x
        x = x.copy()
        parts: list[Prepared] = []
        sizes = []
        for block, finding in enumerate(self._session.search_each(self._jobs(x.copy(), parts))):
            self._count(finding)
            if not finding.points:
                raise _Failure(block)
            shared, x[blocks.members[block]] = np.split(
                parts[block].unscaled(finding.points[0].x), [len(blocks.shared)]
            )
            sizes.append(shared)
        x[blocks.shared] = np.max(sizes, axis=0)  # most are capacities
        return x

    def _jobs(self, x: Array, parts: list[Prepared]) -> Iterator[Job]:
        """Each job's problem is added to `parts`. Sizes stay free, since the last local solve reconciles them."""
        blocks = self._blocks
        options = dataclasses.replace(self._options, effort=_BLOCK_EFFORT * self._options.effort, chains=1)
        design = np.flatnonzero(blocks.problem.variables["discrete"][blocks.shared])
        for block in range(len(blocks.members)):
            problem = blocks.part([block])
            start = x[blocks.variables_of([block])]
            variables = problem.variables.copy()
            variables["lower"][design] = variables["upper"][design] = start[design]
            try:
                parts.append(self._session.prepare(problem.with_data(variables=variables)))
            except Infeasible:
                raise _Failure(block) from None
            share = min(self._session.width / (len(blocks.members) - block + 1), 1.0)
            yield Job(parts[-1], options, [start], share, _WORK_PER_VARIABLE * options.effort * len(variables))

    def _refined(self, x: Array) -> Finding:
        self._test_design(x)
        finding = self._session.refine(self._prepared, [x], self._session.options, self._observers)
        if finding.points or finding.error is not None:
            return finding
        self._findings.append(finding)
        nearest = [report.closest.x for report in finding.reports if report.closest is not None]
        raise _Failure(self._worst_block(nearest[0] if nearest else self._prepared.scaled(x)))

    def _test_design(self, x: Array) -> None:
        """By propagation. The search would repair such a design at once, at whatever cost."""
        presolved = self._prepared.presolved
        tape = presolved.problem.tape
        box = presolved.problem.variables.copy()
        box["lower"][box["discrete"]] = box["upper"][box["discrete"]] = x[box["discrete"]]
        row = propagate(tape, presolved.loose_rows, box, Ranges.allocate(len(tape.values)), _PASSES, 0.0)
        if NO_CONFLICT < row < len(self._blocks.row_owners):
            raise _Failure(int(self._blocks.row_owners[row]))

    def _worst_block(self, x: Array) -> int:
        problem = self._prepared.presolved.problem
        run_tape(problem.tape, x.copy(), problem.variables, 0, len(problem.tape.code), 0)
        gaps = np.nan_to_num(violations(problem.rows, problem.tape.values, x), nan=1.0)
        return int(np.bincount(self._blocks.row_owners + 1, gaps).argmax()) - 1

"""Which operators suit a problem, and whose turn comes next."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyomo_simpsa.chain.context import ChainContext
from pyomo_simpsa.presolve.reduction import Presolved
from pyomo_simpsa.search.cycle import Cycle
from pyomo_simpsa.search.designs import Designs
from pyomo_simpsa.search.moves.bounding import Bounding
from pyomo_simpsa.search.moves.continuous import WINDOWED, Anneal, Magnitudes, Pin, Scatter, Shake, Window
from pyomo_simpsa.search.moves.coordinates import Coordinates
from pyomo_simpsa.search.moves.discrete import Enumerate, Exhaust, Flip
from pyomo_simpsa.search.moves.disjuncts import Superstructure, Topology
from pyomo_simpsa.search.moves.dives import Dive, Probe
from pyomo_simpsa.search.moves.equations import Equations, Steer
from pyomo_simpsa.search.moves.evolve import Evolve
from pyomo_simpsa.search.moves.milp import Neighbourhood, OuterApproximation, Tangent, Undercover
from pyomo_simpsa.search.moves.operator import Operator
from pyomo_simpsa.search.moves.tabu import Tabu
from pyomo_simpsa.search.settings import Settings

_FEW_DESIGNS = 64
_MOSTLY = 0.6
_GUARDED = 0.05  # share of rows in disjuncts, from which a dive, which does not see them, is blind
_CALLS_OF_A_TURN = 100
_SWEEP_WORK = 3e7
# An operator's form is raised by a gain, halved by a turn without a start, and fades toward 1. Tuned on MINLPLib.
_FORM_AFTER_GAIN, _FORM_AFTER_BLANK, _FORM_KEPT = 4.0, 0.5, 0.7
_PRIOR_GAINS = 1.0
_MANY_DISCRETE = 40  # variables, at which a move that keeps the design gets half its share


def choose_operators(context: ChainContext, cycle: Cycle, designs: Designs, settings: Settings) -> list[Operator]:
    """In the order in which they are first tried."""
    presolved, problem = context.presolved, context.problem
    mixed, continuous = len(presolved.discrete) > 0, len(presolved.continuous) > 0
    relaxable = mixed and not problem.calls  # a black box may not be called between integers, and has no envelope
    relaxes = settings.milp and len(problem.rows) > 0 and not problem.calls
    proposes = mixed and relaxes
    is_mostly_guarded = int(np.count_nonzero(problem.rows["guard"] >= 0)) > _GUARDED * len(problem.rows)
    dives = relaxable and cycle.refines and settings.relaxation and not (proposes and is_mostly_guarded)
    is_small = designs.count * cycle.evaluation_cost <= _SWEEP_WORK and (mixed or not continuous)
    sweeps = settings.memory and is_small and _is_all_design(presolved)
    walks = relaxable and not (sweeps or cycle.has_disjuncts) and _has_enough_equalities(presolved)
    is_flowsheet = settings.equations and cycle.refines and not problem.calls and _is_mostly_equations(presolved)
    wanted: list[tuple[type[Operator], bool]] = [
        (Exhaust, sweeps),
        (Tabu, walks and settings.coordinate_moves),
        (Evolve, cycle.evolves),
        (Equations, is_flowsheet),
        (Steer, is_flowsheet),
        (Superstructure, proposes and is_mostly_guarded),
        (Dive, dives),
        (Probe, dives),
        (OuterApproximation, proposes),
        (Topology, proposes and is_mostly_guarded),
        (Window, len(presolved.continuous) >= WINDOWED and len(problem.rows) > 0 and settings.shakes),
        (Scatter, True),
        (Flip, mixed and settings.flips),
        (Enumerate, mixed and not sweeps and designs.count <= _FEW_DESIGNS and settings.memory),
        (Shake, continuous and settings.shakes),
        (Pin, continuous and settings.shakes and cycle.refines and not problem.calls),
        (Coordinates, settings.coordinate_moves),
        (Anneal, continuous and settings.simplex),
        (Magnitudes, continuous and settings.magnitudes),
        (Neighbourhood, proposes and settings.neighbourhoods),
        (Undercover, relaxes and settings.neighbourhoods),
        (Tangent, proposes and settings.neighbourhoods),
    ]
    operators = [kind(context, cycle, designs) for kind, is_wanted in wanted if is_wanted]
    for operator in (operator for operator in operators if operator.keeps_design):
        operator.share /= 1 + len(presolved.discrete) / _MANY_DISCRETE
    if any(isinstance(operator, Evolve) and operator.leads for operator in operators):
        # A turn of any other costs as many calls as a whole evolution, and seldom gains as much.
        for operator in (other for other in operators if not isinstance(other, (Evolve, Exhaust))):
            operator.delay += _CALLS_OF_A_TURN * cycle.evaluation_cost
    return operators


def _is_mostly_equations(presolved: Presolved) -> bool:
    rows, count = presolved.problem.rows, len(presolved.continuous)
    return count > 0 and int(np.count_nonzero(rows["lower"] == rows["upper"])) >= _MOSTLY * count


def _is_all_design(presolved: Presolved) -> bool:
    """Whether the equalities leave no continuous variable to search. The count spares most models the test."""
    return _has_enough_equalities(presolved) and not len(presolved.elimination.free)


def _has_enough_equalities(presolved: Presolved) -> bool:
    rows = presolved.problem.rows
    return int(np.count_nonzero(rows["lower"] == rows["upper"])) >= len(presolved.continuous)


@dataclass
class _Account:
    charged: float  # work, divided by the operator's weight at the time
    work: float = 0.0
    gains: float = 0.0
    form: float = 1.0
    turns: int = 0


class OperatorSelector:
    """Divides the work among the operators by what each has gained."""

    def __init__(self, operators: list[Operator], bounding: Bounding | None) -> None:
        self.operators, self._bounding = operators, bounding
        self._bound_work = self._total_work = 0.0
        self.cycle_work = 0.0  # of the first cycle
        self._accounts = [_Account(operator.delay) for operator in operators]

    def next(self, has_current: bool) -> Operator:
        total = max(self._total_work - self.cycle_work, 0.0)  # or one slow first cycle would pay for the bound
        if self._bounding is not None and self._total_work and self._bounding.is_due(self._bound_work, total):
            return self._bounding
        ready = [k for k, op in enumerate(self.operators) if not op.retired and (has_current or not op.needs_current)]
        return self.operators[min(ready, key=self._due)]

    def _due(self, k: int) -> float:
        """A first turn is reckoned in advance. Where one cycle takes seconds, not every operator can have one."""
        account, operator = self._accounts[k], self.operators[k]
        return account.charged + (operator.next_work if account.turns else self.cycle_work) / operator.share

    @property
    def has_leads(self) -> bool:
        return any(operator.has_leads for operator in self.operators)

    def drop_compiled(self) -> None:
        for operator in self.operators:
            operator.retired |= operator.is_compiled

    def charge(self, operator: Operator, work: float, gain: float, drew_blank: bool) -> None:
        self._total_work += work
        if operator is self._bounding:
            self._bound_work += work
            return
        account = self._accounts[self.operators.index(operator)]
        kept = 1 - work / self._total_work  # what was gained long ago says little of what gains now
        for other in self._accounts:
            other.work, other.gains = kept * other.work, kept * other.gains
        account.turns += 1
        account.work += work
        account.gains += gain
        account.form = (
            _FORM_AFTER_GAIN**gain if gain else account.form**_FORM_KEPT * (_FORM_AFTER_BLANK if drew_blank else 1.0)
        )
        usual_rate = (1 + sum(other.gains for other in self._accounts)) / sum(other.work for other in self._accounts)
        record = (account.gains + _PRIOR_GAINS) / (usual_rate * account.work + _PRIOR_GAINS)
        account.charged += work / (operator.share * account.form * record)

"""SCIP's side. A worker loads this file by itself, since importing the package would take longer than many proofs.

SCIP solves once, in a thread, and a heuristic of ours is its only contact with the search. That takes in points, notes
the bound, and waits there when SCIP's turn is over. Stopping and resuming SCIP would make it repeat work.
"""

from __future__ import annotations

import math
import threading
import time
from collections.abc import Callable
from typing import Any

import pyscipopt
from pyscipopt import SCIP_HEURTIMING, SCIP_PARAMSETTING, SCIP_RESULT, cos, exp, log, quicksum, sin, sqrt
from pyscipopt.scip import Expr, ExprCons, buildGenExprObj

INF = math.inf
_LONGEST_EXPANDED = 16  # terms of a product of sums. A longer one is left for SCIP to expand or not
_FAINT = 1e-7  # a hundred times what SCIP takes for zero
_FORMULAS: dict[str, Callable[..., Any]] = {
    "exp": exp, "log": log, "sqrt": sqrt, "sin": sin, "cos": cos, "abs": abs,
    "log10": lambda a: log(a) / math.log(10),
    "tan": lambda a: sin(a) / cos(a),
    "sinh": lambda a: (exp(a) - exp(-a)) / 2,
    "cosh": lambda a: (exp(a) + exp(-a)) / 2,
    "tanh": lambda a: 1 - 2 / (exp(2 * a) + 1),
    "quotient": lambda a, b: a / b,
    "exponential": lambda a, b: exp(b * log(a)),
    "min": lambda a, b: (a + b - abs(a - b)) / 2,
    "max": lambda a, b: (a + b + abs(a - b)) / 2,
}  # fmt: skip
_TIMING = (
    SCIP_HEURTIMING.BEFOREPRESOL
    | SCIP_HEURTIMING.DURINGPRESOLLOOP
    | SCIP_HEURTIMING.BEFORENODE
    | SCIP_HEURTIMING.DURINGLPLOOP
)


class _Builder:
    def __init__(self, statement: dict[str, Any]) -> None:
        self.model = pyscipopt.Model()
        self._low = statement["low"]
        self._high = statement["high"]
        self.model.hideOutput()
        self._is_vast = statement["is_vast"]
        self.sources: list[tuple[Any, Callable[[list[float]], float]]] = []  # each variable, and its value from nodes'
        self._of: dict[int, Any] = {}
        for node, lower, upper, is_discrete in statement["variables"]:
            self._low[node], self._high[node] = lower, upper
            self._of[node] = self._column(node, is_discrete)
        self.variables = list(self._of.values())
        for node, kind, arguments, coefficients, constant, is_named in statement["steps"]:
            self._of[node] = self._expression(node, kind, arguments, coefficients, constant)
            if is_named:
                self._of[node] = self._linear(node, even_so=True)
        for node, guard, lower, upper in statement["rows"]:
            if guard < 0:
                self._hold(lower, self._of[node], upper)
            else:
                self._hold_if(self.variables[guard], True, lower, self._linear(node), upper)
        self._minimise(statement["objective"], statement["factor"])

    def _variable(self, lower: float, upper: float, is_whole: bool, source: Callable[[list[float]], float]) -> Any:
        kind = "C" if not is_whole else "B" if lower >= 0 and upper <= 1 else "I"
        variable = self.model.addVar("", kind, lower if lower > -INF else None, upper if upper < INF else None)
        self.sources.append((variable, source))
        return variable

    def _column(self, node: int, is_whole: bool = False) -> Any:
        return self._variable(self._low[node], self._high[node], is_whole, lambda values: values[node])

    def _linear(self, node: int, even_so: bool = False) -> Any:
        """The node's expression if that is linear, or else a variable that equals it."""
        if isinstance(self._of[node], Expr) and self._of[node].degree() <= 1 and not even_so:
            return self._of[node]
        self._hold(0.0, self._of[node] - (variable := self._column(node)), 0.0)
        return variable

    def _hold(self, lower: float, body: Any, upper: float) -> None:
        self.model.addCons(ExprCons(body, lhs=lower if lower > -INF else None, rhs=upper if upper < INF else None))

    def _hold_if(self, switch: Any, is_on: bool, lower: float, body: Any, upper: float) -> None:
        for sign, limit in ((1.0, upper), (-1.0, -lower)):
            if limit < INF:
                self.model.addConsIndicator(sign * body <= limit, switch, activeone=is_on)

    def _expression(self, node: int, kind: str | None, arguments: Any, coefficients: Any, constant: float) -> Any:
        if kind is None:
            return self._column(node)
        parts = [self._of[argument] for argument in arguments]
        if kind == "sum":
            terms = map(self._term, coefficients, arguments)
            return quicksum(sorted(terms, key=lambda term: not isinstance(term, Expr))) + constant
        if kind in ("product", "square"):
            a, b = parts[0], parts[-1]
            if isinstance(a, Expr) and isinstance(b, Expr) and len(a.terms) * len(b.terms) <= _LONGEST_EXPANDED:
                return a * b if kind == "product" or len(a.terms) == 1 else buildGenExprObj(a) ** 2
            return buildGenExprObj(a) * buildGenExprObj(b) if kind == "product" else buildGenExprObj(a) ** 2
        if kind == "power":
            return buildGenExprObj(parts[0]) ** constant
        if kind in _FORMULAS:
            return _FORMULAS[kind](*map(buildGenExprObj, parts))
        return self._discrete(node, kind, arguments, coefficients)

    def _term(self, coefficient: float, node: int) -> Any:
        """SCIP drops a faint coefficient, or its square, however far its node moves. Such a term keeps its interval."""
        if not 0 < abs(coefficient) < (_FAINT**0.5 if self._is_vast[node] else _FAINT):
            return coefficient * self._of[node]
        lower, upper = sorted((coefficient * self._low[node], coefficient * self._high[node]))
        return self._variable(lower, upper, False, lambda values: coefficient * values[node])

    def _discrete(self, node: int, kind: str, arguments: Any, coefficients: Any) -> Any:
        """At a jump, both values are allowed."""
        a = arguments[0]
        if kind == "table":
            picks = [self._variable(0, 1, True, lambda v, k=k: v[a] == k) for k in range(len(coefficients))]  # type: ignore[misc]
            self._hold(1.0, quicksum(picks), 1.0)
            self._hold(0.0, quicksum(k * pick for k, pick in enumerate(picks)) - self._of[a], 0.0)
            return quicksum(entry * pick for entry, pick in zip(coefficients, picks, strict=True))
        result = self._column(node, is_whole=kind != "if")
        if kind == "at most":
            difference = self._linear(a) - self._linear(arguments[1])
            self._hold_if(result, True, -INF, difference, 0.0)
            self._hold_if(result, False, 0.0, difference, INF)
        elif kind == "if":
            self._hold(0.0, self._of[a] - (switch := self._variable(0, 1, True, lambda values: values[a])), 0.0)
            for is_on, branch in zip((True, False), arguments[1:], strict=True):
                self._hold_if(switch, is_on, 0.0, result - self._linear(branch), 0.0)
        else:
            self._hold(0.0, (self._of[a] - result) * (1 if kind == "floor" else -1), 1.0)
        return result

    def _minimise(self, node: int, factor: float) -> None:
        objective = factor * self._of[node]
        if not (isinstance(objective, Expr) and objective.degree() <= 1):
            level = self._variable(factor * self._low[node], INF, False, lambda values: factor * values[node])
            self._hold(-INF, objective - level, 0.0)
            objective = level
        self.model.setObjective(objective)


class _Contact(pyscipopt.Heur):
    def __init__(self, statement: dict[str, Any], has_point: bool) -> None:
        self.changed = threading.Condition()
        self.until = 0.0
        self.offer = None
        self.cutoff = INF
        self.is_waiting = False
        self.ending = ""
        self.bound = -INF
        self.points = list[list[float]]()
        self._limit = INF
        self._solutions = 0
        threading.Thread(target=self._solve, args=(statement, has_point), daemon=True).start()

    def _solve(self, statement: dict[str, Any], has_point: bool) -> None:
        try:
            self._built = _Builder(statement)
            model = self._built.model
            model.setParams({"misc/catchctrlc": False, "limits/gap": 0.0})
            if has_point:
                model.setHeuristics(SCIP_PARAMSETTING.FAST)
            model.includeHeur(self, "search", "points of the search", "Y", 10_000_000, timingmask=_TIMING)
            model.optimizeNogil()
            with self.changed:
                self._note()
                ending: str = model.getStatus()
                self.bound = self._limit if ending == "infeasible" else self.bound if ending == "optimal" else -INF
        except Exception as error:
            ending = f"failed: {error}"
        with self.changed:
            self.ending = ending
            self.changed.notify_all()

    def heurexec(self, timing: int, is_infeasible: bool) -> dict[str, Any]:
        with self.changed:
            self._note()
            while time.monotonic() > self.until:
                self.is_waiting = True
                self.changed.notify_all()
                self.changed.wait()
            offer, self.offer, cutoff = self.offer, None, self.cutoff
        has_found = offer is not None and self._take(offer)
        if cutoff < self._limit:
            self.model.setObjlimit(cutoff)
            self._limit = cutoff
        return {"result": SCIP_RESULT.FOUNDSOL if has_found else SCIP_RESULT.DIDNOTFIND}

    def _take(self, values: list[float]) -> bool:
        solution = self.model.createOrigSol(self)
        for variable, source in self._built.sources:
            self.model.setSolVal(solution, variable, value if math.isfinite(value := source(values)) else 0.0)
        is_taken = self.model.trySol(solution, printreason=False)
        self._solutions = self.model.getNBestSolsFound()
        return bool(is_taken)

    def _note(self) -> None:
        model = self.model
        bound = model.getDualbound()
        self.bound = min(bound, self._limit) if not model.isInfinity(-bound) else -INF
        if model.getNBestSolsFound() > self._solutions:
            self._solutions, best = model.getNBestSolsFound(), model.getBestSol()
            self.points = [[model.getSolVal(best, variable) for variable in self._built.variables]]


_contacts: list[_Contact] = []


def begin(statement: dict[str, Any], has_point: bool) -> None:
    """An earlier solve is left waiting."""
    for contact in _contacts:
        contact.until = 0.0
    _contacts.append(_Contact(statement, has_point))


def exchange(values: Any, cutoff: float, turn: float, patience: float) -> tuple[float, list[list[float]], str, bool]:
    """Hand over a point's nodes, let SCIP run for `turn` more seconds, and wait up to `patience` for it to pause.

    Return its bound, its new point if it has one, how it ended if it did, and whether it is waiting.
    """
    contact = _contacts[-1]
    with contact.changed:
        if values is not None:
            contact.offer = values
        contact.cutoff = cutoff
        if turn > 0:
            contact.until = time.monotonic() + turn
            contact.is_waiting = False
            contact.changed.notify_all()
        contact.changed.wait_for(lambda: contact.is_waiting or contact.ending, patience)
        points = contact.points
        contact.points = []
        return contact.bound, points, contact.ending, contact.is_waiting

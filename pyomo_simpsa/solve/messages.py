"""Say in a few sentences how a search ended."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from pyomo_simpsa.chain.gaps import relative_gap
from pyomo_simpsa.chain.point import NEGLIGIBLE, Point
from pyomo_simpsa.chain.trace import best_at
from pyomo_simpsa.presolve.reduction import Presolved
from pyomo_simpsa.relaxation.proof.culprit import loosest_terms, open_term
from pyomo_simpsa.solve.answer import Answer
from pyomo_simpsa.solve.checking import Checker, Verdict
from pyomo_simpsa.solve.log import percent
from pyomo_simpsa.solve.rounds import Report
from pyomo_simpsa.solve.searching import Finding
from pyomo_simpsa.stop import Stop
from pyomo_simpsa.tape.allowance import FAR

_LARGEST_EXPLAINED = 20_000  # nodes. Finding what weakens a larger bound would take longer than a local solve
_ADVICE = {Stop.TIME: "Allow more time.", Stop.EVALUATIONS: "Allow more evaluations."}
_MOST_NAMED = 3
_NOTABLE = 1e-4  # a relative gain


def sentences(*parts: str) -> str:
    return " ".join(part for part in parts if part)


def proven_by_presolve(reason: object) -> str:
    return f"Presolve proved the model infeasible: {reason}."


def nearest_verdict(check: Checker, presolved: Presolved, finding: Finding) -> Verdict | None:
    """On the point that came nearest to feasible, of a search that has no answer."""
    nearest = [report.closest for report in finding.reports if report.closest is not None]
    if finding.stop is Stop.UNBOUNDED or not (finding.points or nearest):
        return None
    if finding.points and finding.stop is Stop.INFEASIBLE:
        return None
    point = finding.points[0] if finding.points else min(nearest, key=lambda point: point.violation)
    # A cheap row may have ruled the point out, and then no black box may be called there.
    verdict = check(presolved.problem.decode(point.x), calls=not math.isnan(point.objective))
    broken = [violation for violation in verdict.broken if violation.gap < math.inf] or verdict.broken
    worst = max((violation.relative for violation in broken), default=verdict.worst)
    return verdict._replace(worst=worst, broken=broken)


def without_point(stop: Stop, presolved: Presolved, finding: Finding, nearest: Verdict | None) -> str:
    if stop is Stop.UNBOUNDED:
        return _unbounded(presolved, finding.points[0])
    undefined = _undefined(finding.reports)
    if stop is Stop.INFEASIBLE:
        proofs = [report.explanation for report in finding.reports if report.stop is stop and report.explanation]
        proof = proofs[0] if proofs else proven_by_presolve("its linear rows contradict each other")
        return sentences(proof, undefined or _violations(nearest))
    opening = f"No feasible point was found before {stop.clause}; it is not proven that there is none."
    fault = undefined or sentences(_violations(nearest), _ADVICE.get(stop, ""))
    return sentences(opening, _explanation(finding), fault)


def with_point(found: Answer, presolved: Presolved, finding: Finding, wants_proof: bool) -> str:
    why = _explanation(finding) if found.stop is Stop.CONVERGED else ""
    opening = f"{found.stop.clause.capitalize()}{': ' if why else ''}{why}. The point is feasible"
    if presolved.problem.objective_name is None:
        return f"{opening}."
    if found.is_gap_closed:
        distance = percent(found.gap) if found.gap < 1 else f"{abs(found.solutions[0].objective - found.bound):.2g}"
        return f"{opening}, and within {distance} of the optimum."
    bound = _about_the_bound(found, presolved, wants_proof)
    progress = _progress(finding) if found.stop.is_cut_short else ""
    return sentences(f"{opening}; global optimality is not proven.", progress, bound)


def _progress(finding: Finding) -> str:
    """Whether more time is likely to pay."""
    halfway = min((best_at(report.trace, report.evaluations / 2) for report in finding.reports), default=math.inf)
    best = finding.points[0]
    if halfway == math.inf:
        return "It was still gaining: its first point came in the second half of the search."
    if not best.gains_on(best._replace(merit=halfway), _NOTABLE):
        return "It had levelled off: the second half of the search gained less than 0.01%."
    gain = relative_gap(halfway, best.objective)
    amount = f" {percent(gain)}" if gain < 1 else " much"
    return f"It was still gaining: the second half of the search gained{amount}."


def _explanation(finding: Finding) -> str:
    return next((report.explanation for report in finding.reports if report.explanation), "")


def _about_the_bound(found: Answer, presolved: Presolved, wants_proof: bool) -> str:
    problem = presolved.problem
    names_cause = found.stop is not Stop.TARGET and (len(problem.tape.code) < _LARGEST_EXPLAINED or wants_proof)
    if not math.isfinite(found.bound):
        term = open_term(presolved) if names_cause else None
        return f"There is no finite bound: {term}." if term else "No finite bound was reached."
    passed = f"No objective passes {found.bound:.8g}"
    size = problem.sizes.nodes[problem.objective] * problem.units.objective
    if max(abs(found.solutions[0].objective), abs(found.bound)) < NEGLIGIBLE * size:
        return f"{passed}. So near zero, give 'abs_gap' to say what is enough." if wants_proof else f"{passed}."
    if found.gap <= 1:
        return f"{passed}, a gap of {percent(found.gap)}."
    terms = "; by ".join(loosest_terms(presolved)) if names_cause else ""
    cause = f"It is weakened most by {terms}." if terms else ""
    return sentences(f"{passed}, which is too far off to be of use.", cause)


def _unbounded(presolved: Presolved, point: Point) -> str:
    problem = presolved.problem
    magnitudes = np.where(point.x != 0, np.abs(point.x) / problem.variable_sizes, 1.0)
    j = int(magnitudes.argmax() if magnitudes.max() > min(FAR, 1 / magnitudes.min()) else magnitudes.argmin())
    return (
        f"The objective is unbounded: it reaches {problem.objective_factor * point.objective:.3g} at a feasible point "
        f"where '{problem.variable_names[j]}' is {problem.decode(point.x)[j]:.3g}. Add the missing bound or constraint."
    )


def _undefined(reports: Sequence[Report]) -> str:
    first = reports[0].undefined if reports else []
    names = [f"'{name}'" for name in first if all(name in report.undefined for report in reports)]
    if not names:
        return ""
    listed = ", ".join(names[:_MOST_NAMED])
    return f"Undefined at every point tried: {listed}. Look for a logarithm, root or quotient out of range."


def _violations(nearest: Verdict | None) -> str:
    if nearest is None:
        return ""
    if nearest.is_feasible:
        return "At the nearest point, a value is rounding noise. Look for a 0/0, or a limit that is only approached."
    listed = ", ".join(f"'{v.component.name}' by {v.gap:.3g}" for v in nearest.broken[:_MOST_NAMED])
    return f"The nearest point violates {listed}, in the model's own units." if listed else ""

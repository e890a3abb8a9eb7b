import importlib.util
import math

import psutil
import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunction

import pyomo_simpsa
from examples import msimpsa_paper
from pyomo_simpsa.search.move import Turn
from pyomo_simpsa.search.moves.bound import Bound
from pyomo_simpsa.search.moves.redraw import Scatter
from pyomo_simpsa.search.parameters import Parameters
from pyomo_simpsa.solve.scip import partner


@pytest.fixture
def by_scip(solve, monkeypatch):
    """With the built-in bound out of the way."""

    def idle(self, view):
        yield from ()
        return Turn(is_spent=True)

    monkeypatch.setattr(Bound, "turn", idle)
    before = set(psutil.Process().children())
    yield lambda model, **options: solve(model, prover="scip", milp=False, timelimit=60, **options).solver
    assert set(psutil.Process().children()) <= before


def every_kind(m):
    m.sizes, m.n = pyo.Set(initialize=[1.5, 4, 7]), pyo.Var(domain=pyo.Integers, bounds=(-3, 3))
    m.x, m.y, m.size = pyo.Var(bounds=(-2, 2)), pyo.Var(bounds=(0.5, 3)), pyo.Var(domain=m.sizes)
    m.choice = Disjunction(expr=[[m.x * m.y >= 1.5], [m.x + m.n <= -3.5, m.size >= 4]])
    curves = pyo.tanh(m.x) + pyo.cosh(m.x / 2) + pyo.sin(3 * m.y) + pyo.log10(m.y) + m.y ** (m.x / 4) + m.size / m.y
    kinks = pyomo_simpsa.maximum(m.x, m.n) + abs(m.n + 1) + pyo.floor(m.y) + pyo.Expr_if(m.x <= 0, 1, -m.x)
    m.cost = pyo.Objective(expr=curves + kinks)
    return m


@pytest.mark.parametrize("threads", [1, 2])
def test_scip_closes_the_gap(by_scip, threads):
    build, optimum = msimpsa_paper.EXAMPLES[10]
    solver = by_scip(build(), gap=1e-4, threads=threads)
    assert (solver.termination_condition, solver.objective) == ("optimal", pytest.approx(optimum, rel=1e-4))


def test_scip_is_given_the_same_model(m, solve, by_scip, capfd):
    solver = by_scip(every_kind(m), gap=1e-3, load_solutions=False)
    assert solver.termination_condition == "optimal" and tuple(capfd.readouterr()) == ("", "")
    assert solver.objective == pytest.approx(solve(m, effort=3).solver.objective, rel=1e-3)


def test_its_points_come_back(m, by_scip):
    """Random starts are the only move left, and do not meet a sum of 16 large weights."""
    weights = [1000 + (7919 * k * k) % 997 for k in range(16)]
    m.x = pyo.Var(range(16), domain=pyo.Binary)
    m.cost = pyo.Objective(
        expr=1 + abs(sum(w * x for w, x in zip(weights, m.x.values(), strict=True)) - sum(weights[::3]))
    )
    assert by_scip(m, gap=1e-4, effort=1e-3, parameters=Parameters(opening=(), moves=(Scatter,))).objective == 1


def test_scip_proves_that_there_is_no_point(m, by_scip):
    m.x, m.y = pyo.Var(bounds=(-2, 2)), pyo.Var(bounds=(-2, 2))
    m.a, m.b = pyo.Constraint(expr=m.x * m.y >= 0.6), pyo.Constraint(expr=m.x**2 + m.y**2 <= 1)
    solver = by_scip(m)
    assert solver.is_proven and "SCIP proved the model infeasible" in solver.message


def test_a_black_box_is_relaxed_away(m, by_scip):
    m.x, m.f = pyo.Var(bounds=(0, 3)), pyo.ExternalFunction(math.cos)
    m.limit, m.cost = pyo.Constraint(expr=m.f(m.x) <= 0), pyo.Objective(expr=m.x**2 - m.x + 1)
    solver = by_scip(m, gap=1e-4, effort=0.1)
    assert (solver.termination_condition, solver.is_proven) == ("locallyOptimal", False)
    assert "SCIP has finished" in solver.message


def test_a_bound_that_a_point_contradicts_is_withdrawn(by_scip, monkeypatch):
    monkeypatch.setattr(partner, "margin", lambda bound, factor: -abs(bound) / factor)
    monkeypatch.setattr(partner.ScipPartner, "take_turn", only_when_alone(partner.ScipPartner.take_turn))
    assert not by_scip(msimpsa_paper.EXAMPLES[10][0](), gap=1e-4).is_proven


def only_when_alone(take_turn):
    return lambda self, best, is_alone: take_turn(self, best, is_alone) if is_alone else None


def test_a_crash_costs_only_the_bound(by_scip, monkeypatch, tmp_path):
    (tmp_path / "crash.py").write_text("import os\n\ndef begin(*arguments):\n    os._exit(3)\n")
    monkeypatch.setattr(partner, "_SCRIPT", str(tmp_path / "crash.py"))
    build, optimum = msimpsa_paper.EXAMPLES[10]
    solver = by_scip(build(), gap=1e-4)
    assert (solver.termination_condition, solver.objective) == ("locallyOptimal", pytest.approx(optimum, rel=1e-4))
    assert "SCIP ended early" in solver.message


def test_the_missing_extra_is_named(solve, monkeypatch):
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    with pytest.raises(pyomo_simpsa.OptionError, match=r"pyomo-simpsa\[proof\]"):
        solve(msimpsa_paper.one(), prover="scip")

import subprocess
import sys
import threading
import warnings

import highspy
import numpy as np
import pyomo.environ as pyo
import pytest
import scipy.optimize

from examples import (
    alkylation,
)
from pyomo_simpsa import OptionError
from pyomo_simpsa.nlp.barrier.back_end import Barrier
from pyomo_simpsa.nlp.libraries import pounce, slsqp
from pyomo_simpsa.relaxation.milp import highs
from pyomo_simpsa.relaxation.milp.programs import LinearProgram, Rows


@pytest.mark.parametrize("choice", ["barrier", "pounce", "slsqp"])
def test_a_chosen_local_solver_is_the_only_one_that_runs(solve, monkeypatch, choice):
    used = set()
    for name, back_end in {"barrier": Barrier, "pounce": pounce.Pounce, "slsqp": slsqp.Slsqp}.items():
        monkeypatch.setattr(back_end, "solve", lambda *a, name=name, run=back_end.solve: used.add(name) or run(*a))
    assert solve(alkylation.build(), local_solver=choice).solver.objective == pytest.approx(alkylation.OPTIMUM)
    assert "flat" in solve(chain_of(100), local_solver=choice, max_evaluations=300).solver.moves
    assert used == {choice}


def chain_of(count):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(count), bounds=(-3, 3))
    m.cost = pyo.Objective(
        expr=sum(100 * (m.x[i + 1] - m.x[i] ** 2) ** 2 + (0.5 - m.x[i]) ** 2 for i in range(count - 1))
    )
    return m


def test_a_flat_start_keeps_to_the_limit_on_evaluations(solve):
    solver = solve(chain_of(100), max_evaluations=4).solver
    assert (solver.evaluations, solver.stopped_by) == (4, "max_evaluations")
    assert solver.objective > solve(chain_of(100)).solver.objective + 1e-3


def test_without_pounce():
    code = (
        "import sys; sys.modules['pounce'] = None; import pyomo.environ as pyo; from examples import alkylation;"
        "print(pyo.SolverFactory('msimpsa').solve(alkylation.build()).solver.objective)"
    )
    assert float(subprocess.check_output([sys.executable, "-c", code])) == pytest.approx(alkylation.OPTIMUM)


def test_asking_for_a_missing_pounce(solve, monkeypatch):
    monkeypatch.setattr(pounce, "library", lambda: None)
    with pytest.raises(OptionError, match="pounce-solver is not installed"):
        solve(alkylation.build(), local_solver="pounce")


def test_a_seed_repeats_whatever_the_library_has_solved_before(solve):
    def run():
        solver = solve(alkylation.build(), local_solver="pounce", effort=0.2).solver
        return solver.objective, solver.evaluations

    first = run()
    solve(chain_of(7), local_solver="pounce", effort=0.1)
    assert run() == first


def test_highs_has_ended_once_the_search_must_stop():
    random = np.random.default_rng(0)
    weights = random.integers(100, size=(6, 50))  # a market-split problem, which takes hours
    rows = Rows.stack([Rows.one(row.sum() // 2, range(50), row, row.sum() // 2) for row in weights])
    program = LinearProgram(np.zeros(50), np.zeros(50), np.ones(50), np.ones(50, bool), rows)
    with highs.Model(program, lambda: True) as model:
        assert model.solve(1e6).points == []
    assert not any(thread.name.endswith("HiGHS") for thread in threading.enumerate())


def test_the_users_own_highs_threads_are_no_obstacle():
    theirs = highspy.Highs()
    theirs.silent()
    theirs.setOptionValue("threads", 2)
    theirs.addIntegral(0, 1)
    theirs.run()
    rows = Rows.one(1.5, [0], [1.0], 9.0)
    program = LinearProgram(np.ones(1), np.zeros(1), np.full(1, 5.0), np.ones(1, bool), rows)
    with highs.Model(program, lambda: False) as model:
        assert model.solve(9).points[0] == [2]
    highspy.Highs.resetGlobalScheduler(True)


@pytest.mark.filterwarnings("error")
def test_no_warning_escapes_from_slsqp(solve, monkeypatch):
    minimize = scipy.optimize.minimize

    def overstep(*arguments, **keywords):
        warnings.warn("Values in x were outside bounds during a minimize step", RuntimeWarning, stacklevel=1)
        return minimize(*arguments, **keywords)

    monkeypatch.setattr(scipy.optimize, "minimize", overstep)
    assert solve(alkylation.build(), local_solver="slsqp").solver.objective == pytest.approx(alkylation.OPTIMUM)

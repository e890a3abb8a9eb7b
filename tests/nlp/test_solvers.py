import subprocess
import sys
import threading
import warnings

import highspy
import numpy as np
import pytest
import scipy.optimize

from examples import (
    alkylation,
)
from pyomo_simpsa import OptionError
from pyomo_simpsa.nlp.libraries import uno
from pyomo_simpsa.relaxation.milp import highs
from pyomo_simpsa.relaxation.milp.programs import LinearProgram, Rows


def test_a_failure_inside_uno_costs_one_cycle(solve, monkeypatch):
    build, calls = uno._model, []

    def sometimes_fail(*arguments):
        calls.append(1)
        if len(calls) % 2:
            raise RuntimeError("the QP solver failed")
        return build(*arguments)

    pytest.importorskip("unopy")
    monkeypatch.setattr(uno, "_model", sometimes_fail)
    assert solve(alkylation.build(), local_solver="uno").solver.objective == pytest.approx(alkylation.OPTIMUM)
    assert len(calls) > 2


def test_without_unopy():
    code = (
        "import sys; sys.modules['unopy'] = None; import pyomo.environ as pyo; from examples import alkylation;"
        "print(pyo.SolverFactory('msimpsa').solve(alkylation.build()).solver.objective)"
    )
    assert float(subprocess.check_output([sys.executable, "-c", code])) == pytest.approx(alkylation.OPTIMUM)


def test_asking_for_a_missing_uno(solve, monkeypatch):
    monkeypatch.setattr(uno, "library", lambda: None)
    with pytest.raises(OptionError, match="unopy is not installed"):
        solve(alkylation.build(), local_solver="uno")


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

import matplotlib
import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory

import pyomo_simpsa
from examples import alkylation, msimpsa_paper
from pyomo_simpsa.plugin.legacy import LegacyMSimpsa

matplotlib.use("agg")


def test_the_history_follows_the_search(solve):
    results = solve(msimpsa_paper.nine(), preset="paper")
    history = results.history
    assert 100 < len(history.evaluations) <= 512
    assert history.evaluations[-1] > 0.99 * results.solver.evaluations
    assert np.nanmax(history.best_objective) == pytest.approx(results.solver.objective)
    assert np.nanmax(history.temperature) > 1e6 * history.temperature[-20]
    assert history.design["y[1]"][-1] == 78


@pytest.mark.parametrize("factory", [pyo.SolverFactory, SolverFactory])
@pytest.mark.parametrize(
    ("build", "preset", "panels"),
    [(msimpsa_paper.ten, "paper", 5), (alkylation.build, "default", 3), (msimpsa_paper.six, "default", 4)],
)
def test_plots(factory, build, preset, panels, tmp_path):
    results = [factory("msimpsa").solve(build(), preset=preset, seed=seed) for seed in range(2)]
    history, seeds = pyomo_simpsa.plot_history(results[0]), pyomo_simpsa.plot_seeds(results)
    assert len(history.axes) == panels
    assert sum(bar.get_height() for bar in seeds.axes[0].patches) == 2
    history.savefig(tmp_path / "history.png")


def test_comparison_with_scip():
    solvers = ["msimpsa", ("msimpsa", {"max_evaluations": 1}), "scip_direct", "no_such_solver"]
    table = pyomo_simpsa.compare(msimpsa_paper.ten, solvers=solvers, seeds=2, timelimit=30)
    frame = table.to_dataframe()
    assert frame["objective"][["msimpsa", "scip_direct"]].tolist() == pytest.approx([38499.46] * 2)
    assert frame["success_rate"].tolist()[:3] == [1, 0, 1]
    assert "not installed" in str(table).splitlines()[-1]
    assert len(table.to_dataframe(runs=True)) == 6
    assert table._repr_html_().count("<tr>") == 5


def test_comparison_does_not_trust_a_solver(monkeypatch):
    class Boastful(LegacyMSimpsa):
        def solve(self, model, **keywords):
            results = super().solve(model, **keywords)
            results.solution[0].variable["x"]["Value"] = 0.0
            return results

    monkeypatch.setitem(pyo.SolverFactory._cls, "boastful", Boastful)
    row = pyomo_simpsa.compare(msimpsa_paper.one, ["boastful"], seeds=1).to_dataframe().iloc[0]
    assert (row.feasible_rate, row.violation, row.note) == (0, pytest.approx(0.2), "violates curve")

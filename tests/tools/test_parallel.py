import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import psutil
import pyomo.environ as pyo
import pytest

from examples import batch_plant, heat_exchanger_network, msimpsa_paper
from pyomo_simpsa.workers import pools
from tests.clocks import ticking


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("distributed")
    settings = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
        "silence_logs": 50,
    }
    with distributed.LocalCluster(**settings) as cluster, distributed.Client(cluster) as client:
        yield client


@pytest.fixture
def sent_rounds(monkeypatch):
    """Start the workers at once and wait for them, so that even a short solve uses them. Lists what they get."""
    sent, has_room, submit = [], pools.LocalWorkers.has_room, pools.LocalWorkers.submit

    def wait_for_room(self, elapsed):
        started = set(self._last_tasks)
        has_room(self, 1e9)
        for worker in set(self._last_tasks) - started:
            self._last_tasks[worker].result(timeout=120)
        return has_room(self, 1e9)

    monkeypatch.setattr(pools.LocalWorkers, "has_room", wait_for_room)
    monkeypatch.setattr(pools.LocalWorkers, "submit", lambda self, *task: sent.append(self) or submit(self, *task))
    return sent


def outcome(solve, model, **options):
    results = solve(model, seed=5, chains=3, effort=0.2, **options)
    return results.solver.evaluations, [variable.value for variable in model.component_data_objects(pyo.Var)]


@pytest.mark.parametrize("options", [{}, {"target": 155_000}, {"preset": "paper", "max_evaluations": 90_000}])
def test_the_answer_does_not_depend_on_where_chains_run(solve, client, sent_rounds, options):
    build = heat_exchanger_network.build if "preset" not in options else msimpsa_paper.seven
    alone = outcome(solve, build(), **options)
    assert not sent_rounds
    assert outcome(solve, build(), threads=2, **options) == alone
    assert sent_rounds
    assert outcome(solve, build(), executor=client.get_executor(), **options) == alone
    with ThreadPoolExecutor(2) as executor:
        assert outcome(solve, build(), executor=executor, **options) == alone


def test_a_small_solve_starts_no_worker(solve, monkeypatch):
    monkeypatch.setattr(pools, "Worker", None)
    assert solve(msimpsa_paper.one(), threads=2, parameters=ticking(0.0)).solver.objective == pytest.approx(2)


def test_a_script_with_no_main_guard_and_a_lambda(tmp_path):
    (tmp_path / "script.py").write_text(
        "import multiprocessing; multiprocessing.set_start_method('spawn')\n"
        "import os, pyomo.environ as pyo, pyomo_simpsa\n"
        "home = os.getpid()\n"
        "m = pyo.ConcreteModel(); m.x = pyo.Var(bounds=(0, 1))\n"
        "m.f = pyo.ExternalFunction(lambda x: x if os.getpid() == home else x - 5)\n"
        "m.objective = pyo.Objective(expr=m.f(m.x))\n"
        "results = pyo.SolverFactory('msimpsa').solve(m, threads=2, target=-1, timelimit=100)\n"
        "print(results.solver.termination_condition)\n"
    )
    done = subprocess.run([sys.executable, "script.py"], cwd=tmp_path, capture_output=True, text=True, check=True)
    assert (done.stdout, done.stderr) == ("minFunctionValue\n", "")  # only a worker sees values below the target


def test_a_function_that_cannot_be_sent_runs_here(m, solve, caplog):
    lock = threading.Lock()
    m.x, m.f = pyo.Var(bounds=(0, 3)), pyo.ExternalFunction(lambda x: (x - 1) ** 2 + lock.locked())
    m.objective = pyo.Objective(expr=m.f(m.x))
    with ThreadPoolExecutor(1) as executor:
        solve(m, executor=executor, chains=2)
    assert m.x.value == pytest.approx(1, abs=1e-4)
    assert "cannot be sent" in caplog.text


def test_killing_a_dask_worker_loses_nothing(solve, client):
    expected, killed = outcome(solve, heat_exchanger_network.build()), []

    def kill_one(best):
        if not killed:
            killed.append(next(iter(client.run(os.getpid).values())))
            os.kill(killed[0], signal.SIGKILL)

    assert outcome(solve, heat_exchanger_network.build(), executor=client.get_executor(), callback=kill_one) == expected
    assert killed


def test_killing_a_local_worker_loses_nothing(solve, sent_rounds, monkeypatch, caplog):
    expected, submit = outcome(solve, heat_exchanger_network.build()), pools.LocalWorkers.submit

    def die_in_the_third(self, *task):
        return submit(self, os._exit, 1) if len(sent_rounds) == 2 else submit(self, *task)

    monkeypatch.setattr(pools.LocalWorkers, "submit", die_in_the_third)
    assert outcome(solve, heat_exchanger_network.build(), threads=2) == expected
    assert "repeats the round" in caplog.text


@pytest.mark.parametrize("ending", ["error", "interrupt"])
def test_no_worker_outlives_the_solve(solve, sent_rounds, ending):
    model, before = batch_plant.build(), set(psutil.Process().children(recursive=True))

    def end(best):
        if set(psutil.Process().children(recursive=True)) - before:
            end.saw_workers = True
            return 1 / 0 if ending == "error" else signal.raise_signal(signal.SIGINT)
        return None

    if ending == "error":
        with pytest.raises(ZeroDivisionError):
            solve(model, threads=2, callback=end)
    else:
        assert solve(model, threads=2, callback=end).solver.termination_condition == "userInterrupt"
    assert end.saw_workers
    assert set(psutil.Process().children(recursive=True)) <= before
    assert pyo.value(model.horizon.body) <= 6000.01

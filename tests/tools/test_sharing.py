"""Checkpoints that other runs touch, simulators that change, and workers that differ from this process."""

import importlib.util
import json
import os
import pathlib
import random
import sys

import filelock
import pyomo.environ as pyo
import pytest

from pyomo_simpsa.solve import files
from pyomo_simpsa.solve.checkpoint import Checkpoint, Saved
from pyomo_simpsa.workers import worker


@pytest.mark.parametrize(("sense", "best"), [("minimize", 1), ("maximize", 3)])
def test_the_better_of_two_runs_solutions_survives(tmp_path, sense, best):
    first, second = (Checkpoint(tmp_path / "best.json", ["x"], [], sense, []) for _ in range(2))
    for run, objective in ((first, 2), (second, best), (first, 2), (first, 2)):
        run.write([Saved(objective, {"x": objective})])
    assert first.read() == [Saved(best, {"x": best})]


def test_what_a_killed_run_left_is_no_obstacle(tmp_path):
    for name in ("best.json.tmp", "best.json.lock"):
        (tmp_path / name).write_text("left over")
    Checkpoint(tmp_path / "best.json", ["x"], [], "minimize", []).write([])
    assert json.loads((tmp_path / "best.json").read_text())["solutions"] == []
    assert not (tmp_path / "best.json.tmp").exists()


def test_a_slow_writer_keeps_its_lock(tmp_path):
    path = tmp_path / "best.json"
    with files.locked(path):
        os.utime(tmp_path / "best.json.lock", (0, 0))
        with pytest.raises(filelock.Timeout):
            files.locked(path).acquire(timeout=0)


def test_a_checkpoint_outlasts_a_program_that_holds_it_open(tmp_path, monkeypatch):
    replace, refusals = pathlib.Path.replace, [PermissionError(13, "Access is denied")] * 2

    def busy_twice(self, target):
        if refusals:
            raise refusals.pop()
        return replace(self, target)

    monkeypatch.setattr(pathlib.Path, "replace", busy_twice)
    checkpoint = Checkpoint(tmp_path / "best.json", ["x"], [], "minimize", [])
    checkpoint.write([Saved(1, {"x": 1})])
    assert (refusals, checkpoint.read()) == ([], [Saved(1, {"x": 1})])


def around(function):
    m = pyo.ConcreteModel()
    m.n, m.f = pyo.Var(domain=pyo.Integers, bounds=(1, 5)), pyo.ExternalFunction(function)
    m.cost = pyo.Objective(expr=m.f(m.n))
    return m


def test_a_resumed_run_notices_that_the_simulator_has_changed(tmp_path, solve):
    path = tmp_path / "best.json"
    solve(around(lambda n: (n - 2) ** 2), checkpoint=path)
    assert solve(around(lambda n: (n - 2) ** 2), checkpoint=path).solver.black_box_calls == 1
    old, m = path.read_text(), around(lambda n: (n - 4) ** 2 + 0.5)
    solver = solve(m, checkpoint=path).solver
    assert (solver.objective, m.n.value, "The simulator has changed" in solver.message) == (0.5, 4, True)
    assert (tmp_path / "best.json.old").read_text() == old
    assert json.loads(path.read_text())["solutions"][0]["objective"] == 0.5


def test_workers_get_a_function_from_a_file_that_no_import_finds(tmp_path, solve, monkeypatch):
    (tmp_path / "plant.py").write_text("BEST = 3\ndef cost(n):\n    return (n - BEST) ** 2 + 1\n")
    spec = importlib.util.spec_from_file_location("plant", tmp_path / "plant.py")
    monkeypatch.setitem(sys.modules, "plant", importlib.util.module_from_spec(spec))
    spec.loader.exec_module(sys.modules["plant"])
    assert solve(around(sys.modules["plant"].cost), call_timeout=60).solver.objective == 1


def test_dask_makes_a_repeated_call_again(solve):
    distributed = pytest.importorskip("dask.distributed")
    with distributed.Client(processes=False, dashboard_address=None, n_workers=1, threads_per_worker=2) as client:
        m = around(lambda n: (n - 3) ** 2 + random.SystemRandom().gauss(0, 0.01))
        assert solve(m, executor=client.get_executor(), max_evaluations=40).solver.is_estimate


def test_on_windows_a_worker_is_killed_with_its_children(monkeypatch):
    commands = []
    monkeypatch.setattr(worker, "IS_POSIX", False)
    monkeypatch.setattr(worker.subprocess, "run", lambda command, **_: commands.append(command))
    worker.kill_with_children(77)
    assert commands == [["taskkill", "/F", "/T", "/PID", "77"]]

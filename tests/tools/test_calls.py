import json
import os
import shutil
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import psutil
import pyomo.environ as pyo
import pytest

from pyomo_simpsa import CheckpointError, OptionError

VERSION_2 = Path(__file__).parents[1] / "plugin" / "data" / "checkpoint-2.json"


def bowl(function):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 3), initialize=2.9), pyo.Var(bounds=(0, 3), initialize=1)
    m.f = pyo.ExternalFunction(function)
    m.cost = pyo.Objective(expr=m.f(m.x, m.y))
    return m


def logged(path):
    def function(x, y):
        with open(path, "a") as file:
            file.write(f"{os.getpid()} {x!r},{y!r}\n")
        return (x - 1) ** 2 + (y - 2) ** 4

    return function


@pytest.mark.parametrize(
    ("trouble", "words"), [(lambda: time.sleep(600), "given up after 0.3 s"), (lambda: os._exit(7), "code 7")]
)
def test_a_hang_or_a_crash_is_only_a_failure(solve, trouble, words):
    model = bowl(lambda x, y: trouble() if (x, y) == (2.9, 1) else (x - 1) ** 2 + (y - 2) ** 2)
    results = solve(model, call_timeout=0.3, max_evaluations=80).solver
    assert (model.x.value, model.y.value) == pytest.approx((1, 2), abs=1e-4)
    assert results.black_box_failures == 1 and words in results.first_failure
    assert psutil.Process().children() == []


def test_the_time_limit_cuts_a_call_short(solve):
    results = solve(bowl(lambda x, y: time.sleep(600)), call_timeout=500, timelimit=0.5)
    assert "time limit" in results.solver.message
    assert psutil.Process().children() == []


def test_a_timeout_needs_a_function_that_pickles(solve):
    lock = threading.Lock()
    with pytest.raises(OptionError, match=r"'f'.*cannot be pickled"):
        solve(bowl(lambda x, y: lock and x), call_timeout=1)


def test_threads_share_the_calls_of_one_search(solve, tmp_path):
    results = solve(bowl(logged(tmp_path / "log")), threads=3, max_evaluations=90).solver
    processes, points = zip(*map(str.split, (tmp_path / "log").read_text().splitlines()), strict=True)
    assert len(set(processes)) == 3
    assert len(set(points)) == len(points) == results.black_box_calls <= 90
    assert results.objective < 1e-3


def test_an_executors_calls_overlap(solve):
    running, most = [], []

    def function(x, y):
        running.append(1)
        time.sleep(0.02)
        most.append(len(running))
        running.pop()
        return (x - 1) ** 2 + (y - 2) ** 2

    with ThreadPoolExecutor(4) as executor:
        assert solve(bowl(function), options={"executor": executor, "max_evaluations": 60}).solver.objective < 1e-6
    assert max(most) == 4


@pytest.mark.parametrize("options", [{}, {"threads": 2}, {"chains": 2}])
def test_a_resumed_run_repeats_one_call(solve, tmp_path, options):
    for limit in (30, 90):
        results = solve(
            bowl(logged(tmp_path / "log")), checkpoint=tmp_path / "run.json", max_evaluations=limit, **options
        )
    points = [line.split()[1] for line in (tmp_path / "log").read_text().splitlines()]
    assert 30 < len(points) == len(set(points)) + 1
    assert len(json.loads((tmp_path / "run.json").read_text())["black_boxes"][0]["calls"]) == len(set(points))
    assert "checkpoint supplied" in results.solver.message


def test_each_slow_call_is_stored_before_the_next(solve, tmp_path):
    stored = []

    def function(x, y):
        stored.append(len(json.loads((tmp_path / "run.json").read_text())["black_boxes"][0]["calls"]))
        time.sleep(0.3)
        return x + y

    solve(bowl(function), checkpoint=tmp_path / "run.json", max_evaluations=4)
    assert stored == [0, 1, 2, 3]


def test_format_version_2_opens_whole(solve, tmp_path):
    path, stored = shutil.copy(VERSION_2, tmp_path), json.loads(VERSION_2.read_text())
    results = solve(bowl(logged(tmp_path / "log")), checkpoint=path, max_evaluations=1).solver
    assert results.objective == stored["solutions"][0]["objective"]
    assert len((tmp_path / "log").read_text().splitlines()) == 1  # which checks the simulator
    assert json.loads(Path(path).read_text())["black_boxes"] == stored["black_boxes"]


@pytest.mark.parametrize(
    ("old", "new", "words"), [('"name": "f"', '"name": "g"', "black boxes"), ("]], [[", ", 1]], [[", "damaged")]
)
def test_bad_calls_are_refused(solve, tmp_path, old, new, words):
    (tmp_path / "run.json").write_text(VERSION_2.read_text().replace(old, new))
    with pytest.raises(CheckpointError, match=words):
        solve(bowl(logged(tmp_path / "log")), checkpoint=tmp_path / "run.json")

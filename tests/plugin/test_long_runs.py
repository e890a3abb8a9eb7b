import io
import json
import shutil
import subprocess
import sys
import time
from pathlib import Path

import pytest

from examples import batch_plant, gdp_superstructure, msimpsa_paper, pipe_sizing
from pyomo_simpsa import CheckpointError
from tests.clocks import ticking

VERSION_1 = Path(__file__).with_name("data") / "checkpoint-1.json"


def test_the_callback_sees_each_new_best_and_can_stop(solve):
    model, seen = batch_plant.build(), []
    results = solve(model, callback=lambda best: seen.append(best) or len(seen) == 2)
    assert results.solver.termination_condition == "userInterrupt"
    assert len(seen) == 2
    assert seen[0].objective > seen[1].objective == results.solver.objective
    assert seen[1].values["volume[0]"] == model.volume[0].value


def test_a_killed_run_resumes(solve, tmp_path):
    path = tmp_path / "best.json"
    code = (
        "import sys, pyomo.environ as pyo; from examples import batch_plant;"
        "pyo.SolverFactory('msimpsa').solve(batch_plant.build(), checkpoint=sys.argv[1], target=0, timelimit=200)"
    )
    with subprocess.Popen([sys.executable, "-c", code, path]) as process:
        while process.poll() is None and not (path.exists() and json.loads(path.read_text())["solutions"]):
            time.sleep(0.01)
        process.kill()
    saved = json.loads(path.read_text())["solutions"][0]["objective"]
    assert solve(batch_plant.build(), checkpoint=path, max_evaluations=1).solver.objective == pytest.approx(saved)


@pytest.mark.parametrize("build", [pipe_sizing.build, gdp_superstructure.build])
@pytest.mark.parametrize("preset", ["default", "paper"])
def test_catalogues_and_disjuncts_resume(solve, tmp_path, build, preset):
    best = solve(build(), checkpoint=tmp_path / "best.json").solver.objective
    resumed = solve(build(), checkpoint=tmp_path / "best.json", preset=preset, max_evaluations=1)
    assert resumed.solver.objective == pytest.approx(best)


def test_format_version_1_opens_whole(solve, tmp_path):
    path = shutil.copy(VERSION_1, tmp_path)
    model = msimpsa_paper.one()
    results = solve(model, checkpoint=path, pool_size=2, max_evaluations=2, load_solutions=False)
    assert [solution.objective["cost"]["Value"] for solution in results.solution] == pytest.approx([2, 5**0.5])


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda text: text[:90], "cannot be read as JSON"),
        (lambda text: "[]", "not a checkpoint"),
        (lambda text: text.replace('"version": 1', '"version": 99'), "version 99"),
        (lambda text: text.replace('"values"', '"vales"'), "damaged"),
        (lambda text: text.replace('"y": 1.0', '"y": NaN'), "'y' is nan"),
        (lambda text: text.replace('"y": 1.0', '"y": 0.0'), "violates 'curve'"),
        (lambda text: text.replace('"x"', '"z"'), "another model.*'x'"),
        (lambda text: text.replace("minimize", "maximize"), "opposite sense"),
    ],
)
def test_a_bad_checkpoint_is_refused_and_kept(solve, tmp_path, spoil, words):
    path, text = tmp_path / "best.json", spoil(VERSION_1.read_text())
    path.write_text(text)
    with pytest.raises(CheckpointError, match=words):
        solve(msimpsa_paper.one(), checkpoint=path)
    assert path.read_text() == text


def test_a_checkpoint_from_other_data_is_refused(solve, tmp_path):
    model = msimpsa_paper.one()
    model.cost.expr += 1
    with pytest.raises(CheckpointError, match="objective is 3 here, not 2"):
        solve(model, checkpoint=shutil.copy(VERSION_1, tmp_path))


def test_a_checkpoint_that_cannot_be_written_fails_at_once(solve, tmp_path):
    with pytest.raises(CheckpointError, match="cannot be written"):
        solve(msimpsa_paper.one(), checkpoint=tmp_path / "missing" / "best.json")


@pytest.mark.parametrize(
    ("terminal", "wanted", "shown"), [(True, True, True), (False, True, False), (True, False, False)]
)
def test_the_progress_bar_shows_on_terminals_only(solve, monkeypatch, terminal, wanted, shown):
    class Stream(io.StringIO):
        def isatty(self):
            return terminal

    monkeypatch.setattr(sys, "stderr", Stream())
    solve(batch_plant.build(), progress=wanted, target=0, max_evaluations=10_000, parameters=ticking(0.1))
    assert ("best " in sys.stderr.getvalue() and "violation" in sys.stderr.getvalue()) == shown
    assert bool(sys.stderr.getvalue()) == shown

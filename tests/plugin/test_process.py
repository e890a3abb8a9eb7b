"""The solver is a guest in the user's process."""

import ctypes
import gc
import io
import os
import random
import signal
import subprocess
import sys
import textwrap
import threading
import time
import warnings
import weakref
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import psutil
import pyomo.environ as pyo
import pytest
from numba.core import event

from examples import alkylation, batch_plant
from pyomo_simpsa.chain.signals import Interruption
from pyomo_simpsa.collector import collector_paused
from pyomo_simpsa.nlp.libraries.subproblem import Subproblem
from pyomo_simpsa.solve import watching
from tests.clocks import ticking

pytestmark = pytest.mark.skipif(os.name != "posix", reason="reads the process's state through POSIX")
PRELUDE = "import os, pyomo.environ as pyo, pyomo_simpsa\nfrom examples import alkylation\n"


def script(tmp_path, body, **environment):
    (tmp_path / "script.py").write_text(PRELUDE + textwrap.dedent(body))
    environment = os.environ | environment | {"PYTHONPATH": os.getcwd()}
    return subprocess.Popen(
        [sys.executable, "script.py"], cwd=tmp_path, env=environment, stdout=subprocess.PIPE, text=True
    )


def disposition(number):
    action = ctypes.create_string_buffer(256)
    ctypes.CDLL(None).sigaction(number, None, action)
    return action.raw[:16] + action.raw[136:140]  # the handler, the first word of the mask, and Linux's flags


def global_state():
    process = psutil.Process()
    return {
        "handlers": [signal.getsignal(number) for number in signal.valid_signals()],
        "dispositions": [disposition(number) for number in (signal.SIGINT, signal.SIGUSR1, signal.SIGTERM)],
        "blocked signals": signal.pthread_sigmask(signal.SIG_BLOCK, []),
        "outputs": [os.fstat(descriptor)[1:3] for descriptor in range(3)] + [sys.stdout, sys.stderr],
        "descriptors": process.num_fds(),
        "warnings": (list(warnings.filters), warnings.showwarning),
        "numba": ({kind: list(found) for kind, found in event._registered.items() if found}, numba.config.CACHE_DIR),
        "threads": set(threading.enumerate()),
        "children": set(process.children(recursive=True)),
        "collector": (gc.isenabled(), gc.get_threshold()),
        "numpy": (np.geterr(), np.random.get_state()[1].tobytes()),
        "the rest": (random.getstate(), dict(os.environ), os.getcwd(), list(sys.path), sys.getrecursionlimit()),
    }


@pytest.fixture
def handle():
    """Install a signal handler for the length of a test."""
    previous = {}
    yield lambda number, handler: previous.setdefault(number, signal.signal(number, handler))
    signal.setitimer(signal.ITIMER_REAL, 0)
    for number, handler in previous.items():
        signal.signal(number, handler)


@pytest.mark.parametrize("ending", ["normal", "error", "interrupt"])
def test_a_solve_leaves_the_process_as_it_was(solve, handle, monkeypatch, ending):
    monkeypatch.setattr(sys, "stderr", type("Terminal", (io.StringIO,), {"isatty": lambda _: True})())
    solve(alkylation.build(), effort=0.1)  # imports may add to the warnings filters
    handle(signal.SIGUSR1, lambda *_: None)
    signal.siginterrupt(signal.SIGUSR1, False)
    endings = {"normal": lambda: None, "error": lambda: 1 / 0, "interrupt": lambda: signal.raise_signal(signal.SIGINT)}
    gc.collect()
    before, during = global_state(), []

    def callback(_):
        during.append(global_state())
        endings[ending]()

    with pytest.raises(ZeroDivisionError) if ending == "error" else warnings.catch_warnings():
        solve(batch_plant.build(), threads=2, callback=callback, effort=0.1, parameters=ticking(1.0))
    assert global_state() == before
    assert during[0]["children"] != before["children"]
    assert all(state["outputs"] == before["outputs"] for state in during)


def test_a_solve_leaves_nothing_for_the_collector_of_cycles(solve):
    def chains():
        return sum(type(each).__name__ == "ChainContext" for each in gc.get_objects())

    solve(alkylation.build(), effort=0.1)
    gc.collect()
    before = chains()
    with collector_paused():
        solve(alkylation.build(), effort=0.1)
        assert chains() == before


def test_the_users_code_and_a_long_search_run_with_the_collector_on(solve, monkeypatch):
    seen, display = [], watching.Watcher._display
    solve(alkylation.build(), effort=0.1, callback=lambda _: seen.append(gc.isenabled()))
    assert seen and all(seen)
    monkeypatch.setattr(watching.Watcher, "_display", lambda *a: (seen.append(gc.isenabled()), display(*a)))
    for tick, expected in ((0.0, False), (1.0, True)):
        solve(alkylation.build(), effort=0.1, parameters=ticking(tick))
        assert seen[-1] is expected and gc.isenabled()


def test_the_model_is_not_kept_alive(solve):
    model = alkylation.build()
    solve(model, effort=0.1)
    model = weakref.ref(model)
    gc.collect()
    assert model() is None


@pytest.mark.parametrize("error", [SystemExit, TimeoutError])
@pytest.mark.parametrize("place", ["local solver", "black box", "kernel"])
def test_what_a_signal_handler_raises_leaves_the_solve_with_the_best_point(m, solve, handle, monkeypatch, error, place):
    def leave(*_):
        raise error

    def signalling(function):
        def call(*arguments):
            if found:
                signal.raise_signal(signal.SIGTERM)
            return function(*arguments)

        return call

    found, shape = [], lambda x: (x - 1) ** 4
    local_solver = "pounce" if place == "local solver" else "auto"
    handle(signal.SIGTERM, leave)
    m.x, m.f = pyo.Var(bounds=(0, 3), initialize=2), pyo.ExternalFunction(signalling(shape))
    m.cost = pyo.Objective(expr=m.f(m.x) if place == "black box" else shape(m.x))
    pyo.SolverFactory("msimpsa")
    if place == "local solver":
        monkeypatch.setattr(Subproblem, "gradient", signalling(Subproblem.gradient))
    timer = threading.Timer(0.05, os.kill, (os.getpid(), signal.SIGTERM))

    def note(best):
        if place == "kernel" and not found:
            timer.start()
        found.append(best.objective)

    with pytest.raises(error):
        method = "ssa" if place == "kernel" else "msimpsa"
        solve(m, callback=note, target=-1, timelimit=60, method=method, local_solver=local_solver)
    assert shape(m.x.value) <= found[-1]


def test_a_black_box_may_limit_its_own_calls_by_an_alarm(m, solve, handle):
    def time_is_up(*_):
        raise TimeoutError

    def simulate(x):
        if x > 2:
            signal.raise_signal(signal.SIGALRM)
        return (x - 1) ** 2

    handle(signal.SIGALRM, time_is_up)
    m.x, m.f = pyo.Var(bounds=(0, 3), initialize=2.5), pyo.ExternalFunction(simulate)
    m.cost = pyo.Objective(expr=m.f(m.x))
    assert solve(m).solver.black_box_failures > 0
    assert m.x.value == pytest.approx(1, abs=1e-4)


def test_solves_nest_in_a_callback_and_in_a_black_box(m, solve):
    def inner(floor):
        model = pyo.ConcreteModel()
        model.y = pyo.Var(bounds=(-9, 9))
        model.row, model.cost = pyo.Constraint(expr=model.y**3 >= floor**3), pyo.Objective(expr=model.y**2 + 1)
        return solve(model, effort=0.1).solver.objective

    seen = []
    m.x, m.f = pyo.Var(bounds=(0.5, 3)), pyo.ExternalFunction(inner)
    m.cost = pyo.Objective(expr=m.f(m.x) - 4 * m.x)
    results = solve(m, callback=lambda _: seen.append(inner(2)), max_evaluations=30)
    assert results.solver.objective == pytest.approx(-3, abs=1e-3)
    assert seen == pytest.approx([5] * max(len(seen), 1))


def test_a_solve_inside_the_local_solver_disturbs_neither(solve, monkeypatch):
    hessian, inner = Subproblem.hessian, []

    def solve_another(*arguments):
        if not inner:
            inner.append(None)
            inner.append(solve(alkylation.build(), local_solver="pounce").solver.objective)
        return hessian(*arguments)

    solve(alkylation.build(), effort=0.1)
    monkeypatch.setattr(Subproblem, "hessian", solve_another)
    outer = solve(alkylation.build(), local_solver="pounce", effort=0.1)
    assert [outer.solver.objective, inner[1]] == pytest.approx([alkylation.OPTIMUM] * 2)


@pytest.mark.parametrize("local_solver", ["auto", "pounce", "slsqp"])
def test_solves_in_threads_agree_with_solves_alone_and_lose_no_output(solve, capfd, local_solver):
    def run(seed):
        results = solve(alkylation.build(), seed=seed, local_solver=local_solver, effort=0.3)
        return results.solver.objective, results.solver.evaluations

    alone, filters, lines = list(map(run, range(4))), list(warnings.filters), 0
    with ThreadPoolExecutor(4) as threads:
        futures = [threads.submit(run, seed) for seed in range(4)]
        while not all(future.done() for future in futures):
            lines += os.write(1, b"\n")
            time.sleep(1e-4)
    assert [future.result() for future in futures] == alone
    assert (capfd.readouterr().out, warnings.filters) == ("\n" * lines, filters)


def test_a_black_box_that_numba_compiles_during_the_solve(m, solve):
    names = {"__name__": None}
    exec("def formula(x): return x + 4 / x", names)
    formula = numba.njit(names["formula"])
    m.x, m.f = pyo.Var(bounds=(0.5, 9)), pyo.ExternalFunction(lambda x: formula(x))
    m.cost = pyo.Objective(expr=m.f(m.x))
    assert solve(m).solver.objective == pytest.approx(4)


def test_ctrl_c_waits_while_numba_loads_its_registries(monkeypatch):
    context, interruption = numba.core.registry.cpu_target.typing_context, Interruption()
    monkeypatch.setattr(context, "load_additional_registries", lambda: signal.raise_signal(signal.SIGINT))
    interruption.can_raise, has_loaded = True, False
    with interruption.caught(), pytest.raises(KeyboardInterrupt):
        context.refresh()
        has_loaded = interruption.happened
        signal.raise_signal(signal.SIGINT)
    assert has_loaded


def test_numba_disable_jit_applies_to_the_user_alone(tmp_path):
    body = """
        import numba
        print(pyo.SolverFactory("msimpsa").solve(alkylation.build()).solver.objective, numba.config.DISABLE_JIT)
    """
    objective, setting = script(tmp_path, body, NUMBA_DISABLE_JIT="1").communicate()[0].split()
    assert (float(objective), setting) == (pytest.approx(alkylation.OPTIMUM), "1")


def test_a_daemon_has_workers_and_they_die_with_it(tmp_path):
    body = """
        import multiprocessing, time

        def job():
            home, m = os.getpid(), pyo.ConcreteModel()
            m.x = pyo.Var(bounds=(0, 1))
            hang = lambda: (os.write(1, f"{home} {os.getpid()}\\n".encode()), time.sleep(99))
            m.f = pyo.ExternalFunction(lambda x: x if os.getpid() == home else hang())
            m.cost = pyo.Objective(expr=m.f(m.x))
            pyo.SolverFactory("msimpsa").solve(m, threads=2, target=-1, timelimit=100)

        if __name__ == "__main__":
            process = multiprocessing.get_context("spawn").Process(target=job, daemon=True)
            process.start()
            process.join()
    """
    with script(tmp_path, body) as process:
        daemon, worker = (psutil.Process(int(word)) for word in process.stdout.readline().split())
        daemon.kill()
        # This ends only when every worker has let go of the pipe. The second may have printed too.
        assert all(line.split()[0] == str(daemon.pid) for line in process.stdout)
    assert not worker.is_running() or worker.status() == psutil.STATUS_ZOMBIE or not psutil.wait_procs([worker], 20)[1]


def test_every_kernel_is_loaded_before_the_first_search():
    """One that was not would be compiled in the middle of a search, or in each worker."""
    script = """
from pyomo_simpsa.solve.kernels import load_kernels
from tests.kernels import loaded_kernels
load_kernels()
kernels = loaded_kernels()
print(len(kernels) > 20, [kernel.__name__ for kernel in kernels if not kernel.signatures])
"""
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout == "True []\n"

"""Every option, at every entry point, is refused or changes what is done."""

import dataclasses
import io
import math
import sys
from concurrent.futures import ThreadPoolExecutor

import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory

import pyomo_simpsa
from pyomo_simpsa import OptionError
from pyomo_simpsa.options import LocalOptions, Options
from pyomo_simpsa.search.loop import DefaultSearch
from pyomo_simpsa.search.parameters import Parameters
from pyomo_simpsa.solve import searching
from pyomo_simpsa.solve.session import Session
from pyomo_simpsa.workers.calls import CallPool
from tests.clocks import ticking

pytestmark = pytest.mark.usefixtures("solve")
SWITCHES = [field.name for field in dataclasses.fields(Options) if field.metadata["switch"]]


def plant(has_simulator=False):
    m = pyo.ConcreteModel()
    m.wanted = pyo.Param(initialize=1, mutable=True)
    m.n, m.x, m.y = pyo.Var(domain=pyo.Integers, bounds=(1, 3)), pyo.Var(bounds=(0, 2000)), pyo.Var(bounds=(0, 9))
    m.f = pyo.ExternalFunction(lambda n: math.sqrt(n))
    m.made = pyo.Constraint(expr=m.y + pyo.exp(m.y / 9) == m.n * m.x / 1000)
    m.enough = pyo.Constraint(expr=m.y >= m.wanted)
    m.cost = pyo.Objective(expr=(m.f(m.n) if has_simulator else m.n) + pyo.sin(m.x / 99) + m.y)
    m.size = pyo.Objective(expr=m.x)
    m.size.deactivate()
    return m


def diagnose(m, **options):
    m.enough.set_value(m.y + 9 * (pyo.sin(9 * m.y) ** 2 + pyo.cos(9 * m.y) ** 2) >= 13.5)
    m.called = pyo.Constraint(expr=m.cost.expr <= 99)
    return pyomo_simpsa.diagnose(m, relax=[m.enough], **options)


QUIETLY = {"raise_exception_on_nonoptimal_result": False, "load_solutions": False}
ENTRIES = {
    "solve": lambda m, **options: pyo.SolverFactory("msimpsa").solve(m, **options),
    "new solve": lambda m, **options: SolverFactory("msimpsa").solve(m, **QUIETLY, **options),
    "sweep": lambda m, **options: pyomo_simpsa.sweep(m, [(m.wanted, [1, 2])], **options),
    "pareto": lambda m, **options: pyomo_simpsa.pareto(m, [m.cost, m.size], points=2, **options),
    "diagnose": diagnose,
}  # fmt: skip
STUDIES = {"target", "checkpoint"}
REFUSED = {"sweep": STUDIES, "pareto": STUDIES, "diagnose": STUDIES | {"gap", "abs_gap", "callback", "pool_size"}}


class Seen:
    """What the options have led to: the chains that were made, their reports, and the rest."""

    def __init__(self, monkeypatch, tmp_path):
        self.chains, self.findings, self.sessions, self.events = [], [], [], []
        self.file, self.terminal = (
            tmp_path / "best.json",
            type("Terminal", (io.StringIO,), {"isatty": lambda _: True})(),
        )
        self._spy(monkeypatch, searching, "make_chains", lambda made, *_: self.chains.append(made))
        self._spy(monkeypatch, Session, "_settled", lambda finding, *_: self.findings.append(finding))
        self._spy(monkeypatch, Session, "__enter__", lambda session, *_: self.sessions.append(session))
        self._spy(monkeypatch, CallPool, "pack", lambda _, pool, *__: self.events.append(("timeout", pool._timeout)))
        monkeypatch.setattr(sys, "stderr", self.terminal)

    @staticmethod
    def _spy(monkeypatch, owner, name, note):
        original = getattr(owner, name)

        def spy(*arguments):
            result = original(*arguments)
            note(result, *arguments)
            return result

        monkeypatch.setattr(owner, name, spy)

    def all(self, test):
        chains = [chain for made in self.chains for chain in made]
        return bool(chains) and all(map(test, chains))

    def any(self, test):
        return any(test(chain) for made in self.chains for chain in made)

    def executor(self):
        seen = self

        class Noting(ThreadPoolExecutor):
            def submit(self, *task):
                seen.events.append("submitted")
                return super().submit(*task)

        return Noting(1)


def entropy(chain):
    return chain.context.random.bit_generator.seed_seq.entropy[0]


def is_published(chain):
    return not isinstance(chain, DefaultSearch)


OWN = Parameters().without("flip")
# By option: the settings, and what must then be seen.
EFFECTS = {
    "effort": ({"effort": 1e-3}, lambda s: s.all(lambda c: c._settings.effort <= 1e-3)),
    "seed": ({"seed": 500}, lambda s: s.all(lambda c: entropy(c) >= 500)),
    "target": ({"target": 1e9}, lambda s: s.findings[0].stop.code == "target"),
    "gap": ({"gap": 0.5}, lambda s: s.any(lambda c: c._settings.gap and c._settings.gap.relative == 0.5)),
    "abs_gap": ({"abs_gap": 5}, lambda s: s.any(lambda c: c._settings.gap and c._settings.gap.absolute > 0)),
    "prover": ({"prover": "scip"}, lambda s: s.any(lambda c: c._settings.prover == "outside")),
    "max_evaluations": ({"max_evaluations": 25}, lambda s: 0 < sum(f.evaluations for f in s.findings) <= 25),
    "feasibility_tolerance": ({"feasibility_tolerance": 1e-10},
        lambda s: s.all(lambda c: c.context.evaluator.tolerance == 1e-10)),
    "pool_size": ({"pool_size": 2}, lambda s: any(len(f.points) == 2 for f in s.findings)),
    "threads": ({"threads": 2}, lambda s: s.sessions[0]._workers._count == 1),
    "chains": ({"chains": 2}, lambda s: any(len(f.reports) == 2 for f in s.findings)),
    "executor": (lambda s: {"executor": s.executor()}, lambda s: "submitted" in s.events),
    "call_timeout": ({"call_timeout": 77, "max_evaluations": 20}, lambda s: ("timeout", 77) in s.events),
    "callback": (lambda s: {"callback": lambda _: s.events.append("called")}, lambda s: "called" in s.events),
    "checkpoint": (lambda s: {"checkpoint": s.file}, lambda s: s.file.exists()),
    "progress": (lambda _: {"progress": False, "parameters": ticking(1e-3)},
        lambda s: not s.terminal.getvalue() and s.sessions[0]._bar._bar is None),
    "method": ({"method": "nelder-mead"}, lambda s: s.all(is_published)),
    "preset": ({"preset": "paper"}, lambda s: s.all(is_published)),
    "penalty": ({"penalty": "l1/2"}, lambda s: s.all(lambda c: c._settings.penalty is not None)),
    "method_options": ({"method": "simpsa", "method_options": {"delta": 0.7}},
        lambda s: s.all(lambda c: c._inner.delta == 0.7)),
    "local_solver": ({"local_solver": "slsqp"}, lambda s: s.all(lambda c: c._settings.refiner.local_solver == "slsqp")),
    "parameters": ({"parameters": OWN}, lambda s: s.all(lambda c: c._parameters is OWN)),
    "elimination": ({"elimination": False}, lambda s: s.all(lambda c: not c.context.presolved.elimination.definitions)),
    "recycles": ({"recycles": False}, lambda s: s.all(lambda c: not c.context.presolved._close_recycles)),
    "blocks": ({"blocks": False}, lambda s: not s.sessions[0].options.is_on("blocks")),
    "scaling": ({"scaling": False}, lambda s: s.all(lambda c: (c.context.problem.units.variables == 1).all())),
}  # fmt: skip
for switch in set(SWITCHES) - set(EFFECTS):
    EFFECTS[switch] = {switch: False}, lambda s, switch=switch: s.all(lambda c: getattr(c._settings, switch) is False)


def test_no_option_is_left_out():
    assert set(EFFECTS) == {field.name for field in dataclasses.fields(Options)}


@pytest.mark.parametrize("name", sorted(EFFECTS))
@pytest.mark.parametrize("entry", ENTRIES)
def test_an_option_acts_or_is_refused(entry, name, monkeypatch, tmp_path):
    seen = Seen(monkeypatch, tmp_path)
    settings, has_acted = EFFECTS[name]
    settings = {"effort": 0.02} | (settings(seen) if callable(settings) else settings)
    model = plant(has_simulator=name == "call_timeout")
    if name in REFUSED.get(entry, ()):
        with pytest.raises(OptionError, match=f"'{name}'"):
            ENTRIES[entry](model, **settings)
    else:
        ENTRIES[entry](model, **settings)
        assert has_acted(seen)


@pytest.mark.parametrize("name", sorted(EFFECTS))
@pytest.mark.parametrize("factory", [pyo.SolverFactory, SolverFactory], ids=["legacy", "new"])
def test_the_local_solver_refuses_the_options_of_the_search(factory, name):
    with pytest.raises(OptionError, match=f"'{name}'"):
        factory("msimpsa.local").solve(plant(), **{name: 1})


@pytest.mark.parametrize("name", [field.name for field in dataclasses.fields(LocalOptions)])
@pytest.mark.parametrize("entry", ["sweep", "pareto", "diagnose"])
def test_the_tools_refuse_the_options_of_the_local_solver(entry, name):
    with pytest.raises(OptionError, match=f"'{name}'"):
        ENTRIES[entry](plant(), **{name: 1})

import pyomo.environ as pyo
import pytest

from examples import (
    alkylation,
    chemical_equilibrium,
    extraction,
    glycol_column,
    heat_exchanger_network,
    kinetic_fit,
    msimpsa_paper,
    multi_period,
    reactor_black_box,
    recycle_superstructure,
    williams_otto,
)
from examples import published_problems as problems
from pyomo_simpsa.options import Options
from pyomo_simpsa.search.parameters import Parameters

FLOWSHEETS = [alkylation, chemical_equilibrium, heat_exchanger_network, williams_otto]
EXAMPLE_FOR = {"evolution": reactor_black_box, "recycles": williams_otto, "magnitudes": extraction}
SWITCHES = [name for name, field in Options.__dataclass_fields__.items() if field.metadata["switch"]]


@pytest.mark.parametrize("number", msimpsa_paper.EXAMPLES)
def test_the_papers_examples(solve, number):
    build, optimum = msimpsa_paper.EXAMPLES[number]
    results = solve(build())
    pyo.assert_optimal_termination(results)
    assert results.solver.objective == pytest.approx(optimum, rel=1e-6)


@pytest.mark.parametrize("local_solver", ["auto", "slsqp"])
@pytest.mark.parametrize("example", FLOWSHEETS, ids=lambda example: example.__name__)
def test_flowsheets(solve, example, local_solver):
    model = example.build()
    sense = next(model.component_data_objects(pyo.Objective)).sense
    target = example.OPTIMUM + sense * 1e-6 * abs(example.OPTIMUM)
    results = solve(model, local_solver=local_solver, target=target, max_evaluations=2_000_000)
    assert results.solver.objective == pytest.approx(example.OPTIMUM, rel=1e-6)


@pytest.mark.parametrize("case", extraction.CASES.values())
def test_extraction(solve, case):
    assert solve(extraction.build(case)).solver.objective == pytest.approx(case.optimum, abs=1e-5)


def test_the_superstructure_agrees_with_scip(solve):
    pytest.importorskip("pyscipopt")
    theirs = recycle_superstructure.build()
    pyo.SolverFactory("scip_direct").solve(theirs, options={"limits/gap": 1e-3, "limits/nodes": 3000})
    assert solve(recycle_superstructure.build()).solver.objective == pytest.approx(pyo.value(theirs.cost), rel=1e-3)


def test_the_kinetic_fit_recovers_its_constants(solve):
    model = kinetic_fit.build()
    solve(model)
    for step, truth in kinetic_fit.TRUE_VALUES.items():
        assert (model.rate_constant[step].value, model.activation[step].value) == pytest.approx(truth, rel=5e-3)


def test_the_column_from_no_start(solve):
    model = glycol_column.build()
    results = solve(model, target=1.01 * glycol_column.BEST_KNOWN, max_evaluations=200_000)
    assert results.solver.termination_condition == "minFunctionValue"
    assert pyo.value(model.production.body) == pytest.approx(25)


def test_a_thousand_variables(solve):
    model = multi_period.build(100)
    assert solve(model, target=1e9).solver.max_violation <= 1e-6
    assert sum(product.value for product in model.product.values()) > 2900


@pytest.mark.parametrize("switch", SWITCHES)
def test_the_search_does_without_each_switch(solve, switch):
    results = solve(msimpsa_paper.five(), options={switch: False})
    assert results.solver.objective == pytest.approx(99.23963, rel=1e-4)


@pytest.mark.parametrize("switch", [switch for switch in SWITCHES if switch != "blocks"])  # see test_blocks.py
def test_no_switch_is_ignored(solve, switch):
    def trace(**options):
        example = EXAMPLE_FOR.get(switch, recycle_superstructure)
        model = msimpsa_paper.EXAMPLES[6][0]() if switch == "memory" else example.build()
        return solve(model, max_evaluations=60 if switch == "evolution" else 100_000, **options).solver.moves

    with_it, without = trace(), trace(**{switch: False})
    assert with_it != without
    assert not {move.name for move in (*Parameters().opening, *Parameters().moves) if move.switch == switch} & set(
        without
    )


def test_a_rugged_separable_objective(solve):
    assert solve(problems.sines(40), effort=0.05).solver.objective == pytest.approx(-1.21598 * 40, rel=1e-5)


def test_the_simplex_works_in_subspaces(solve):
    model = problems.model([(-5, 5)] * 40, lambda *x: sum((v - k / 10) ** 2 for k, v in enumerate(x)))
    assert (
        solve(model, refinement=False, coordinate_moves=False, target=1e-3, max_evaluations=10**6).solver.objective
        <= 1e-3
    )


def test_more_effort_searches_longer(solve):
    short, long = (solve(alkylation.build(), effort=effort).solver.evaluations for effort in (0.2, 2))
    assert long > 3 * short


def test_refinement_ends_at_the_target(solve):
    whole, short = (solve(problems.rosenbrock(10), target=target, max_evaluations=500) for target in (1e-12, 1.0))
    assert 1e-3 < short.solver.objective <= 1
    assert short.solver.evaluations < whole.solver.evaluations


@pytest.mark.parametrize("depth", [0, 3])
def test_a_large_smooth_model_ends_early_only_if_every_start_agrees(m, solve, depth):
    m.x = pyo.Var(range(400), bounds=(-2, 2), initialize=1)
    bowl = sum((x - k / 400) ** 2 + 0.1 * x**4 for k, x in m.x.items() if k > 5)
    m.cost = pyo.Objective(expr=bowl + sum(depth * (m.x[k] ** 2 - 1) ** 2 + m.x[k] for k in range(6)))
    solver = solve(m, max_evaluations=20_000).solver
    assert ("every random start led to the same optimum" in solver.message) == (depth == 0)

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxBlock, ExternalGreyBoxModel
from pyomo.gdp import Disjunct, Disjunction
from scipy.sparse import coo_matrix

from pyomo_simpsa import BlackBoxError, ModelError, simulator


class Pipe(ExternalGreyBoxModel):
    """loss = flow^2 / size, and the residual makes the head equal to 3 - flow."""

    def __init__(self):
        self.runs, self.jacobians = [], 0

    def input_names(self):
        return ["flow", "size", "head"]

    def output_names(self):
        return ["loss"]

    def equality_constraint_names(self):
        return ["pump"]

    def set_input_values(self, values):
        self.runs.append(tuple(values))

    def evaluate_outputs(self):
        flow, size, _ = self.runs[-1]
        return np.array([flow**2 / size])

    def evaluate_equality_constraints(self):
        flow, _, head = self.runs[-1]
        return np.array([head + flow - 3])

    def finalize_block_construction(self, block):
        for name, bounds in {"flow": (0, 3), "size": (1, 4), "head": (0, 3)}.items():
            block.inputs[name].bounds = bounds
        block.inputs["size"].domain = pyo.Integers


class PipeWithJacobian(Pipe):
    def evaluate_jacobian_outputs(self):
        flow, size, _ = self.runs[-1]
        self.jacobians += 1
        return coo_matrix([[2 * flow / size, -((flow / size) ** 2), 0]])

    def evaluate_jacobian_equality_constraints(self):
        return coo_matrix([[1.0, 0, 1]])


def net_cost(pipe):
    """Least at size 1 and flow 0.75, where it is -0.975."""
    return pipe.outputs["loss"] - pipe.inputs["flow"] * pipe.inputs["head"] + 0.15 * pipe.inputs["size"] ** 2


@pytest.mark.parametrize("kind", [Pipe, PipeWithJacobian])
def test_a_grey_box_with_an_integer(m, solve, kind):
    pipe = kind()
    m.pipe = ExternalGreyBoxBlock(external_model=pipe)
    m.cost = pyo.Objective(expr=net_cost(m.pipe))
    results = solve(m).solver
    size = min(range(1, 5), key=lambda size: 0.15 * size**2 - 9 / (4 + 4 / size))
    assert results.objective == pytest.approx(0.15 * size**2 - 9 / (4 + 4 / size), abs=1e-6)
    assert m.pipe.outputs["loss"].value == pytest.approx(m.pipe.inputs["flow"].value ** 2 / size)
    assert m.pipe.inputs["head"].value + m.pipe.inputs["flow"].value == pytest.approx(3)
    assert (pipe.jacobians > 0) == (kind is PipeWithJacobian)
    assert kind is PipeWithJacobian or results.black_box_calls == len(pipe.runs) == len(set(pipe.runs))


@pytest.mark.parametrize(("price", "is_piped"), [(-0.5, True), (-2, False)])
def test_a_grey_box_in_a_disjunct(m, solve, price, is_piped):
    m.cost_of_choice, m.piped, m.bought = pyo.Var(bounds=(-9, 9)), Disjunct(), Disjunct()
    m.piped.pipe = ExternalGreyBoxBlock(external_model=Pipe())
    m.piped.cost = pyo.Constraint(expr=m.cost_of_choice == net_cost(m.piped.pipe))
    m.bought.cost = pyo.Constraint(expr=m.cost_of_choice == price)
    m.choice, m.cost = Disjunction(expr=[m.piped, m.bought]), pyo.Objective(expr=m.cost_of_choice)
    assert solve(m, effort=0.2).solver.objective == pytest.approx(-0.975 if is_piped else price, abs=1e-5)
    assert m.piped.indicator_var.value == is_piped


def test_a_grey_box_that_is_empty_or_has_an_objective_is_refused(m, solve):
    m.pipe = ExternalGreyBoxBlock()
    with pytest.raises(ModelError, match="'pipe' has no model"):
        solve(m)
    m.pipe.set_external_model(type("Costed", (Pipe,), {"has_objective": lambda self: True})())
    with pytest.raises(ModelError, match="'pipe' has an objective"):
        solve(m)


@pytest.mark.parametrize("as_mapping", [True, False])
def test_one_run_serves_all_outputs(m, solve, as_mapping):
    runs = []

    def column(stages, reflux, fluid):
        runs.append((stages, reflux))
        outputs = {"purity": 1 - 0.5 / (1 + reflux) ** len(range(stages)), "duty": {"water": 2}[fluid] * reflux}
        return outputs if as_mapping else tuple(outputs.values())

    m.stages, m.reflux = pyo.Var(domain=pyo.Integers, bounds=(1, 9)), pyo.Var(bounds=(0.1, 5))
    m.column = simulator(column, {"stages": m.stages, "reflux": m.reflux, "fluid": "water"}, ["purity", "duty"])
    m.spec, m.cost = pyo.Constraint(expr=m.column["purity"] >= 0.99), pyo.Objective(expr=m.column["duty"] + m.stages)
    results = solve(m, effort=0.2).solver
    assert results.objective == pytest.approx(
        min(n + 2 * (50 ** (1 / n) - 1) for n in range(3, 10)), rel=3e-5
    )  # what 1e-6 of purity buys
    assert results.black_box_calls == len(runs) == len(set(runs))
    assert pyo.value(m.clone().cost) == pytest.approx(results.objective)


def test_a_missing_output_is_named(m, solve):
    m.x = pyo.Var(bounds=(0, 1))
    m.unit = simulator(lambda x: {"heat": x}, {"x": m.x}, ["duty"], name="heater")
    m.cost = pyo.Objective(expr=m.unit["duty"])
    with pytest.raises(BlackBoxError, match=r"(?s)'heater'.*KeyError: 'duty'"):
        solve(m, effort=0.1)


@pytest.mark.parametrize(("inputs", "outputs"), [([1], ["a"]), ({"x": 1}, []), ({"x": 1}, ["a", "a"])])
def test_a_bad_simulator_is_refused(inputs, outputs):
    with pytest.raises(ModelError, match="Simulator 'abs'"):
        simulator(abs, inputs, outputs)


def test_a_missing_library_is_named(m, solve):
    m.x, m.root = pyo.Var(bounds=(1, 2)), pyo.ExternalFunction(library=None, function="ceos_z_vap")
    m.cost = pyo.Objective(expr=m.root(m.x))
    with pytest.raises(ModelError, match="'root' has no library for 'ceos_z_vap'"):
        solve(m)


@pytest.mark.parametrize("wanted", [-2, 0, 1.5])
def test_idaes_cube_root_needs_no_library(m, solve, wanted):
    m.x, m.root = pyo.Var(bounds=(-9, 9)), pyo.ExternalFunction(library=None, function="cbrt")
    m.row = pyo.Constraint(expr=m.root(m.x) + m.root(-1) == wanted - 1)
    assert solve(m).solver.black_box_calls == 0
    assert m.x.value == pytest.approx(wanted**3, abs=1e-12)


def test_the_value_of_an_output_follows_the_data_that_the_simulator_reads():
    m = pyo.ConcreteModel()
    m.price = pyo.Param(initialize=2, mutable=True)
    m.x = pyo.Var(initialize=3)
    m.unit = simulator(lambda x: [m.price.value * x, m.price.value + x], {"x": m.x}, ["product", "total"])
    assert pyo.value(m.unit["product"]) == 6
    m.price = 10
    assert pyo.value(m.unit["total"]) == 13
    assert pyo.value(m.unit["product"]) == 30

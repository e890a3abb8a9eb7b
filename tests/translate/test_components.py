"""Every part of a Pyomo model is honoured, or refused by name."""

import importlib
import itertools
import pickle
import random

import pyomo.environ as pyo
import pytest
from pyomo.core.base.component import ActiveComponent, ModelComponentFactory
from pyomo.core.base.matrix_constraint import MatrixConstraint
from pyomo.gdp import Disjunct, Disjunction
from pyomo.mpec import Complementarity, ComplementarityList, complements

from pyomo_simpsa import ModelError

cp, dae, network, piecewise = map(
    importlib.import_module, ["pyomo.contrib.cp", "pyomo.dae", "pyomo.network", "pyomo.contrib.piecewise"]
)


def choice():
    """Maximise x in [0, 10]. Each entry below adds a component `it` which holds x to 4, says nothing, or is refused."""
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 10)), pyo.Var(bounds=(0, 10))
    m.gain = pyo.Objective(expr=m.x, sense=pyo.maximize)
    return m


def with_rows(m, component, *rows):
    m.it = component
    for k, row in enumerate(rows):
        m.it.add_component(f"row{k}", pyo.Constraint(expr=row))


def listed(m, component, entry):
    m.it = component
    m.it.add(entry)


def used(m, component, row):
    m.it = component
    m.row = pyo.Constraint(expr=row(m.it))


def chosen(m, state):
    m.d = Disjunct()
    m.d.row = pyo.Constraint(expr=m.x <= 4)
    state(m.d.indicator_var)


def switched(m, boolean):
    boolean.associate_binary_var(m.y)
    boolean.fix(True)
    m.row = pyo.Constraint(expr=m.x <= 10 - 6 * m.y)


def other_objective(m, add):
    m.gain.deactivate()
    add((m.x - 4) ** 2)


def put(m, component):
    m.it = component
    return m.it


def sos(m):
    m.z = pyo.Var(range(2), bounds=(0, 4))
    m.it, m.row = pyo.SOSConstraint(var=m.z, sos=1), pyo.Constraint(expr=m.x <= m.z[0] + m.z[1])


def suffix(m):
    m.z, m.sosno = pyo.Var(range(2), bounds=(0, 4)), pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.sosno[m.z], m.row = 7, pyo.Constraint(expr=m.x <= m.z[0] + m.z[1])


def timed(m, make):
    m.t = dae.ContinuousSet(bounds=(0, 1))
    m.v = pyo.Var(m.t)
    m.it = make()


def arc(m):
    m.a, m.b = network.Port(initialize={"f": m.x}), network.Port(initialize={"f": m.y})
    m.it = network.Arc(source=m.a, destination=m.b)


def compiled_matrix(m):
    m.row = pyo.Constraint(expr=2 * m.x <= 8)
    importlib.import_module("pyomo.repn.beta.matrix").compile_block_linear_constraints(m, "it")


HONOURED = {
    "Block": lambda m: with_rows(m, pyo.Block(), m.x <= 4),
    "ConcreteModel": lambda m: with_rows(m, pyo.ConcreteModel(), m.x <= 4),
    "Constraint": lambda m: put(m, pyo.Constraint(expr=m.x <= 4)),
    "ConstraintList": lambda m: listed(m, pyo.ConstraintList(), m.x <= 4),
    "MatrixConstraint": lambda m: put(m, MatrixConstraint([2.0], [0], [0, 1], [None], [8.0], [m.x])),
    "compiled MatrixConstraint": compiled_matrix,
    "Objective": lambda m: other_objective(m, lambda cost: put(m, pyo.Objective(expr=cost))),
    "ObjectiveList": lambda m: other_objective(m, put(m, pyo.ObjectiveList()).add),
    "Var": lambda m: used(m, pyo.Var(bounds=(0, 4)), lambda it: m.x <= it),
    "VarList": lambda m: used(m, pyo.VarList(bounds=(0, 4)), lambda it: m.x <= it.add()),
    "BooleanVar": lambda m: switched(m, put(m, pyo.BooleanVar())),
    "BooleanVarList": lambda m: switched(m, put(m, pyo.BooleanVarList()).add()),
    "Param": lambda m: used(m, pyo.Param(initialize=4, mutable=True), lambda it: m.x <= it),
    "Expression": lambda m: used(m, pyo.Expression(expr=2 * m.x), lambda it: it <= 8),
    "ExternalFunction": lambda m: used(m, pyo.ExternalFunction(lambda x: 2 * x), lambda it: it(m.x) <= 8),
    "Set": lambda m: setattr(m.x, "domain", put(m, pyo.Set(initialize=[1, 4, 11]))),
    "RangeSet": lambda m: setattr(m.x, "domain", put(m, pyo.RangeSet(4, 20, 8))),
    "LogicalConstraint": lambda m: chosen(m, lambda y: put(m, pyo.LogicalConstraint(expr=y))),
    "LogicalConstraintList": lambda m: chosen(m, put(m, pyo.LogicalConstraintList()).add),
    "Disjunct": lambda m: chosen(m, lambda y: y.fix(True)),
    "Disjunction": lambda m: put(m, Disjunction(expr=[[m.x <= 4], [m.x <= 2]])),
    "SOSConstraint": sos,
    "Suffix": suffix,
    "Complementarity": lambda m: put(m, Complementarity(expr=complements(m.x <= 4, m.y >= 0))),
    "ComplementarityList": lambda m: listed(m, ComplementarityList(), complements(m.x <= 4, m.y >= 0)),
    "Piecewise": lambda m: put(
        m, pyo.Piecewise(m.y, m.x, pw_pts=[0, 4, 10], f_rule=[4, 0, -6], pw_constr_type="EQ", pw_repn="SOS2")
    ),
    "PiecewiseLinearFunction": lambda m: used(
        m, piecewise.PiecewiseLinearFunction(points=[0, 4, 10], function=lambda x: x * x), lambda it: it(m.x) <= 16
    ),
}
SILENT = {
    "BuildAction": lambda m: put(m, pyo.BuildAction(rule=lambda m: None)),
    "BuildCheck": lambda m: put(m, pyo.BuildCheck(rule=lambda m: True)),
    "ContinuousSet": lambda m: put(m, dae.ContinuousSet(bounds=(0, 1))),
    "Port": lambda m: put(m, network.Port(initialize={"f": m.x})),
    "Connector": lambda m: put(m, pyo.Connector(initialize={"f": m.x})),
}
REFUSED = {
    "Arc": arc,
    "DerivativeVar": lambda m: timed(m, lambda: dae.DerivativeVar(m.v)),
    "Integral": lambda m: timed(m, lambda: dae.Integral(m.t, wrt=m.t, rule=lambda m, t: m.v[t])),
    "IntervalVar": lambda m: put(m, cp.IntervalVar()),
    "SequenceVar": lambda m: put(m, cp.SequenceVar()),
    "Connector in a row": lambda m: used(m, pyo.Connector(initialize={"f": m.x}), lambda it: it == 4),
}
NOT_COMPONENTS_OF_A_MODEL = {"AbstractModel", "Model"}


def test_an_integral_that_is_declared_after_the_discretisation_is_a_sum(m, solve):
    m.t = dae.ContinuousSet(bounds=(0, 2))
    m.v = pyo.Var(m.t, bounds=(1, 5))
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=4)
    m.area = dae.Integral(m.t, wrt=m.t, rule=lambda m, t: t * m.v[t])
    m.cost = pyo.Objective(expr=m.area)
    assert solve(m).solver.objective == pytest.approx(2)


def test_every_registered_component_is_accounted_for():
    pyomos_own = {
        name for name in ModelComponentFactory if ModelComponentFactory.get_class(name).__module__.startswith("pyomo.")
    }
    assert pyomos_own - {*HONOURED, *SILENT, *REFUSED, *NOT_COMPONENTS_OF_A_MODEL} == set()


@pytest.mark.parametrize("kind", [*HONOURED, *SILENT])
def test_a_component_is_honoured(solve, kind):
    m = choice()
    (HONOURED | SILENT)[kind](m)
    solve(m)
    assert m.x.value == pytest.approx(4 if kind in HONOURED else 10, abs=1e-4)


@pytest.mark.parametrize("kind", REFUSED)
def test_a_component_is_refused_by_name(solve, kind):
    m = choice()
    REFUSED[kind](m)
    with pytest.raises(ModelError, match="'it'"):
        solve(m)


def test_an_unknown_active_component_is_refused_until_it_is_deactivated(solve):
    class Novelty(ActiveComponent):
        def __init__(self):
            super().__init__(ctype=Novelty)
            self._constructed = True

    m = choice()
    m.it = Novelty()
    with pytest.raises(ModelError, match="Novelty 'it'"):
        solve(m)
    m.it.deactivate()
    assert solve(m).solver.objective == 10


# Transformations


def disjunctive():
    m = choice()
    m.n = pyo.Var(domain=pyo.Integers, bounds=(0, 3))
    m.either = Disjunction(expr=[[m.x + m.y <= 4], [m.x <= 2, m.y >= 1]])
    m.rule = pyo.LogicalConstraint(expr=pyo.lor(*(d.indicator_var for d in m.either.disjuncts)))
    m.count = pyo.Constraint(expr=m.x <= 2 * m.n)
    return m


def algebraic():
    m = choice()
    m.n, m.z = pyo.Var(domain=pyo.Integers, bounds=(0, 3), initialize=2), pyo.Var(bounds=(0, 9))
    m.count, m.same = pyo.Constraint(expr=m.x + m.y <= 2 * m.n), pyo.Constraint(expr=m.y == m.z)
    m.limit = pyo.Constraint(expr=m.x <= 4)
    return m


def complementary():
    m = choice()
    m.some = pyo.Constraint(expr=m.y >= 1)
    m.it = Complementarity(expr=complements(m.x >= 4, m.y >= 0))
    return m


TRANSFORMATIONS = {
    disjunctive: "gdp.bigm gdp.hull gdp.binary_multiplication core.logical_to_linear contrib.logical_to_disjunctive",
    algebraic: """contrib.aggregate_vars contrib.constraints_to_var_bounds contrib.deactivate_trivial_constraints
        contrib.detect_fixed_vars contrib.init_vars_midpoint contrib.init_vars_zero contrib.integer_to_binary
        contrib.propagate_eq_var_bounds contrib.propagate_fixed_vars contrib.propagate_zero_sum
        contrib.remove_zero_terms core.fix_integer_vars core.relax_integer_vars core.expand_connectors""",
    complementary: "mpec.nl mpec.standard_form mpec.simple_disjunction mpec.simple_nonlinear",
}


@pytest.mark.parametrize(
    ("build", "name"), [(b, name) for b, names in TRANSFORMATIONS.items() for name in names.split()]
)
def test_a_transformation_keeps_the_optimum(solve, build, name):
    m = build()
    pyo.TransformationFactory(name).apply_to(m)
    assert solve(m.clone()).solver.objective == pytest.approx(4, abs=1e-5)


@pytest.mark.parametrize("form", [None, "mpec.standard_form"])
@pytest.mark.parametrize(("pull", "expected"), [(-2, 1), (2, 2), (9, 3)])
def test_a_mixed_complementarity(m, solve, form, pull, expected):
    m.x = pyo.Var()
    m.kkt = Complementarity(expr=complements(pyo.inequality(1, m.x, 3), m.x - pull))
    if form:
        pyo.TransformationFactory(form).apply_to(m)
    solve(m)
    assert m.x.value == pytest.approx(expected)


def test_an_sos2_given_by_suffixes_follows_ref(m, solve):
    m.x = pyo.Var(range(3), bounds=(0, 1))
    m.sosno, m.ref = (pyo.Suffix(direction=pyo.Suffix.EXPORT) for _ in range(2))
    m.sosno[m.x], m.gain = -1, pyo.Objective(expr=5 * m.x[0] + 4 * m.x[1] + m.x[2], sense=pyo.maximize)
    with pytest.raises(ModelError, match="'ref'"):
        solve(m)
    m.ref.update(zip(m.x.values(), (1, 3, 2), strict=True))
    assert solve(m).solver.objective == pytest.approx(6)


# Booleans and references


def test_a_boolean_and_its_binary_both_get_their_values(m, solve):
    m.big, m.cooled = pyo.BooleanVar(), pyo.BooleanVar()
    m.rule = pyo.LogicalConstraint(expr=m.big.implies(m.cooled))
    pyo.TransformationFactory("core.logical_to_linear").apply_to(m)
    m.cost = pyo.Objective(expr=m.cooled.get_associated_binary() - 3 * m.big.get_associated_binary())
    assert solve(m).solver.objective == -2
    assert (m.big.value, m.cooled.value) == (True, True)
    m.cooled.fix(False)
    assert solve(m).solver.objective == 0
    assert m.big.value is False
    m.cooled.get_associated_binary().fix(1)
    assert "cooled" in solve(m).solver.message


def test_references_add_nothing_twice(solve):
    m = choice()
    m.b, m.dual = pyo.Block(range(1)), pyo.Suffix(direction=pyo.Suffix.IMPORT)
    m.b[0].row = pyo.Constraint(expr=2 * m.x <= 8)
    m.rows, m.blocks, m.goal = pyo.Reference(m.b[:].row), pyo.Reference(m.b[:]), pyo.Reference(m.gain)
    assert solve(m).problem.number_of_constraints == 1
    assert m.dual[m.b[0].row] == pytest.approx(0.5)


def test_a_block_of_references_is_a_model(solve):
    m = choice()
    m.row, m.part = pyo.Constraint(expr=m.x**2 == 16), pyo.Block()
    m.part.rows = pyo.Reference(m.row)
    solve(m.part)
    assert m.x.value == pytest.approx(4)


def test_a_reference_cannot_make_a_row_both_certain_and_optional(solve):
    m = choice()
    m.row, m.d = pyo.Constraint(expr=m.x <= 4), Disjunct()
    m.d.alias = pyo.Reference(m.row)
    with pytest.raises(ModelError, match="alias"):
        solve(m)


def test_the_indicator_of_a_disjunct_without_rows_is_no_free_choice(solve):
    m = choice()
    m.site = pyo.Block()
    m.site.d = Disjunct()
    m.row = pyo.Constraint(expr=m.x <= 10 * m.site.d.binary_indicator_var)
    m.site.deactivate()
    with pytest.raises(ModelError, match=r"site\.d"):
        solve(m)


def test_pickled_results_load_into_the_receivers_model(solve):
    results, m = pickle.loads(pickle.dumps(solve(algebraic(), load_solutions=False))), algebraic()
    m.solutions.load_from(results)
    assert m.x.value == 4


# Random disjunctive models


class RandomChoices:
    """Nested choices that limit a few variables, with all the ways of switching parts off. It can enumerate itself."""

    def __init__(self, seed):
        self.draw, self.m = random.Random(seed), pyo.ConcreteModel()
        m, draw = self.m, self.draw
        m.x, m.shelf = pyo.Var(range(3), bounds=(0, 20)), pyo.Block()
        self.disjuncts, self.groups, self.rules = [], [], []  # (disjunct, floors, allowed), (members, parent, xor)
        for _ in range(2):
            self.add_choice(m, None, 0)
        flags = [entry[0].indicator_var for entry in self.disjuncts]
        m.flag, m.bit, m.logic = pyo.BooleanVar(), pyo.Var(domain=pyo.Binary), pyo.LogicalConstraintList()
        m.flag.associate_binary_var(m.bit)
        self.flags = draw.choice([(0, 1), (0,), (1,)])
        if len(self.flags) == 1:
            m.flag.fix(bool(self.flags[0]))
        for _ in range(2):
            self.rules.append(draw.sample(range(len(flags) + 1), 2))
            m.logic.add(pyo.implies(*([*flags, m.flag][k] for k in self.rules[-1])))
        self.prices = [draw.randint(-9, 9) for _ in range(len(flags) + 1)]
        bits = [entry[0].binary_indicator_var for entry in self.disjuncts] + [m.bit]
        m.cost = pyo.Objective(expr=sum(m.x.values()) + sum(map(lambda p, b: p * b, self.prices, bits)))

    def add_choice(self, block, parent, depth):
        draw, members = self.draw, []
        for _ in range(2):
            k, disjunct = len(self.disjuncts), Disjunct()
            draw.choice([block, block, self.m.shelf]).add_component(f"d{k}", disjunct)
            floors = {j: draw.randint(0, 9) for j in draw.sample(range(3), 2)}
            disjunct.rows = pyo.Constraint(list(floors), rule=lambda _, j, floors=floors: self.m.x[j] >= floors[j])
            if draw.random() < 0.3:
                self.m.add_component(f"alias{k}", pyo.Reference(disjunct.rows))
            fate = draw.choice(["free"] * 7 + ["deactivated", "deactivated and unfixed", "false", "true"])
            allowed = (0, 1) if fate == "free" else (int(fate == "true"),)
            self.disjuncts.append((disjunct, floors, allowed))
            members.append(k)
            if depth < 2 and len(self.disjuncts) < 7 and draw.random() < 0.35:
                self.add_choice(disjunct, k, depth + 1)
            if fate.startswith("deactivated"):
                disjunct.deactivate()
            if fate in ("true", "false"):
                disjunct.indicator_var.fix(fate == "true")
            elif fate.endswith("unfixed"):
                disjunct.indicator_var.unfix()
        xor = draw.random() < 0.8
        block.add_component(f"c{members[0]}", Disjunction(expr=[self.disjuncts[k][0] for k in members], xor=xor))
        self.groups.append((members, parent, xor))

    def optimum(self):
        costs = []
        for bits in itertools.product(*(allowed for *_, allowed in self.disjuncts), self.flags):
            counts = [
                (sum(bits[k] for k in members), parent is None or bits[parent], xor)
                for members, parent, xor in self.groups
            ]
            if all(
                (count == 1 if xor else count >= 1) if needed else count == 0 for count, needed, xor in counts
            ) and all(bits[a] <= bits[b] for a, b in self.rules):
                floors = [entry[1] for entry, bit in zip(self.disjuncts, bits, strict=False) if bit]
                flows = sum(max(floor.get(j, 0) for floor in floors) for j in range(3))
                costs.append(flows + sum(price * bit for price, bit in zip(self.prices, bits, strict=True)))
        return min(costs, default=None)


@pytest.mark.parametrize("seed", range(150))
def test_a_random_disjunctive_model_agrees_with_enumeration(solve, seed):
    generated = RandomChoices(seed)
    optimum = generated.optimum()
    assert solve(generated.m).solver.objective == (None if optimum is None else pytest.approx(optimum, abs=1e-6))


@pytest.mark.parametrize(("fixed", "cost"), [(None, 1), (False, 5)])
def test_a_boolean_of_the_users_own_that_stands_for_a_disjunct(solve, fixed, cost):
    m = pyo.ConcreteModel()
    m.x, m.uses_pump = pyo.Var(bounds=(0, 10)), pyo.BooleanVar()
    m.choice = Disjunction(expr=[[m.x >= 1], [m.x >= 5]])
    m.uses_pump.associate_binary_var(m.choice.disjuncts[0].binary_indicator_var)
    m.cost = pyo.Objective(expr=m.x)
    if fixed is not None:
        m.uses_pump.fix(fixed)
    solve(m)
    assert m.x.value == pytest.approx(cost) and m.uses_pump.value is (cost == 1)

import math

import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunction

from examples.benchmarks import answers
from pyomo_simpsa import OptionError, diagnose
from pyomo_simpsa.nlp.refiner import Refined
from pyomo_simpsa.search.cycle import Cycle
from pyomo_simpsa.search.moves.redraw import Scatter
from pyomo_simpsa.search.parameters import Parameters
from pyomo_simpsa.solve.session import Session
from tests.clocks import ticking

pytestmark = pytest.mark.usefixtures("solve")


def reactor(m, unit=1.0):
    """The conversion is at most 2 * 4 / (1 + 2 * 4) = 8/9."""
    m.volume, m.conversion = pyo.Var(bounds=(0, 4 * unit)), pyo.Var(domain=pyo.NonNegativeReals)
    m.flow, m.spare = pyo.Var(initialize=1.0), pyo.Var(bounds=(0, 1))
    m.flow.fix()
    m.balance = pyo.Constraint(expr=m.flow * m.conversion == 2 * m.volume / unit * (1 - m.conversion))
    m.wanted, m.harmless = pyo.Constraint(expr=m.conversion >= 0.95), pyo.Constraint(expr=m.spare <= m.conversion)
    m.cost = pyo.Objective(expr=m.volume + m.spare)
    return m


def changes(repair):
    return [(change.component.name, change.old, pytest.approx(change.new, rel=1e-4)) for change in repair.changes]


def holds(m):
    return all(min(row.lslack(), row.uslack()) > -1e-6 for row in m.component_data_objects(pyo.Constraint, active=True))


@pytest.mark.parametrize("unit", [1.0, 1e6])
def test_the_smallest_change_comes_first_in_any_unit(m, unit):
    found = diagnose(reactor(m, unit))
    assert [changes(repair) for repair in found.repairs] == [
        [("wanted", 0.95, 8 / 9)],
        [("flow", 1, 8 / 19)],
        [("volume", 4 * unit, 9.5 * unit)],
    ]
    assert found.is_proven and {"wanted", "balance", "volume", "flow"} == {part.name for part in found.conflict}
    assert "'wanted': lower the limit from 0.95 to 0.8888" in str(found)
    assert (m.volume.value, m.wanted.lb, m.flow.fixed) == (None, 0.95, True)


@pytest.mark.parametrize("k", range(3))
def test_each_repair_makes_the_model_hold(m, k):
    diagnose(reactor(m)).repairs[k].apply()
    assert holds(m) and m.volume.value <= m.volume.ub
    assert diagnose(m).is_feasible


def test_only_what_is_named_may_change(m):
    assert [changes(repair) for repair in diagnose(reactor(m), relax=[m.flow]).repairs] == [[("flow", 1, 8 / 19)]]
    assert diagnose(m, relax=[m.harmless]).repairs == []
    with pytest.raises(OptionError, match="'relax' takes components"):
        diagnose(m, relax=["flow"])


def test_a_feasible_model_has_neither_repairs_nor_a_conflict(m):
    reactor(m).wanted.deactivate()
    found = diagnose(m)
    assert (found.is_feasible, found.repairs, found.conflict, str(found)) == (True, [], [], "The model is feasible.")


def test_a_plain_solve_names_a_repair(m, solve):
    solver = solve(reactor(m)).solver
    assert solver.is_proven and "'wanted': lower the limit from 0.95 to 0.8888" in solver.message
    assert "more time" not in solver.message


def waves(m, least):
    """The sum is at most 2 cos(1), but no bound shows that."""
    m.x = pyo.Var()
    m.wanted = pyo.Constraint(expr=pyo.sin(m.x) + pyo.sin(m.x + 2) >= least)
    return m


def test_a_solve_that_its_time_limit_ends_names_a_repair_too(m, solve):
    solver = solve(waves(m, 1.5), effort=1e9, timelimit=4, parameters=ticking(1e-3)).solver
    assert "time limit" in solver.message and "'wanted': lower the limit from 1.5 to 1.08." in solver.message


def test_the_search_goes_on_from_a_point_that_the_look_for_a_repair_finds(m, solve, monkeypatch):
    run = Cycle.run
    monkeypatch.setattr(Cycle, "run", lambda self, *s: run(self, *s) if self._settings.effort < 1e9 else Refined(None))
    pyo.assert_optimal_termination(
        solve(waves(m, 1.08), effort=1e9, timelimit=4, parameters=ticking(1e-3, moves=(Scatter,)))
    )
    assert holds(m)


def test_one_value_fixed_too_many_is_reported_and_a_redundant_row_is_not(m, solve):
    m.f = pyo.Var(range(3), initialize={0: 1, 1: 2, 2: 3.5})
    m.mixer, m.again = (
        pyo.Constraint(expr=m.f[0] + m.f[1] == m.f[2]),
        pyo.Constraint(expr=2 * m.f[2] == 2 * (m.f[0] + m.f[1])),
    )
    m.f[0].fix(), m.f[1].fix()
    assert solve(m, load_solutions=False).solver.termination_condition == "optimal"
    m.again.deactivate(), m.f[2].fix(3.5)
    assert "over-specified by 1" in (report := str(diagnose(m))) and "'f[2]'" in report


def test_integers_and_disjunctions(m):
    m.n, m.x = pyo.Var(domain=pyo.Integers, bounds=(0, 9)), pyo.Var(bounds=(0, 20))
    m.choice = Disjunction(expr=[[m.x == 3 * m.n], [m.x == 5 * m.n]])
    m.least, m.most = pyo.Constraint(expr=m.x >= 7), pyo.Constraint(expr=m.x <= 8.5)
    found = diagnose(m, relax=[m.least, m.most])
    assert [changes(repair) for repair in found.repairs] == [[("most", 8.5, 9)], [("least", 7, 6)]]
    assert found.is_proven


def test_bounds_that_leave_the_objective_undefined_are_a_conflict(m):
    m.x, m.y = pyo.Var(bounds=(-3, -1)), pyo.Var(bounds=(0, 1))
    m.cost = pyo.Objective(expr=pyo.log(m.x) + m.y)
    assert [component.name for component in diagnose(m).conflict] == ["x", "cost"]


def test_a_point_at_which_rounding_hides_the_conflict_does_not_mend_the_model(m, solve):
    m.x = pyo.Var(bounds=(0, None))
    m.row, m.most = pyo.Constraint(expr=pyo.sqrt(m.x + 1) <= pyo.sqrt(m.x) - 1e-3), pyo.Objective(expr=-m.x)
    assert solve(m).solver.termination_condition == "infeasible"
    assert not diagnose(m, timelimit=3).is_feasible


def test_a_black_box_gives_a_repair_but_no_proof(m):
    m.x, m.f = pyo.Var(bounds=(0, 3)), pyo.ExternalFunction(lambda x: math.sin(x))
    m.wanted = pyo.Constraint(expr=m.f(m.x) >= 1.2)
    found = diagnose(m, effort=0.2)
    assert changes(found.repairs[0]) == [("wanted", 1.2, 1.0)] and not found.is_proven


@pytest.mark.parametrize("seed", [0, 1, 2, 3, 29])
def test_generated_repairs_work_as_they_are_printed(seed):
    assert answers.wrong_repairs(seed) == []


def test_the_domain_of_the_objective_takes_part_in_a_conflict(m):
    m.x = pyo.Var(bounds=(-9, 9))
    m.most, m.cost = pyo.Constraint(expr=m.x <= -2), pyo.Objective(expr=pyo.sqrt(m.x + 1))
    found = diagnose(m)
    assert ({part.name for part in found.conflict}, found.is_proven) == ({"most", "cost"}, True)
    assert list(map(str, found.repairs)) == ["'most': raise the limit from -2 to -1"]


def test_a_limit_follows_the_fixed_variable_that_it_is(m, solve):
    """Raising the capacity raises the demand as much, so that repairs nothing."""
    m.capacity, m.x = pyo.Var(initialize=5), pyo.Var()
    m.capacity.fix()
    m.window, m.need = pyo.Constraint(expr=(0, m.x, m.capacity)), pyo.Constraint(expr=m.x - m.capacity >= 2)
    repairs = diagnose(m).repairs
    assert sorted(map(str, repairs)) == ["'need': lower the limit from 2 to 0", "'window': raise the limit from 5 to 7"]
    repairs[0].apply()
    assert solve(m).solver.termination_condition == "optimal"


def test_either_of_two_limits_that_cross_can_give_way(m):
    m.most, m.x = pyo.Param(initialize=3, mutable=True), pyo.Var()
    m.window = pyo.Constraint(expr=pyo.inequality(5, m.x, m.most))
    printed = ["'window': lower the limit from 5 to 3", "'window': raise the limit from 3 to 5"]
    assert list(map(str, diagnose(m).repairs)) == printed


def test_a_value_that_has_no_room_is_printed_with_the_digits_that_it_needs(m):
    m.x = pyo.Var(initialize=1.0)
    m.x.fix()
    m.root = pyo.Constraint(expr=m.x**2 == 2)
    printed = str(diagnose(m, relax=[m.x]).repairs[0])
    assert float(printed.split()[-1]) == pytest.approx(math.sqrt(2), rel=1e-9)


def test_a_long_conflict_is_summed_up(m):
    m.level = pyo.Var(range(41))
    m.first, m.last = pyo.Constraint(expr=m.level[0] >= 1), pyo.Constraint(expr=m.level[40] <= 0)
    m.rises = pyo.Constraint(range(40), rule=lambda m, k: m.level[k + 1] >= m.level[k])
    assert str(diagnose(m, relax=[m.last])).endswith("'first', 'last', 40 of 'rises[*]'")


def test_the_counts_of_a_search_survive_its_second_attempt(m, solve, monkeypatch):
    """The first attempt is made to fail, and the look for a repair then finds a point."""
    run, searches = Cycle.run, []
    monkeypatch.setattr(Cycle, "run", lambda self, *s: run(self, *s) if self._settings.effort != 0.5 else Refined(None))
    search = Session.search
    monkeypatch.setattr(Session, "search", lambda *given: searches.append(search(*given)) or searches[-1])
    solver = solve(waves(m, 1.08), effort=0.5, parameters=Parameters(moves=(Scatter,))).solver
    assert holds(m) and not searches[0].points
    assert solver.evaluations == searches[0].evaluations + searches[-1].evaluations
    assert solver.moves["scatter"]["turns"] >= searches[0].reports[0].moves["scatter"].turns > 0

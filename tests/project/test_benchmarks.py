import pytest

from examples.benchmarks import library

MODEL = """from pyomo.environ import *
model = m = ConcreteModel()
m.x1 = Var(within=Reals, bounds=(0, 9), initialize=1)
m.i2 = Var(within=Integers, bounds=(0, 9))
m.obj = Objective(sense=maximize, expr=m.x1 * m.i2)
m.e1 = Constraint(expr=m.x1 + m.i2 <= 5)
"""


@pytest.mark.filterwarnings("ignore:.*fork")
def test_the_library_benchmark_tells_solved_from_close(tmp_path, capsys):
    for name in ("reached", "missed"):
        (tmp_path / f"{name}.py").write_text(MODEL)
    (tmp_path / "all.solu").write_text("=opt=  reached 6.0\n=bestdual= missed 7\n=best= missed 6.03\n=inf= other\n")
    library.main(
        [str(tmp_path), str(tmp_path / "all.solu"), "--solvers", "msimpsa:milp=False", "--seeds=1", "--own-end"]
    )
    assert "| msimpsa:milp=False | 1 | 2 | 2 | 0 |" in capsys.readouterr().out

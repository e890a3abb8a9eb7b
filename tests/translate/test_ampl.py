"""Functions in AMPL's shared libraries."""

import shutil
import subprocess

import pyomo.environ as pyo
import pytest

SOURCE = r"""
#include <stddef.h>
#include <string.h>
typedef struct Services {
    void *errors; void (*add)(const char *, void *, int, int, void *, struct Services *);
    long date; void *others[10]; void *(*scratch)(void *, size_t);
} Services;
typedef struct {
    int count, reals, *kinds; double *x; const char **words; double *slopes, *curvatures; char *held;
    void *own; Services *services; void *private[2]; const char *error; void *memory;
} Request;

static double viscosity(Request *r) {  /* it has no value below 2, and says so in memory that it asks for */
    if (r->x[0] < 2) { r->error = strcpy(r->services->scratch(r->memory, 20), "too cold"); return 0; }
    if (r->slopes) r->slopes[0] = 2 * (r->x[0] - 4);
    return *(double *) r->own + (r->x[0] - 4) * (r->x[0] - 4);
}
static double stages(Request *r) {
    if (r->slopes && !(r->held && r->held[0])) r->error = "'the count has no derivative";
    else if (r->slopes) r->slopes[1] = 2 * (r->x[1] - r->x[0]);
    return (r->x[1] - r->x[0]) * (r->x[1] - r->x[0]) + r->x[0];
}
static double table(Request *r) {
    if (r->slopes) r->error = "'no derivatives";
    return 1 + (r->x[0] - 3) * (r->x[0] - 3);
}
static double least = 7;
void funcadd_ASL(Services *s) {
    s->add("viscosity", viscosity, 0, 1, &least, s);
    s->add("stages", stages, 0, 2, 0, s);
    s->add("table", table, 0, 1, 0, s);
}
"""


@pytest.fixture(scope="module")
def library(tmp_path_factory):
    if not shutil.which("cc"):
        pytest.skip("needs a C compiler")
    path = tmp_path_factory.mktemp("ampl") / "properties.so"
    subprocess.run(["cc", "-shared", "-fPIC", "-xc", "-", "-o", path], input=SOURCE, text=True, check=True)
    return str(path)


def test_a_reported_error_is_a_failed_call(m, solve, library):
    m.t, m.f = pyo.Var(bounds=(0, 6), initialize=1), pyo.ExternalFunction(library=library, function="viscosity")
    m.cost = pyo.Objective(expr=m.f(m.t))
    solver = solve(m, max_evaluations=300).solver
    assert solver.objective == pytest.approx(7)
    assert "too cold" in solver.first_failure


def test_the_function_is_told_which_arguments_are_held(m, solve, library):
    m.n, m.x = pyo.Var(domain=pyo.Integers, bounds=(2, 4)), pyo.Var(bounds=(0, 9))
    m.f = pyo.ExternalFunction(library=library, function="stages")
    m.cost = pyo.Objective(expr=m.f(m.n, m.x) + m.f(2, m.x))
    solver = solve(m, max_evaluations=300).solver
    assert (solver.objective, solver.first_failure) == (pytest.approx(4), None)


def test_a_refused_derivative_is_found_by_differences(m, solve, library):
    m.x, m.f = pyo.Var(range(12), bounds=(0, 9)), pyo.ExternalFunction(library=library, function="table")
    m.cost = pyo.Objective(expr=sum(map(m.f, m.x.values())))
    assert solve(m, max_evaluations=300).solver.objective == pytest.approx(12)

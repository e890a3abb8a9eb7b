"""The ways in: both of Pyomo's factories, and the functions that take a model. None imports Numba until it is used."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any

from pyomo.contrib.solver.common.factory import SolverFactory

from pyomo_simpsa.options import Options, read_options
from pyomo_simpsa.plugin import startup
from pyomo_simpsa.plugin.ipopt_options import merged
from pyomo_simpsa.plugin.legacy import LegacyMSimpsa
from pyomo_simpsa.plugin.local import LegacyLocal, Local
from pyomo_simpsa.plugin.solver import MSimpsa
from pyomo_simpsa.tools.comparison import Comparison
from pyomo_simpsa.validation import convert, whole

if TYPE_CHECKING:
    from pyomo_simpsa.tools.diagnosis.diagnosis import Diagnosis
    from pyomo_simpsa.tools.slopes import Sensitivity
    from pyomo_simpsa.tools.studies.tables import Front, Sweep

for _name in ("simpsa", "msimpsa"):  # the class keeps the last name
    SolverFactory.register(_name, doc="M-SIMPSA: simplex and simulated annealing for MINLP")(MSimpsa, LegacyMSimpsa)


SolverFactory.register("msimpsa.local", doc="The nearest local optimum or root")(Local, LegacyLocal)


class _Text(str):
    """Shows as it prints, at a prompt or in a notebook."""

    __repr__ = str.__str__


def explain(model: Any) -> str:
    """Describe what presolve does: degrees of freedom, computed variables, recycle blocks and assumed bounds."""
    startup.load()
    from pyomo_simpsa.tools.explaining import describe

    return _Text(describe(model))


def compare(
    build_model: Callable[[], Any],
    solvers: Iterable[str | tuple[str, Mapping[str, Any]]] = ("msimpsa",),
    seeds: int | Iterable[int] = 3,
    timelimit: float | None = None,
) -> Comparison:
    """Solve fresh copies of a model with each solver, given by its Pyomo name or as (name, options).

    This solver runs once for each seed, and any other once. Every point is checked on the model, to 1e-6.
    """
    startup.load()
    from pyomo_simpsa.plugin.comparing import run_all

    return run_all(build_model, solvers, seeds, timelimit)


def diagnose(model: Any, relax: Iterable[Any] | None = None, timelimit: float | None = 60, **options: Any) -> Diagnosis:
    """Find why a model has no feasible point, and the smallest changes that would give it one.

    The model is left as it was. Specifications change first: inequalities, bounds and fixed values. `relax` lists the
    only components that may change. Other keywords are options of `solve`, such as `seed` and `effort`.
    """
    startup.load()
    from pyomo_simpsa.tools.diagnosis import diagnosis

    return diagnosis.diagnose(model, relax, *_read(options, timelimit))


def sensitivity(model: Any, parameters: Iterable[Any], outputs: Iterable[Any] = ()) -> Sensitivity:
    """Give the derivatives of the objective and of each output by each parameter, at the model's present solution.

    A parameter is a mutable Param or a fixed variable. Discrete variables keep their values, and the others move so as
    to stay optimal. The model is left as it was. `ModelError` is raised if its values are no local optimum.
    """
    startup.load()
    from pyomo_simpsa.tools import sensitivity as slopes

    return slopes.sensitivity(model, parameters, outputs)


def sweep(
    model: Any, grid: Iterable[Any], outputs: Iterable[Any] = (), timelimit: float | None = None, **options: Any
) -> Sweep:
    """Solve the model at every point of a grid, such as `[(model.price, [1, 2, 3]), (model.purity, [0.9, 0.99])]`.

    Each parameter is a mutable Param or a fixed variable. A pair such as `((model.a, model.b), [(1, 2), (3, 4)])` moves
    several together. `outputs` are variables or expressions to report. The model is left as it was. `timelimit` is for
    the whole sweep, and other keywords are options of `solve`.
    """
    startup.load()
    from pyomo_simpsa.tools.studies import grid as grids

    return grids.sweep(model, grid, outputs, *_read(options, timelimit))


def pareto(
    model: Any,
    objectives: Iterable[Any],
    points: int = 20,
    outputs: Iterable[Any] = (),
    timelimit: float | None = None,
    **options: Any,
) -> Front:
    """Find this many evenly spread points at which no objective can gain unless another loses, with both ends.

    The objectives may be inactive, and of either sense. A front may have fewer points, if its designs are few. The
    other arguments are those of `sweep`.
    """
    startup.load()
    from pyomo_simpsa.tools.studies import front

    return front.pareto(model, objectives, convert("points", whole(2), points), outputs, *_read(options, timelimit))


def _read(options: Mapping[str, Any], timelimit: float | None) -> tuple[Options, float | None]:
    settings, limit = merged(options, {"timelimit": timelimit})
    return read_options(settings), limit

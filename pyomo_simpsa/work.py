"""The model of work: what each step of a search costs, in nominal nanoseconds.

Effort is counted in these and never by the clock, so that a seed repeats. Each number was fitted by eye to timings of
that step over MINLPLib models of 5 to 3,000 variables, on one core of an AMD EPYC. To fit them again, run
`python -m examples.benchmarks.work_model`, and multiply each step's numbers by the ratio that it prints.
"""

from __future__ import annotations

# The interpreter, for one run of a tape
PER_NODE, PER_TERM, PER_TRANSCENDENTAL, PER_ROW = 2.5, 0.8, 14.0, 1.5
PER_EVALUATION = 60.0  # ranking a point and keeping the best
PER_VERTEX = 16.0  # a move of the simplex
PER_NEWTON_RUN, PER_NEWTON_NODE = 20.0, 5.0  # one run of a recycle block
FEASIBILITY_TEST = 6.0  # runs of the tape
PER_REPAIRED_TERM = 15.0  # by the repair of a design

# The annealer: a trial, a variable's use in a form, an update of a slope, and a cell that a change reaches
PER_TRIAL, PER_USE, PER_LINK, PER_CELL = 35.0, 7.0, 1.5, 20.0
# The annealer of flows: finding a path, and a unit's node and term
PER_PATH, PER_UNIT_NODE, PER_UNIT_TERM = 300.0, 9.0, 1.5

# The dual simplex method of the branch and bound
TREE = 3e5  # setting one up
PER_PIVOT = 200.0
PER_DENSE_ENTRY = 0.2
PER_SPARSE_ENTRY = 1.0

BLACK_BOX_CALL = 3e5  # not fitted: its true cost would make the search depend on the clock
POLL_INTERVAL = 2e6  # not fitted: how often kernels look at the clock

# Python's share of a step
MOVE = 5e4  # choosing a move and drawing its start; also judging one point
KERNEL_SEARCH = 1e5  # setting up a compiled search
LOCAL_SOLVE = 1.5e5  # setting up a subproblem
LIBRARY_SOLVE = 3e5  # and handing it to POUNCE or SciPy


def typical_evaluation(tape: float, calls: int) -> float:
    """With the method's own share, for sizing the effort of a compiled search."""
    return 100 + tape + BLACK_BOX_CALL * calls


def network(tape: float) -> float:
    """Laying a problem out for the annealer."""
    return 2e6 + 1500 * tape


def repair(terms: int) -> float:
    return 3e4 + PER_REPAIRED_TERM * terms


def propagation(passes: int, tape: float) -> float:
    return 3e4 + 12 * passes * tape


def pruning(tape: float) -> float:
    return 3e5 + 25 * tape


def laying_out(whole: float, part: float) -> float:
    """A local solve on a part of a tape."""
    return 1e6 + 10 * whole + 200 * part


def finding_switches(rows: int) -> float:
    return 3e5 + 1e4 * rows


def projection_step(tape: float) -> float:
    return 3e5 + 100 * tape


def block_ordering(entries: int) -> float:
    return 1e6 + 3e3 * entries


def newton_step(tape: float, unknowns: int) -> float:
    return 8e4 + 8 * tape + 3e3 * unknowns


def relaxation(tape: float, entries: int) -> float:
    """Building a relaxation, or one round of cuts."""
    return 5e5 + 60 * tape + 150 * entries


def lifting(terms: int) -> float:
    return 5e5 + 5e3 * terms


def slsqp_iteration(tape: float, variables: int, rows: int) -> float:
    return _callbacks(tape) + (variables + rows) * variables**2


def interior_point_iteration(tape: float, variables: int, rows: int) -> float:
    return _callbacks(tape) + (1e5 + 3e3 * (variables + rows))


def library_factorisation(multiplications: float) -> float:
    """What dense factors add to an iteration of POUNCE. The multiplications are those of the barrier method."""
    return 8 * multiplications


def barrier(
    tape: float, products: int, slots: int, multiplications: float, iterations: int, factorisations: int
) -> float:
    # The long columns of a dense factor are eliminated in blocks, at a third of the price.
    factorisation = 20 * slots + 0.4 * multiplications + 0.8 * min(multiplications, 30 * slots)
    return iterations * (1e3 + 7 * tape + 3 * products + 60 * slots) + factorisations * factorisation


def _callbacks(tape: float) -> float:
    return 1.6e5 + 6 * tape


def linear_program(size: float, is_warm: bool, iterations: int) -> float:
    """`size` counts the columns and rows that are in use, and a fifth of the entries."""
    return (
        4e5 + 400 * size + iterations * (1e3 + 9 * size)
        if is_warm
        else 1.5e6 + 1250 * size + iterations * (3e4 + 2 * size)
    )


def milp(size: float, iterations: int, checks: int) -> float:
    """`checks` counts how often HiGHS asks whether to stop: once a round of cuts, and a few times a node."""
    cuts = 0.08 * size**2 * min(checks, 50)
    return 1.4e6 + 2800 * size + iterations * (8e4 + 3.4 * size) + 200 * size * checks + cuts


def milp_root(size: float) -> float:
    """What to expect before the first branching."""
    return 8 * size**2


def milp_so_far(size: float, checks: int) -> float:
    """Rougher, since HiGHS does not tell its iterations until the end."""
    return 7e5 + 7000 * size + checks * (3e5 + 500 * size)


def cut_round(entries: int, dense_entries: int) -> float:
    """Gomory's cuts, and laying the program out again."""
    return 3e5 + 60 * entries + 30 * dense_entries


def presolving(size: float) -> float:
    """Handing a MILP to HiGHS, and its presolve."""
    return 1e6 + 5500 * size

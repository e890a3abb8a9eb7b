"""The other published methods, beside the figures of their papers."""

import math
from functools import partial
from statistics import mean

from examples import phase_stability
from examples import published_problems as problems
from examples.benchmarks._common import arguments, percent, print_header, print_row, run
from examples.published_problems import PROBLEMS

# By problem: the gap that counts as success, and the paper's (success %, evaluations) for each of the three methods.
# For functions 7 and 8 the paper plots success and gives few figures; None marks those that it does not give.
SIMPSA_PAPER = {
    "Rosenbrock 2": (1e-3, (100, 12_500), (100, 5007), (100, 352)),
    "Rosenbrock 4": (1e-3, (96, 23_616), (82, 3191), (78, 959)),
    "Colville": (1e-3, (100, 27_483), (100, 3591), (100, 1102)),
    "Dixon": (1e-3, (97, 73_115), (91, 9792), (92, 9509)),
    "Meyer-Roth": (1.0, (92, 19_162), (99, 4426), (98, 2569)),
    "triple exponential": (1e-3, (1, 12_913), (99, 6124), (100, 3094)),
    "four maxima": (1e-3, (100, 31_950), (95, 16_702), (0, 511)),
    "fuel allocation": (1e-3, (None, 44_413), (None, 23_839), (None, 845)),
    "extraction 1": (2e-3, (86, 59_842), (65, 23_970), (34, 954)),
    "extraction 2": (1e-2, (100, 46_734), (100, 23_214), (None, 1546)),
}
LUUS_JAAKOLA = {  # the printed optimum, and half a unit of its last digit
    "fuel allocation": (3.05, 5e-3),
    "Rosen-Suzuki": (-44.0, 5e-5),
    "equilibrium": (-47.7611, 5e-5),
    "alkylation": (1162.0, 5e-2),
    "dryer": (172.49, 5e-3),
    "Williams-Otto": (121.534, 5e-4),
}
MULTILOCAL_EVALUATIONS = {  # under the l1/2, l2-exponential and hyperbolic penalties
    "g04": (156_154, 62_337, 18_352),
    "g06": (27_550, 6472, 15_766),
    "g08": (79_771, 67_753, 8624),
    "g09": (309_719, 183_806, 117_638),
    "g12": (202_219, 302_134, 313_211),
    "g18": (945_000, 845_375, 339_213),
}


def measure(build, optimum, seeds, tolerance=1e-4, **options):
    runs = [run(build(), optimum, tolerance, seed=seed, **options) for seed in range(seeds)]
    return f"{percent(r.solved for r in runs)}% in {mean(r.evaluations for r in runs):,.0f}"


def simpsa(seeds):
    print_header("Function", "`simpsa`", "Paper", "`ne-simpsa`", "Paper", "`nelder-mead`", "Paper")
    for name, (tolerance, *published) in SIMPSA_PAPER.items():
        cells = []
        for method, (success, evaluations) in zip(("simpsa", "ne-simpsa", "nelder-mead"), published, strict=True):
            theirs = f"{evaluations:,}" if success is None else f"{success}% in {evaluations:,}"
            cells += [measure(*PROBLEMS[name], seeds, tolerance, method=method), theirs]
        print_row(name, *cells)


def luus_jaakola(seeds):
    passes = {"passes": 10, "iterations": 201, "points": 25}
    long_run = {"passes": 100, "iterations": 201, "points": 25, "contraction": 0.98, "region": 0.2}
    print_header("Problem", "Printed", "Form", "Best", "Median", "To the printed digits")
    cases = [(name, *LUUS_JAAKOLA[name], form) for name in LUUS_JAAKOLA for form in ({}, {"passes": 10})]
    for name, printed, slack, form in [
        *cases,
        ("alkylation", 1162.027, 5e-4, passes),
        ("hundred stages", 258.34, 5e-3, long_run),
    ]:
        build, tolerance = PROBLEMS[name][0], slack / abs(printed)
        runs = [
            run(build(), printed, tolerance, method="luus-jaakola", method_options=form, seed=s) for s in range(seeds)
        ]
        sense = runs[0].results.problem.sense
        values = sorted(sense * r.results.solver.objective if r.feasible else math.inf for r in runs)
        label = f"{form.get('passes', 1)} x {form.get('points', 100)}"
        print_row(
            name,
            printed,
            label,
            f"{sense * values[0]:.7g}",
            f"{sense * values[seeds // 2]:.7g}",
            f"{percent(r.solved for r in runs)}%",
        )


def ssa(seeds):
    cold = {"first_temperature": 1e-3, "last_temperature": 1e-5}  # equation 22
    cases = [("regression", *PROBLEMS["regression"], 2e-6, cold, 100, 100)]
    cases += [(f"Rosenbrock {n}", partial(problems.rosenbrock, n), 0, 1e-4, {}, 100, 100) for n in (2, 5, 10)]
    table_3 = {2: 100, 3: 100, 4: 100, 5: 95, 6: 90}
    cases += [
        (f"damped waves {n}", partial(problems.damped_waves, n), 0, 1e-2, {}, theirs, 100)
        for n, theirs in table_3.items()
    ]
    print_header("Problem", "`ssa`", "Paper", "`pssa`", "Paper")
    for name, build, optimum, tolerance, settings, *published in cases:
        target = optimum + tolerance * 1e-2  # ends a successful run early; the limit allows one run and no more
        cells = []
        for method, groups, theirs in zip(("ssa", "pssa"), (1, 10), published, strict=True):
            options = {
                "method": method,
                "method_options": settings,
                "target": target,
                "max_evaluations": 459_000 * groups,
            }
            cells += [measure(build, optimum, seeds, tolerance, **options), f"{theirs}%"]
        print_row(name, *cells)


def finds_all(model, values, **options):
    results = run(model, 0, pool_size=20, load_solutions=False, **options).results
    found = [next(iter(solution.objective.values()))["Value"] for solution in results.solution]
    return all(
        sum(math.isclose(v, wanted, rel_tol=1e-3, abs_tol=1e-9) for v in found) >= values.count(wanted)
        for wanted in values
    )


def all_minima(seeds):
    cases = [("Branin, 3", problems.branin, [0.397887] * 3), ("example 2, 12", problems.twelve_optima, [0] * 12)]
    cases += [("constrained camelback, 3", problems.camelback, [-1.0316, -1.0316, -0.21546])]
    cases += [
        (f"NRTL {feed}, 2", partial(phase_stability.build, mix, feed), list(v))
        for mix, feed, v in phase_stability.CASES
    ]
    variants = [{"method": "stretched-sa"}, {"method": "multilocal-bb"}, {}]
    print_header("Problem, minima", "`stretched-sa`", "`multilocal-bb`", "Default method")
    for name, build, values in cases:
        print_row(
            name,
            *(f"{sum(finds_all(build(), values, seed=s, **o) for s in range(seeds))} of {seeds}" for o in variants),
        )


def multilocal(seeds):
    print_header("Problem", "`stretched-sa`", "Paper's evaluations")
    for n, theirs in {2: 1067, 4: 3159, 6: 10_900, 8: 36_326, 10: 58_838}.items():
        print_row(
            f"{n}-dT", measure(partial(problems.n_dt, n), -39.16617 * n, seeds, method="stretched-sa"), f"{theirs:,}"
        )
    longer = {
        "method": "stretched-sa",
        "method_options": {"most_evaluations": 1_000_000},
        "target": -121.59,
        "max_evaluations": 10**6,
    }
    print_row("sines 100", measure(partial(problems.sines, 100), -121.598, seeds, **longer), "383,038")
    print_header("Problem", "`l1/2`", "Paper", "`l2-exponential`", "Paper", "`hyperbolic`", "Paper")
    for name, published in MULTILOCAL_EVALUATIONS.items():
        cells = []
        for penalty, theirs in zip(("l1/2", "l2-exponential", "hyperbolic"), published, strict=True):
            cells += [measure(*PROBLEMS[name], seeds, method="stretched-sa", penalty=penalty), f"{theirs:,}"]
        print_row(name, *cells)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (simpsa, luus_jaakola, ssa, all_minima, multilocal)}
    given = arguments(__doc__, 30, list(parts))
    for chosen in given.only:
        parts[chosen](given.seeds)

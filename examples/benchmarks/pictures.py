"""Draw the manual's pictures of the published algorithm on the batch plant."""

import pyomo_simpsa
from examples import batch_plant
from examples.benchmarks._common import arguments, run

if __name__ == "__main__":
    seeds = arguments(__doc__, 30).seeds
    results = [run(batch_plant.build(), 0, preset="paper", seed=seed).results for seed in range(seeds)]
    pyomo_simpsa.plot_seeds(results).savefig("docs/images/seeds.png", dpi=110)
    small = run(batch_plant.build(batch_plant.SMALL), 0, preset="paper").results
    pyomo_simpsa.plot_history(small).savefig("docs/images/history.png", dpi=110)

"""How near the batch size that a short search picks is to the best one in long runs.

Long runs cover a grid that goes further down than the search's. Their ESS is that of the slowest
monitored quantity. A shortfall is the best size's effective draws a second over the chosen one's.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from experiments.common import make_parser, report, timed
from experiments.lasso import simulate
from torchsmc import LatentModel
from torchsmc.core.reading import read_in_order
from torchsmc.data.batch import merge
from torchsmc.gibbs.chains import Chains
from torchsmc.gibbs.run import Run
from torchsmc.models import BayesianLasso, MarkovMixture
from torchsmc.results import diagnostics

NUM_CHAINS = 4
BURN_IN = 200


def make_cases(seed: int) -> dict[str, tuple[LatentModel, Any]]:
    random = np.random.default_rng(seed)
    wide = random.standard_normal((2000, 50))
    labels = wide[:, :5].sum(1) / 3 + random.standard_normal(len(wide)) > 0
    matrices = random.dirichlet(np.full(4, 2.0), (2, 4)).cumsum(-1)
    components, states = random.random(5000) < 0.3, np.zeros((5000, 12), int)
    for step in range(1, states.shape[1]):
        bounds = matrices[components.astype(int), states[:, step - 1], :-1]
        states[:, step] = (random.random((len(states), 1)) > bounds).sum(1)
    return {
        "probit lasso, 1,200 × 4": (BayesianLasso(4), simulate(1200, seed)),
        "probit lasso, 12,000 × 4": (BayesianLasso(4), simulate(12_000, seed)),
        "probit lasso, 2,000 × 50": (BayesianLasso(50), (wide, labels)),
        "Markov mixture, 5,000 sequences": (MarkovMixture(4, 2), states),
    }


def start(model: LatentModel, data: Any, num_chains: int, seed: int) -> Chains:
    batches, compiled = merge(read_in_order(data, model)), model.device.type == "cpu"
    return Chains(model, batches, num_chains, seed, collapsed=False, compiled=compiled)


def long_rate(chains: Chains, size: int, seconds: float) -> float:
    """Effective draws a second."""
    thin = -(-chains.iterations_per_sweep(size) // 16)
    count = int(20 * seconds / timed(chains.advance, 20, size, thin)[1])
    draws, spent = timed(chains.advance, max(count, 16), size, thin)
    monitored = chains.monitored(draws)
    times = {name: diagnostics.autocorrelation_time(v) for name, v in monitored.items()}
    return chains.num_chains * max(count, 16) / diagnostics.largest(times)[1] / spent


def chosen_size(model: LatentModel, data: Any, costs: str, seed: int) -> float:
    """What a fit with default arguments picks."""
    chains, run = start(model, data, 3, seed), Run("auto", costs, BURN_IN, None)
    while not run.choice:
        run.step(chains, num_draws=1000, max_bytes=2**28)
    return run.choice["batch_size"]


def main(argv: Sequence[str] | None = None) -> None:
    parser = make_parser(__doc__, "benchmarks", 10, "searches with each kind of cost")
    parser.add_argument("--seconds", type=float, default=3.0, help="for each long run")
    args = parser.parse_args(argv)
    rows = []
    for name, (model, data) in make_cases(args.seed).items():
        chains = start(model.to(args.device), data, NUM_CHAINS, args.seed)
        chains.advance(1, chains.num_rows, BURN_IN)
        sizes = [-(-chains.num_rows // 4**power) for power in range(5)]
        rates = {size: long_rate(chains, size, args.seconds) for size in sizes}
        best = max(rates, key=rates.__getitem__)
        print(name, {size: round(rate) for size, rate in rates.items()})
        row = [name, best, rates[best] / rates[sizes[0]]]
        for costs in ("measured", "counted"):
            seeds = range(args.seed + 1, args.seed + 1 + args.size)
            shortfalls = [rates[best] / rates[chosen_size(model, data, costs, s)] for s in seeds]
            row.append(f"{np.median(shortfalls):.2f}, {max(shortfalls):.2f}")
        rows.append(row)
    header = ["case", "best m", "its gain over a full scan"]
    header += [f"median and worst shortfall, {costs} costs" for costs in ("measured", "counted")]
    report(args.out / "batch_size.md", header, rows)


if __name__ == "__main__":
    main()

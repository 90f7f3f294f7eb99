"""Simulation-based calibration (Talts et al., 2018) of every model and exact method.

If parameters come from the prior and rows from the model, the truth's rank among the posterior
draws is uniform. A second fit with another seed tests the reported Monte Carlo errors.
"""

import warnings
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy import stats
from torch.utils.tensorboard import SummaryWriter

import torchsmc
from experiments import calibration_cases, series, state_spaces
from experiments.calibration_cases import Case, OwnMixture, by_mean, entries
from experiments.calibration_families import FAMILY_CASES
from experiments.calibration_scales import SCALE_CASES
from experiments.common import make_parser, new_figure, report, save_figure
from torchsmc.core import evaluation
from torchsmc.core.labels import Exchangeable
from torchsmc.core.reading import read_in_order
from torchsmc.rejuvenators import (
    AdaptiveBatchGibbs,
    KernelShrinkage,
    MetropolisHastings,
    Rejuvenator,
)

CASES = calibration_cases.CASES | series.CASES | state_spaces.CASES
NUM_DRAWS = 300
FALSE_ALARM_RATE = 0.001  # for each row and test, so about 10% over the whole table
Method = Callable[[torchsmc.Model, Any, int], torchsmc.Posterior]


class ForgetsItsProposal(Rejuvenator):
    """Broken on purpose: an independence sampler that leaves q out of the acceptance ratio."""

    def move(self, cloud, target, generator):
        positions = cloud.positions
        proposed = torch.distributions.MultivariateNormal(cloud.mean, cloud.covariance).sample(
            [len(cloud)]
        )
        log_ratio = target.log_prob(proposed) - cloud.log_density
        return proposed.where((torch.rand_like(log_ratio).log() < log_ratio)[:, None], positions)


def by_filter(model: torchsmc.Model, data: Any, seed: int, **options: Any) -> torchsmc.Posterior:
    pf = torchsmc.ParticleFilter(model, NUM_DRAWS, seed=seed, progress=False, **options)
    posterior = pf.fit(data)
    return posterior if posterior.exact else pf.verify(data)


def by_updates(model: torchsmc.Model, data: Any, seed: int) -> torchsmc.Posterior:
    pf = torchsmc.ParticleFilter(model, NUM_DRAWS, seed=seed, progress=False)
    for row in zip(*(part[:, None] for part in data), strict=True):
        posterior = pf.update(row)
    return posterior


def by_gibbs(model: Any, data: Any, seed: int, **options: Any) -> torchsmc.Posterior:
    sampler = torchsmc.GibbsSampler(model, seed=seed, progress=False, **options)
    return sampler.fit(data, num_draws=NUM_DRAWS, burn_in=50).joint


METHODS: dict[str, Method] = {
    "default": by_filter,
    "row by row": by_updates,
    "textbook": partial(by_filter, surrogate=False),
    "within Gibbs": partial(by_filter, rejuvenator=MetropolisHastings("within_gibbs")),
    "shrinkage, verified": partial(by_filter, rejuvenator=KernelShrinkage(), start_rows=20),
    "Gibbs move": partial(by_filter, rejuvenator=AdaptiveBatchGibbs()),
    "Gibbs move, m = 5": partial(by_filter, rejuvenator=AdaptiveBatchGibbs(5)),
    "GibbsSampler": by_gibbs,
    "GibbsSampler, m = 5": partial(by_gibbs, batch_size=5),
    "GibbsSampler, 8 chains": partial(by_gibbs, num_chains=8),
    "until mixed": lambda model, data, seed: (
        torchsmc.GibbsSampler(model, seed=seed, progress=False).fit(data).joint
    ),
    "broken move": partial(by_filter, rejuvenator=ForgetsItsProposal()),
}
IN_FILTER = ("default", "Gibbs move")
IN_CHAINS = ("GibbsSampler", "GibbsSampler, m = 5")
PLAN = {
    "logistic": ("default",),
    "logistic, 30 rows": ("textbook", "shrinkage, verified", "broken move"),
    "probit": ("default",),
    "Poisson": ("default",),
    "linear": ("default",),
    "binomial": ("default",),
    "negative binomial": ("default",),
    "gamma": ("default",),
    "Student-t": ("default",),
    "Weibull": ("default",),
    "ordinal": ("default",),
    "multinomial": ("default",),
    "logistic, wide": ("default",),
    "logistic, rare events": ("default",),
    "logistic, sampled": ("default",),
    "user's logistic, sampled": ("default",),
    "user's curve": ("default",),
    "user's hierarchy": ("default",),
    "user's mixture": ("default",),
    "crossed groups": ("until mixed",),
    "nested groups": ("GibbsSampler, 8 chains",),
    "groups as rows": ("default",),
    "sparse logistic": ("default",),
    "sparse hierarchy": ("within Gibbs",),
    "linear lasso": (*IN_FILTER, "GibbsSampler"),
    "probit lasso": ("default", "Gibbs move, m = 5", *IN_CHAINS),
    "Markov mixture": (*IN_FILTER, *IN_CHAINS),
    "latent classes": (*IN_FILTER, *IN_CHAINS),
    "infinite classes": IN_CHAINS,
    "Gaussian mixture": (*IN_FILTER, *IN_CHAINS),
    "Dirichlet process": IN_CHAINS,
    "LDA": IN_CHAINS,
    "hidden Markov, 1,500 rows": ("default",),
    "trend, 60 rows": ("row by row",),
    "trend, 5,000 rows": ("default",),
    "GARCH, 1,500 rows": ("default",),
    "volatility, 150 rows": ("default",),
    "hidden counts, 25 rows": ("row by row",),
}
FULL_PLAN = PLAN | {
    name: ("GibbsSampler, 8 chains" if "groups" in name else "default",) for name in FAMILY_CASES
}
FULL_PLAN |= dict.fromkeys(SCALE_CASES, ("default",))


@dataclass
class Outcome:
    #: `[replications, quantities]`, uniform on [0, 1] if all is well.
    ranks: np.ndarray
    #: For each repeated fit, the mean square of differences over their reported errors.
    squared_scores: np.ndarray
    num_warned: int
    #: Runs in which a sample of the rows stood for the full pass.
    num_sampled: int

    @property
    def coverage(self) -> np.ndarray:
        return (np.abs(self.ranks - 0.5) < 0.45).mean(0)

    def p_values(self) -> tuple[float, float]:
        """For coverage and for uniformity: the least over the quantities, times their number."""
        count, size = self.ranks.shape
        covered = min(stats.binomtest(round(c * count), count, 0.9).pvalue for c in self.coverage)
        uniform = min(stats.kstest(column, "uniform").pvalue for column in self.ranks.T)
        return min(1.0, size * covered), min(1.0, size * uniform)

    def row(self) -> list[Any]:
        squares, p_values = self.squared_scores, self.p_values()
        ratio = np.sqrt(squares.mean())
        error = squares.std() / np.sqrt(len(squares)) / (2 * ratio)
        return [
            len(self.ranks),
            f"{self.coverage.mean():.1%}",
            *(f"{p:.2g}" for p in p_values),
            f"{ratio:.2f} ± {error:.2f}",
            self.num_warned,
            self.num_sampled,
            "pass"
            if min(*p_values, 2 * stats.norm.sf(abs(ratio - 1) / error)) > FALSE_ALARM_RATE
            else "FAIL",
        ]


def rank_truth(
    case: Case, posterior: torchsmc.Posterior, truth: dict, data: Any, random: np.random.Generator
) -> np.ndarray:
    model = posterior.model
    truth = {k: torch.tensor(np.array([v], float), device=model.device) for k, v in truth.items()}
    both = {k: torch.cat([v, posterior.draws[k].double()]) for k, v in truth.items()}
    values = case.quantities(both)
    if truth.keys() == model.priors.keys() and not isinstance(model, torchsmc.models.LDA):
        # A posterior that ignored the rows would pass on the parameters alone.
        fits = sum(
            evaluation.log_likelihood(model, both, batch) for batch in read_in_order(data, model)
        )
        values = torch.column_stack([values, fits])
    weights, own = posterior.log_weights.exp(), 1 / len(posterior.log_weights)
    below, tied = (
        weights @ side.double() for side in (values[1:] < values[0], values[1:] == values[0])
    )
    return (below.cpu().numpy() + random.random(len(tied)) * (tied.cpu().numpy() + own)) / (1 + own)


def means_and_errors(posterior: torchsmc.Posterior) -> tuple[torch.Tensor, torch.Tensor]:
    if isinstance(posterior.model, OwnMixture):
        posterior = posterior.map(lambda theta: {"sorted": by_mean(theta)})
    if isinstance(posterior.model, torchsmc.models.HiddenMarkov):
        posterior = posterior.map(lambda theta: {"sorted": series.by_intercept(theta)})
    mean, mcse = posterior.mean, posterior.mcse
    if "num_left_out" in mean:
        return mean["num_occupied"], mcse["num_occupied"]
    if isinstance(posterior.model, Exchangeable):  # two runs need not share their labels
        name = "weights" if "weights" in mean else "topic_sizes"
        return mean[name].max(), mcse[name][mean[name].argmax()]
    return tuple(entries({k: v[None] for k, v in part.items()}) for part in (mean, mcse))


def calibrate(name: str, method: str, count: int, seed: int, device: torch.device) -> Outcome:
    case, fit = (CASES | FAMILY_CASES | SCALE_CASES)[name], METHODS[method]
    random = np.random.default_rng([seed, zlib.crc32(f"{name} {method}".encode())])
    ranks, squared_scores, num_warned, num_sampled = [], [], 0, 0
    for replication in range(count):
        truth, data = case.simulate(random)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", torchsmc.InferenceWarning)
            posterior = fit(case.model().to(device), data, int(random.integers(2**31)))
            num_warned += bool(caught)
            num_sampled += bool(posterior.info.get("sample_rows"))
            if replication % 3 == 0:
                again = fit(case.model().to(device), data, int(random.integers(2**31)))
                (first, error), (second, other) = map(means_and_errors, (posterior, again))
                squared_scores.append(float(((first - second) ** 2 / (error**2 + other**2)).mean()))
        ranks.append(rank_truth(case, posterior, truth, data, random))
    return Outcome(np.array(ranks), np.array(squared_scores), num_warned, num_sampled)


def main(argv: Sequence[str] | None = None) -> None:
    parser = make_parser(__doc__, "calibration", 200, "replications")
    parser.add_argument("--models", nargs="+", choices=FULL_PLAN, default=list(FULL_PLAN))
    args = parser.parse_args(argv)
    pairs = [(name, method) for name in args.models for method in FULL_PLAN[name]]
    figure, axes = new_figure(-(-len(pairs) // 6), 6)
    lines = []
    with SummaryWriter(args.out) as writer:
        for (name, method), axis in zip(pairs, axes.flat, strict=False):
            outcome = calibrate(name, method, args.size, args.seed, args.device)
            lines.append([name, method, *outcome.row()])
            print(*lines[-1], sep=" | ", flush=True)
            edges = np.linspace(0, 1, 11)
            writer.add_histogram(f"ranks/{name}/{method}", outcome.ranks, bins=edges)
            axis.hist(outcome.ranks.ravel(), edges, density=True)
            axis.set_title(f"{name}\n{method}", fontsize=9)
    for axis in axes.flat[len(pairs) :]:
        axis.remove()
    save_figure(figure, args.out / "ranks.png")
    header = ["Model", "Method", "Runs", "90% coverage", "p, coverage", "p, ranks"]
    report(args.out / "table.md", [*header, "Spread / mcse", "Warned", "Sampled", "Result"], lines)


if __name__ == "__main__":
    main()

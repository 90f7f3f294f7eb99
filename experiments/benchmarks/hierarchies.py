"""What the default fit costs on hierarchical models as users write them, and whether it is right.

Each answer is exact, by a closed form or a grid over two scales, except that of the latent classes,
which comes from a long run of the Gibbs sampler.
"""

import json
import math
import time
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.distributions import (
    Categorical,
    Dirichlet,
    HalfNormal,
    LogNormal,
    MultivariateNormal,
    Normal,
)

import torchsmc
from experiments.common import add_data_flag, make_parser, report, timed
from torchsmc.core.model import Theta
from torchsmc.models import LatentClassMixture


class Case(NamedTuple):
    model: torchsmc.Model
    rows: Any
    #: The quantities that are compared, `[draws, quantities]`.
    quantities: Callable[[Theta], Tensor]
    mean: Tensor
    sd: Tensor
    log_evidence: float


def moments(values: Tensor, log_weights: Tensor) -> tuple[Tensor, Tensor]:
    weights = log_weights.softmax(0)
    mean = weights @ values
    return mean, (weights @ (values - mean).square()).sqrt()


class NonCentredRadon(torchsmc.Model):
    """y ~ N(alpha[county] + beta floor, sigma_y), with alpha = mu + sigma_alpha z."""

    def __init__(self, num_counties: int) -> None:
        top = {"sigma_alpha": HalfNormal(1.0), "sigma_y": HalfNormal(1.0)}
        top |= {"mu": Normal(0.0, 10.0), "beta": Normal(0.0, 10.0)}
        super().__init__({**top, "effects": Normal(torch.zeros(num_counties), 1.0)})
        self.top = list(top)

    def alpha(self, theta: Theta) -> Tensor:
        return theta["mu"][:, None] + theta["sigma_alpha"][:, None] * theta["effects"]

    def log_prob(self, theta: Theta, batch: Any) -> Tensor:
        county, floor, y = batch
        mean = self.alpha(theta)[:, county] + theta["beta"][:, None] * floor
        return Normal(mean, theta["sigma_y"][:, None]).log_prob(y)

    def quantities(self, theta: Theta) -> Tensor:
        return torch.column_stack([*(theta[name] for name in self.top), self.alpha(theta)])


class CentredRadon(NonCentredRadon):
    """The same, with alpha ~ N(mu, sigma_alpha) as the parameter."""

    def alpha(self, theta: Theta) -> Tensor:
        return theta["effects"]

    def log_prior(self, theta: Theta) -> Tensor:
        effects = Normal(theta["mu"][:, None], theta["sigma_alpha"][:, None])
        top = sum(self.priors[name].log_prob(theta[name]) for name in self.top)
        return top + effects.log_prob(theta["effects"]).sum(1)

    def sample_prior(self, num_particles: int) -> Theta:
        theta = super().sample_prior(num_particles)
        return theta | {"effects": super().alpha(theta)}


def radon(kind: type[NonCentredRadon], name: str, folder: Path) -> Case:
    data, answer = (
        json.loads((folder / "posteriordb" / f"{name}.{part}.json").read_text())
        for part in ("data", "reference")
    )
    county, floor, y = (torch.tensor(data[k]) for k in ("county_idx", "floor_measure", "log_radon"))
    model, log_evidence = kind(data["J"]), answer.pop("_log_evidence")
    mean, sd = (torch.tensor([entry[k] for entry in answer.values()]) for k in ("mean", "sd"))
    return Case(model, (county - 1, floor.float(), y), model.quantities, mean, sd, log_evidence)


class LatentProcess(torchsmc.Model):
    """y ~ N(f, noise) for a Gaussian process f = L z. The whole series is one row."""

    noise = 0.3

    def __init__(self, times: Tensor) -> None:
        scales = {"amplitude": HalfNormal(1.0), "length": LogNormal(0.0, 0.5)}
        super().__init__({**scales, "z": Normal(torch.zeros(len(times)), 1.0)})
        self.register_buffer("gaps", (times - times[:, None]).abs())

    def covariance(self, theta: Theta) -> Tensor:
        """Matérn's, of order 3/2."""
        gaps = math.sqrt(3) * self.gaps / theta["length"][:, None, None]
        return theta["amplitude"][:, None, None].square() * (1 + gaps) * (-gaps).exp()

    def log_prob(self, theta: Theta, y: Tensor) -> Tensor:
        factor = torch.linalg.cholesky_ex(self.covariance(theta)).L
        return Normal((factor @ theta["z"][..., None]).mT, self.noise).log_prob(y).sum(2)


def latent_process(folder: Path | None = None, size: int = 20) -> Case:
    times = torch.linspace(0, 10, size, dtype=torch.float64)
    model = LatentProcess(times).double()
    y = times.sin() + model.noise * torch.tensor(np.random.default_rng(0).standard_normal(size))
    axis = torch.linspace(-2.5, 2.5, 80, dtype=torch.float64)
    logs = torch.cartesian_prod(axis, axis)
    grid = dict(zip(("amplitude", "length"), logs.exp().T, strict=True))
    marginal = MultivariateNormal(0 * y, model.covariance(grid) + model.noise**2 * torch.eye(size))
    log_joint = marginal.log_prob(y) + logs.sum(1) + 2 * (axis[1] - axis[0]).log()
    log_joint += sum(model.priors[name].log_prob(values) for name, values in grid.items())

    def scales(theta: Theta) -> Tensor:
        return torch.column_stack([theta["amplitude"], theta["length"]])

    answer = *moments(logs.exp(), log_joint), float(log_joint.logsumexp(0))
    return Case(model, y[None], scales, *answer)


class Shares(torchsmc.Model):
    def log_prob(self, theta: Theta, y: Tensor) -> Tensor:
        return Categorical(theta["p"][:, None]).log_prob(y)


def long_simplex(folder: Path | None = None, size: int = 60) -> Case:
    y, ones = torch.arange(5 * size) % (size // 2), torch.ones(size, dtype=torch.float64)
    prior, exact = Dirichlet(ones), Dirichlet(ones + y.bincount(minlength=size))
    point = ones / size
    log_evidence = prior.log_prob(point) - len(y) * math.log(size) - exact.log_prob(point)
    model = Shares({"p": Dirichlet(torch.ones(size))})
    return Case(model, y, lambda theta: theta["p"], exact.mean, exact.stddev, float(log_evidence))


def latent_classes(folder: Path) -> Case:
    rows = np.loadtxt(folder / "gss82.csv", np.int64, delimiter=",", skiprows=1)
    model = LatentClassMixture([3, 2, 2, 3], 3)
    patterns = torch.tensor(rows).unique(dim=0).to(torch.int16)

    def label_free(theta: Theta) -> Tensor:
        shares = model.log_prob(theta, patterns.to(model.device)).exp()
        return torch.column_stack([theta["weights"].sort(1).values, shares])

    sampler = torchsmc.GibbsSampler(model, seed=0, progress=False)
    draws = sampler.fit(rows, num_draws=10_000)
    return Case(
        model, rows, label_free, *moments(label_free(draws.draws), draws.log_weights), math.nan
    )


CASES: dict[str, Callable[[Path], Case]] = {
    "centred-radon": partial(radon, CentredRadon, "radon_mn"),
    "non-centred-radon": partial(radon, NonCentredRadon, "radon_mn"),
    "non-centred-radon-all": partial(radon, NonCentredRadon, "radon_all"),
    "latent-process": latent_process,
    "long-simplex": long_simplex,
    "latent-classes": latent_classes,
}


def errors(case: Case, posterior: torchsmc.Posterior) -> list[float]:
    """The worst mean in sds, the worst sd as a share, and the log evidence in nats."""
    mean, sd = moments(case.quantities(posterior.draws).cpu(), posterior.log_weights.cpu())
    worst = ((mean - case.mean) / case.sd).abs().max(), (sd / case.sd - 1).abs().max()
    return [*map(float, worst), posterior.log_evidence - case.log_evidence]


def main(argv: Sequence[str] | None = None) -> None:
    parser = make_parser(__doc__, "hierarchies", 1000, "particles")
    add_data_flag(parser)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=CASES)
    args = parser.parse_args(argv)
    lines = []
    for name in args.cases:
        case = CASES[name](args.data)
        model = case.model.to(args.device)
        pf = torchsmc.ParticleFilter(model, args.size, seed=args.seed, progress=False)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            start = time.process_time()
            posterior, seconds = timed(pf.fit, case.rows)
            cost = [seconds, time.process_time() - start]
        lines.append([name, *cost, *errors(case, posterior), len(caught)])
    header = ["Case", "Seconds", "CPU seconds", "Worst mean, sds", "Worst sd", "Log evidence"]
    report(args.out / "table.md", [*header, "Warnings"], lines)


if __name__ == "__main__":
    main()

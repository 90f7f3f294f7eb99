"""Stochastic volatility of the pound against the dollar, beside the `particles` package.

First the bootstrap filter alone, at fixed parameters, and then the posterior by SMC².
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch

import torchsmc
from experiments.common import add_data_flag, make_parser, report, timed
from torchsmc.models import StochasticVolatility

FIXED = {"mu": -0.87, "phi": 0.975, "sigma": 0.16}
# With the state on a grid: at those values, and then over the priors, with each mean and sd.
LOG_LIKELIHOOD, LOG_EVIDENCE = -918.75842, -925.142
POSTERIOR = {"mu": (-0.870, 0.33), "phi": (0.9780, 0.0108), "sigma": (0.1574, 0.0315)}
# The peer's overhead for each row is least beside its work at about this size.
PEER_FILTER = 20_000
PEER_OUTER, PEER_INNER = 50, 100


def our_filters(y: np.ndarray, device: torch.device) -> tuple[int, float]:
    """The particles in all, and the estimate of the log-likelihood."""
    model, count = StochasticVolatility().to(device), 200
    theta = {name: torch.full((count,), value, device=device) for name, value in FIXED.items()}
    model.min_inner_particles = model.max_inner_particles = 1024
    estimates = model.log_prob(theta, torch.from_numpy(y)).sum(1)
    return count * 1024, float(estimates.logsumexp(0)) - np.log(count)


def peer_filter(y: np.ndarray) -> tuple[int, float]:
    import particles
    from particles import state_space_models as models

    model = models.StochVol(mu=FIXED["mu"], rho=FIXED["phi"], sigma=FIXED["sigma"])
    run = particles.SMC(fk=models.Bootstrap(ssm=model, data=y), N=PEER_FILTER, collect="off")
    run.run()
    return PEER_FILTER, run.logLt


def peer_posterior(y: np.ndarray) -> tuple[dict[str, np.ndarray], np.ndarray, float]:
    """Five Metropolis steps a move, and filters that double when under a tenth are accepted."""
    import particles
    from particles import distributions, smc_samplers, state_space_models

    class Model(state_space_models.StochVol):
        def __init__(self, mu: float, share: float, variance: float) -> None:
            super().__init__(mu=mu, rho=2 * share - 1, sigma=np.sqrt(abs(variance)))

    priors = {
        "mu": distributions.Normal(scale=10**0.5),
        "share": distributions.Beta(20, 1.5),
        "variance": distributions.InvGamma(2.5, 0.025),
    }
    options = {"init_Nx": PEER_INNER, "ar_to_increase_Nx": 0.1, "wastefree": False, "len_chain": 6}
    sampler = smc_samplers.SMC2(Model, distributions.StructDist(priors), y, **options)
    with np.errstate(all="ignore"):
        (run := particles.SMC(fk=sampler, N=PEER_OUTER)).run()
    mu, share, variance = (run.X.theta[name] for name in priors)
    return {"mu": mu, "phi": 2 * share - 1, "sigma": variance**0.5}, run.W, run.logLt


def our_posterior(y: np.ndarray, seed: int, device: torch.device) -> tuple[dict, np.ndarray, float]:
    model = StochasticVolatility().to(device)
    posterior = torchsmc.ParticleFilter(model, seed=seed, progress=False).fit(y)
    draws = {name: values.cpu().numpy() for name, values in posterior.draws.items()}
    return draws, posterior.log_weights.exp().cpu().numpy(), posterior.log_evidence


def errors(draws: dict[str, np.ndarray], weights: np.ndarray, evidence: float) -> list[float]:
    """The worst mean's in sds, the worst sd's as a share, and the log evidence's."""
    means, sds = [], []
    for name, (mean, sd) in POSTERIOR.items():
        own = weights @ draws[name]
        means.append(abs(own - mean) / sd)
        sds.append(abs((weights @ (draws[name] - own) ** 2) ** 0.5 / sd - 1))
    return [float(each) for each in (max(means), max(sds), evidence - LOG_EVIDENCE)]


def filters(y: np.ndarray, rounds: int, device: torch.device) -> Iterator[list[Any]]:
    """The best of so many turns, after one in which each compiles."""
    runs = [(timed(our_filters, y, device), timed(peer_filter, y)) for _ in range(1 + rounds)]
    for name, own in zip(("torchsmc", "particles"), zip(*runs[1:], strict=True), strict=True):
        (count, estimate), seconds = min(own, key=lambda run: run[1])
        yield [name, count, count * len(y) / seconds, float(estimate - LOG_LIKELIHOOD)]


def main(argv: Sequence[str] | None = None) -> None:
    parser = make_parser(__doc__, "state_space", 945, "rows; the answers are for all")
    add_data_flag(parser)
    parser.add_argument("--rounds", type=int, default=3, help="seeds of ours")
    args = parser.parse_args(argv)
    y = np.loadtxt(args.data / "series" / "gbpusd.csv", delimiter=",", skiprows=1)[:, 1]
    y = (y - y.mean())[: args.size]
    np.random.seed(args.seed)  # the peer has no generator of its own
    header = ["Filter", "Particles", "Particle-steps a second", "Error, nats"]
    report(args.out / "filters.md", header, filters(y, args.rounds, args.device))
    lines = []
    for seed in range(args.seed, args.seed + args.rounds):
        found, seconds = timed(our_posterior, y, seed, args.device)
        lines.append([f"torchsmc, seed {seed}", len(found[1]), seconds, *errors(*found)])
    found, seconds = timed(peer_posterior, y)
    lines.append(["particles", PEER_OUTER, seconds, *errors(*found)])
    header = ["SMC²", "Particles", "Seconds", "Mean, sds", "Sd, share", "Evidence, nats"]
    report(args.out / "posteriors.md", header, lines)


if __name__ == "__main__":
    main()

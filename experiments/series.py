"""Simulated series, and their models, for calibration and benchmarks."""

from functools import partial

import numpy as np
import torch
from torch.distributions import Dirichlet, HalfNormal, LogNormal, Normal

import torchsmc
from experiments.calibration_cases import Case, Random, Simulated, entries
from torchsmc.models import Garch, HiddenMarkov, LinearGaussian

PERIOD = 12
SDS = ("noise", "level", "slope", "season")


def hidden_path(random: Random, transitions: np.ndarray, count: int) -> np.ndarray:
    ends, path = transitions.cumsum(1)[:, :-1].tolist(), [int(random.integers(len(transitions)))]
    for point in random.random(count - 1).tolist():
        path.append(sum(point > end for end in ends[path[-1]]))
    return np.array(path)


def garch_rows(
    random: Random, count: int, mu: float, omega: float, alpha: float, beta: float
) -> np.ndarray:
    shocks, variance = random.normal(size=count), omega / (1 - alpha - beta)
    for t in range(count):
        shocks[t] *= variance**0.5
        variance = omega + alpha * shocks[t] ** 2 + beta * variance
    return mu + shocks


def seasonal_rows(
    random: Random, count: int, noise: float, level: float, slope: float, season: float
) -> np.ndarray:
    trend = (random.normal(0, slope, count).cumsum() + random.normal(0, level, count)).cumsum()
    effects = random.normal(size=PERIOD - 1).tolist()
    for shock in random.normal(0, season, count).tolist():
        effects.append(shock - sum(effects[1 - PERIOD :]))
    return trend + effects[PERIOD - 1 :] + random.normal(0, noise, count)


def seasonal_model() -> LinearGaussian:
    """A local linear trend, and a season whose effects sum to noise."""
    season = torch.ones(PERIOD - 2).diag(-1)
    season[0] = -1
    transition, identity = torch.block_diag(torch.ones(2, 2).triu(), season), torch.eye(PERIOD + 1)

    def matrices(theta: dict) -> dict:
        sds = torch.stack([theta[name] for name in SDS[1:]], 1)
        return {
            "transition": transition,
            "transition_covariance": torch.nn.functional.pad(sds**2, (0, PERIOD - 2)).diag_embed(),
            "observation": identity[0] + identity[2],
            "observation_covariance": theta["noise"] ** 2,
            "initial_covariance": 1e6 * identity,
        }

    return LinearGaussian({name: HalfNormal(1.0) for name in SDS}, matrices)


class OwnGarch(torchsmc.SequenceModel):
    """As a user would write it."""

    def __init__(self) -> None:
        priors = {"mu": Normal(0.0, 2.5), "omega": LogNormal(-5.0, 5.0)}
        super().__init__({**priors, "shares": Dirichlet(torch.ones(3))})

    def start(self, theta, row):
        return theta["omega"] / theta["shares"][:, 2]

    def step(self, theta, variance, row):
        alpha, beta, _ = theta["shares"].T
        after = theta["omega"] + alpha * (row - theta["mu"]) ** 2 + beta * variance
        return after, Normal(theta["mu"], variance.sqrt()).log_prob(row)


def _with_gaps(random: Random, y: np.ndarray) -> np.ndarray:
    return np.where(random.random(len(y)) < 0.1, np.nan, y)


def _switching(count: int, random: Random) -> Simulated:
    theta = {
        "transitions": np.array([random.dirichlet(row) for row in 2 + 8 * np.eye(2)]),
        "intercept": np.sort(random.normal(0, 3, 2)),
        "beta": random.normal(0, 1, (2, 1)),
        "sigma": random.lognormal(0, 0.5, 2),
    }
    path, x = hidden_path(random, theta["transitions"], count), random.normal(size=count)
    y = random.normal(theta["intercept"][path] + theta["beta"][path, 0] * x, theta["sigma"][path])
    return theta, (x[:, None], _with_gaps(random, y))


def by_intercept(theta: dict[str, torch.Tensor]) -> torch.Tensor:
    """Of two states, free of their labels."""
    is_crossed = theta["intercept"].diff() < 0
    swapped = {k: v.flip((1, 2) if k == "transitions" else 1) for k, v in theta.items()}
    return entries(swapped).where(is_crossed, entries(theta))


def _switching_model() -> HiddenMarkov:
    priors = {"intercept": Normal(0.0, 3.0), "beta": Normal(0.0, 1.0), "sigma": LogNormal(0.0, 0.5)}
    return HiddenMarkov(2, "linear", 1, priors=priors, concentration=2, stickiness=8)


def _trend(count: int, random: Random) -> Simulated:
    sds, beta = np.abs(random.normal(0, [1, 0.3, 0.03])), random.normal()
    slopes = np.r_[random.normal(), random.normal(0, sds[2], count - 2)].cumsum()
    level = np.r_[random.normal(), slopes + random.normal(0, sds[1], count - 1)].cumsum()
    x = random.normal(size=count)
    y = _with_gaps(random, random.normal(level + beta * x, sds[0]))
    return {"sds": sds, "beta": np.array(beta)}, (x[:, None], y)


def _trend_model() -> LinearGaussian:
    def matrices(theta: dict) -> dict:
        return {
            "transition": [[1, 1], [0, 1]],
            "transition_covariance": theta["sds"][:, 1:].square().diag_embed(),
            "observation": [1, 0],
            "observation_covariance": theta["sds"][:, 0] ** 2,
            "initial_covariance": np.eye(2),
            "beta": theta["beta"],
        }

    priors = {"sds": HalfNormal(torch.tensor([1, 0.3, 0.03])), "beta": Normal(0.0, 1.0)}
    return LinearGaussian(priors, matrices)


def _garch(count: int, random: Random) -> Simulated:
    alpha, beta, _ = random.dirichlet(np.ones(3))
    theta = {
        "mu": random.normal(0, 2.5),
        "omega": random.lognormal(-5, 5),
        "alpha": alpha,
        "beta": beta,
    }
    return {name: np.array(v) for name, v in theta.items()}, garch_rows(random, count, **theta)


CASES = {
    "hidden Markov, 1,500 rows": Case(_switching_model, partial(_switching, 1500), by_intercept),
    "trend, 60 rows": Case(_trend_model, partial(_trend, 60)),
    "trend, 5,000 rows": Case(_trend_model, partial(_trend, 5000)),
    "GARCH, 1,500 rows": Case(Garch, partial(_garch, 1500)),
}

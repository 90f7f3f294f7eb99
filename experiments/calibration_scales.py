"""Coefficients whose scales are parameters, written again in NumPy for calibration."""

import numpy as np
import torch
from scipy import special
from torch.distributions import HalfCauchy, HalfNormal, LogNormal, Normal

from experiments.calibration_cases import Case, Random, Simulated, entries
from torchsmc import Model, models
from torchsmc.core.shrinkage import Shrinkage
from torchsmc.families.linear import Gaussian
from torchsmc.models.glm.assembled import assemble
from torchsmc.models.multilevel.general import GeneralMultilevel

_WAVES, _WIDE, _LEVELS, _SLAB = 8, 30, 10, 3.0


def _coefficients(size: int) -> dict:
    return {"beta": Normal(torch.zeros(size), 1.0), "intercept": Normal(0.0, 1.0)}


def _shared_scale(size: int, sd: float) -> Model:
    priors = _coefficients(size) | {"sd": HalfNormal(torch.full((1,), sd))}
    shrinkage = Shrinkage("beta", range(size), {"sd": [0] * size})
    return assemble(models.LogisticRegression.family, size, priors, [shrinkage])


def _logistic_rows(random: Random, x: np.ndarray, sd: float) -> Simulated:
    theta = {"sd": np.abs(random.normal(0, sd, 1)), "intercept": random.normal()}
    theta["beta"] = theta["sd"] * random.standard_normal(x.shape[1])
    chances = special.expit(x @ theta["beta"] + theta["intercept"])
    return theta, (x, 1.0 * (random.random(len(x)) < chances))


def smooth_rows(random: Random) -> Simulated:
    """Waves that fade as a spline's columns do, on enough rows to be folded."""
    order = np.arange(1, _WAVES + 1)
    return _logistic_rows(random, np.cos(order * random.uniform(0, np.pi, (8000, 1))) / order**2, 2)


def ridge_rows(random: Random) -> Simulated:
    return _logistic_rows(random, random.standard_normal((20, _WIDE)), 0.5)


def horseshoe() -> Model:
    priors = _coefficients(_WIDE) | {"sigma": LogNormal(0.0, 0.5)}
    priors |= {"sd": HalfCauchy(torch.full((1,), 0.05)), "own": HalfCauchy(torch.ones(_WIDE))}
    shrinkage = Shrinkage("beta", range(_WIDE), {"sd": [0] * _WIDE, "own": range(_WIDE)}, _SLAB)
    return assemble(Gaussian(), _WIDE, priors, [shrinkage])


def horseshoe_rows(random: Random) -> Simulated:
    sd, own = (np.abs(random.standard_cauchy(size)) for size in (1, _WIDE))
    theta = {"sd": 0.05 * sd, "own": own, "intercept": random.normal()}
    theta["beta"] = random.normal(0, ((theta["sd"] * own) ** -2 + _SLAB**-2) ** -0.5)
    theta["sigma"], x = random.lognormal(0, 0.5), random.standard_normal((60, _WIDE))
    return theta, (x, random.normal(x @ theta["beta"] + theta["intercept"], theta["sigma"]))


def spread_by_group() -> Model:
    priors = _coefficients(1) | {"sigma_intercept": Normal(0.0, 0.5)}
    groups = {
        "line": models.GroupEffects(_LEVELS, [0], sd_prior=HalfNormal(1.0)),
        "spread": models.GroupEffects(_LEVELS, sd_prior=HalfNormal(0.3)),
    }
    return GeneralMultilevel(assemble(Gaussian(predicted=("sigma",)), 1, priors), groups, [0, 1])


def grouped_rows(random: Random) -> Simulated:
    sds, rho = np.abs(random.standard_normal(2)), random.uniform(-1, 1)
    covariance = np.outer(sds, sds) * [[1, rho], [rho, 1]]
    theta = {"beta": random.standard_normal(1), "intercept": random.normal()}
    theta |= {"sigma_intercept": random.normal(0, 0.5), "line_sd": sds, "line_cor": np.array([rho])}
    theta["line"] = random.multivariate_normal([0, 0], covariance, _LEVELS)
    theta["spread_sd"] = np.abs(random.normal(0, 0.3, 1))
    theta["spread"] = random.normal(0, theta["spread_sd"], (_LEVELS, 1))
    x, level = random.standard_normal(8 * _LEVELS), np.arange(8 * _LEVELS) % _LEVELS
    intercepts, slopes = (theta["line"][level] + [theta["intercept"], *theta["beta"]]).T
    noise = np.exp(theta["sigma_intercept"] + theta["spread"][level, 0])
    return theta, (x[:, None], np.c_[level, level], random.normal(intercepts + slopes * x, noise))


def _some(theta: dict[str, torch.Tensor]) -> torch.Tensor:
    return entries({name: each[:, :3] if each.ndim > 1 else each for name, each in theta.items()})


SCALE_CASES = {
    "smooth, folded": Case(lambda: _shared_scale(_WAVES, 2.0), smooth_rows),
    "ridge, wide": Case(lambda: _shared_scale(_WIDE, 0.5), ridge_rows, _some),
    "horseshoe": Case(horseshoe, horseshoe_rows, _some),
    "effects on the spread": Case(spread_by_group, grouped_rows, _some),
}

"""The families that only a formula states, written again in NumPy for calibration."""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from scipy import special, stats
from torch.distributions import Beta, Distribution, HalfNormal, LogNormal, Normal, Uniform

from experiments.calibration_cases import Case, Random, Simulated, entries
from torchsmc import Model, families, models
from torchsmc.models.glm.assembled import assemble

_ROWS, _GROUPED_ROWS, _LEVELS = 2000, 200, 20
#: A prior, and the same in NumPy.
Prior = tuple[Distribution, Callable[[Random], float]]


def log_normal(centre: float, sd: float) -> Prior:
    return LogNormal(centre, sd), lambda random: random.lognormal(centre, sd)


def beta(a: float, b: float) -> Prior:
    return Beta(a, b), lambda random: random.beta(a, b)


SHAPE, SIGMA, PRECISION = log_normal(0.5, 1.0), log_normal(0.0, 0.5), log_normal(3.0, 0.7)
ZERO, POWER = beta(1.0, 2.0), (Uniform(1.1, 1.9), lambda random: random.uniform(1.1, 1.9))


def counts(eta: np.ndarray, theta: dict) -> stats.rv_discrete:
    if "shape" not in theta:
        return stats.poisson(np.exp(eta))
    return stats.nbinom(theta["shape"], special.expit(np.log(theta["shape"]) - eta))


def any_count(random: Random, eta: np.ndarray, theta: dict) -> np.ndarray:
    return counts(eta, theta).rvs(random_state=random)


def positive_count(random: Random, eta: np.ndarray, theta: dict) -> np.ndarray:
    law = counts(eta, theta)
    return law.isf(random.random(len(eta)) * law.sf(0))


def gamma(random: Random, eta: np.ndarray, theta: dict) -> np.ndarray:
    return random.gamma(theta["shape"], np.exp(eta) / theta["shape"])


def lognormal(random: Random, eta: np.ndarray, theta: dict) -> np.ndarray:
    return random.lognormal(eta, theta["sigma"])


def weibull(random: Random, eta: np.ndarray, theta: dict) -> np.ndarray:
    return np.exp(eta) * random.weibull(theta["shape"], len(eta))


def normal(random: Random, eta: np.ndarray, theta: dict) -> np.ndarray:
    return random.normal(eta, theta["sigma"])


def share(random: Random, eta: np.ndarray, theta: dict) -> np.ndarray:
    sizes = (special.expit(sign * eta) * theta["precision"] for sign in (1, -1))
    return random.beta(*sizes).clip(1e-300, 1 - 1e-16)


def successes(chance: Callable, random: Random, eta: np.ndarray, theta: dict) -> np.ndarray:
    trials = random.integers(1, 12, len(eta))
    hits = random.binomial(trials, chance(random, eta, theta))
    return np.column_stack([hits, trials - hits])


def cloglog(random: Random, eta: np.ndarray, theta: dict) -> np.ndarray:
    return -np.expm1(-np.exp(eta))


def tweedie(random: Random, eta: np.ndarray, theta: dict) -> np.ndarray:
    phi, power = theta["phi"], theta["power"]
    parts = random.poisson(np.exp(eta * (2 - power)) / (phi * (2 - power)))
    size = phi * (power - 1) * np.exp(eta * (power - 1))
    return random.gamma(parts * (2 - power) / (power - 1), size)


def measured(random: Random, eta: np.ndarray, theta: dict) -> np.ndarray:
    errors = random.uniform(0.3, 2, len(eta))
    return np.column_stack([random.normal(eta, np.hypot(errors, theta.get("sigma", 0))), errors])


def with_zeros(draw: Callable, random: Random, eta: np.ndarray, theta: dict) -> np.ndarray:
    return draw(random, eta, theta) * (random.random(len(eta)) > theta["zero"])


def censored(side: int, draw: Callable, random: Random, eta: np.ndarray, theta: dict) -> np.ndarray:
    """Above a limit if `side` is 1, and otherwise below one."""
    y, limit = draw(random, eta, theta), random.uniform(0.3, 3, len(eta))
    is_seen = side * y < side * limit
    return np.column_stack([np.where(is_seen, y, limit), is_seen])


def inspected(draw: Callable, random: Random, eta: np.ndarray, theta: dict) -> np.ndarray:
    """Known only to lie before, between or after two visits."""
    y, (first, width) = draw(random, eta, theta), random.uniform(0.2, 1.5, (2, len(eta)))
    event = np.select([y < first, y < first + width], [2, 3], 0)
    return np.column_stack([first + width * (event == 0), event, width * (event == 3)])


def case(
    recipe: tuple[str | None, ...],
    draw: Callable,
    rows: int = _ROWS,
    is_grouped: bool = False,
    **later: Prior,
) -> Case:
    """Two slopes that are N(0, 0.5), and an intercept that is too."""

    def model() -> Model:
        priors = {"beta": Normal(torch.zeros(2), 0.5), "intercept": Normal(0.0, 0.5)}
        priors |= {name: prior for name, (prior, _) in later.items()}
        plain = assemble(families.family_type(*recipe)(), 2, priors)
        groups = {"g": models.GroupEffects(_LEVELS, sd_prior=HalfNormal(0.5))}
        return models.MultilevelRegression(plain, groups) if is_grouped else plain

    def simulate(random: Random) -> Simulated:
        theta = {"beta": random.normal(0, 0.5, 2), "intercept": random.normal(0, 0.5)}
        theta |= {name: sample(random) for name, (_, sample) in later.items()}
        x = random.standard_normal((rows, 2))
        eta = x @ theta["beta"] + theta["intercept"]
        if not is_grouped:
            return theta, (x, draw(random, eta, theta).astype(float))
        theta["g_sd"], g = abs(random.normal(0, 0.5, 1)), random.integers(_LEVELS, size=rows)
        theta["g"] = random.normal(0, theta["g_sd"], (_LEVELS, 1))
        return theta, (x, g, draw(random, eta + theta["g"][g, 0], theta).astype(float))

    def quantities(theta: dict[str, torch.Tensor]) -> torch.Tensor:
        return entries({name: own[:, :2] if name == "g" else own for name, own in theta.items()})

    return Case(model, simulate, quantities)


def _zeros(name: str, draw: Callable, rows: int = _ROWS, **options) -> Case:
    options.setdefault("zero", ZERO)
    return case((name,), partial(with_zeros, draw), rows, **options)


_ZINB = "zero-inflated-negative-binomial"
FAMILY_CASES = {
    "zero-inflated Poisson": _zeros("zero-inflated-poisson", any_count),
    "zero-inflated negative binomial": _zeros(_ZINB, any_count, shape=SHAPE),
    "hurdle Poisson": _zeros("hurdle-poisson", positive_count),
    "hurdle negative binomial": _zeros("hurdle-negative-binomial", positive_count, shape=SHAPE),
    "hurdle gamma": _zeros("hurdle-gamma", gamma, shape=SHAPE),
    "hurdle lognormal": _zeros("hurdle-lognormal", lognormal, sigma=SIGMA),
    "lognormal": case(("lognormal",), lognormal, sigma=SIGMA),
    "beta": case(("beta",), share, precision=PRECISION),
    "beta-binomial": case(("beta-binomial",), partial(successes, share), precision=PRECISION),
    "Tweedie": case(("tweedie",), tweedie, 200, phi=log_normal(0.0, 1.0), power=POWER),
    "cloglog": case(("binomial", "cloglog"), partial(successes, cloglog)),
    "log link": case(("linear", "log"), lambda r, eta, t: normal(r, np.exp(eta), t), sigma=SIGMA),
    "known errors": case(("linear", None, "se-and-sigma"), measured, 30, sigma=SIGMA),
    "left-censored linear": case(
        ("linear", None, "left-censored"), partial(censored, -1, normal), sigma=SIGMA
    ),
    "right-censored lognormal": case(
        ("lognormal", None, "right-censored"), partial(censored, 1, lognormal), sigma=SIGMA
    ),
    "interval-censored Weibull": case(
        ("weibull", None, "interval-censored"), partial(inspected, weibull), shape=SIGMA
    ),
    "nearly Poisson": case(("negative-binomial",), any_count, 10_000, shape=log_normal(5.0, 2.5)),
    "few extra zeros": _zeros("zero-inflated-poisson", any_count, 5000, zero=beta(1.0, 50.0)),
    "zero-inflated groups": _zeros(_ZINB, any_count, _GROUPED_ROWS, is_grouped=True, shape=SHAPE),
}

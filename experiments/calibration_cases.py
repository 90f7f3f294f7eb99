"""Each model's prior and likelihood, written again in NumPy for simulation-based calibration."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy import special, stats
from torch.distributions import Bernoulli, Dirichlet, HalfNormal, LogNormal, Normal, Poisson

from torchsmc import Model, models

Random = np.random.Generator
Simulated = tuple[dict[str, np.ndarray], object]


def entries(theta: dict[str, torch.Tensor]) -> torch.Tensor:
    return torch.cat([theta[name].reshape(len(theta[name]), -1) for name in sorted(theta)], 1)


@dataclass(frozen=True)
class Case:
    model: Callable[[], Model]
    #: Draws parameters from the prior, and rows given them.
    simulate: Callable[[Random], Simulated]
    #: `[draws, quantities]`, free of labels. The log-likelihood is added to them.
    quantities: Callable[[dict[str, torch.Tensor]], torch.Tensor] = entries


def regression(
    draw_prior: Callable, draw_y: Callable, num_rows: int, draw_x: Callable, random: Random
) -> Simulated:
    theta = draw_prior(random)
    x = draw_x(random, (num_rows, theta["beta"].shape[-1]))
    eta = x @ theta["beta"].T + theta.get("intercept", 0)
    return theta, (x, draw_y(random, eta, theta).astype(float))


def rare_levels(random: Random, shape: tuple[int, int]) -> np.ndarray:
    return (random.random(shape) < 0.02).astype(float)


def normal_prior(random: Random, scale: float = 1.0, size: int = 2) -> dict:
    return {"beta": random.normal(0, scale, size), "intercept": random.normal(0, scale)}


def rare_prior(random: Random) -> dict:
    return {"beta": random.normal(0, 2.5, 2), "intercept": random.normal(-6, 1)}


def shape_prior(random: Random) -> dict:
    return {**normal_prior(random), "shape": random.lognormal(0.5, 1)}


def student_prior(random: Random) -> dict:
    return {**linear_prior(random), "nu": random.gamma(2, 10)}


def ordinal_prior(random: Random) -> dict:
    return {"beta": random.normal(0, 1, 2), "cutpoints": np.sort(random.normal(0, 5, 3))}


def multinomial_prior(random: Random) -> dict:
    return {"beta": random.normal(0, 1, (2, 2)), "intercept": random.normal(0, 1, 2)}


def linear_prior(random: Random) -> dict:
    return {**normal_prior(random), "sigma": 2.5 * abs(random.standard_cauchy())}


def sparse_prior(random: Random) -> dict:
    return {"beta": random.laplace(0, 5**-0.5, 2)}


def hierarchical_prior(random: Random) -> dict:
    tau = random.exponential(2 / 5, 2)
    return {"beta": random.normal(0, tau**0.5), "tau": tau}


def lasso_prior(random: Random, linear: bool) -> dict:
    sigma = 25 * abs(random.standard_cauchy()) if linear else 1.0
    return {"beta": random.laplace(0, sigma / 2, 2), **({"sigma": sigma} if linear else {})}


def logistic_y(random: Random, eta: np.ndarray, theta: dict) -> np.ndarray:
    return random.random(len(eta)) < special.expit(eta)


def probit_y(random: Random, eta: np.ndarray, theta: dict) -> np.ndarray:
    return random.normal(eta) > 0


def linear_y(random: Random, eta: np.ndarray, theta: dict) -> np.ndarray:
    return random.normal(eta, theta["sigma"])


def poisson_y(random: Random, eta: np.ndarray, theta: dict) -> np.ndarray:
    return random.poisson(np.exp(eta))


def binomial_y(random: Random, eta: np.ndarray, theta: dict) -> np.ndarray:
    trials = random.integers(10, size=len(eta))
    successes = random.binomial(trials, special.expit(eta))
    return np.stack([successes, trials - successes], 1)


def gamma_y(random: Random, eta: np.ndarray, theta: dict) -> np.ndarray:
    return random.gamma(theta["shape"], np.exp(eta) / theta["shape"])


def negative_binomial_y(random: Random, eta: np.ndarray, theta: dict) -> np.ndarray:
    return random.poisson(gamma_y(random, eta, theta))


def student_y(random: Random, eta: np.ndarray, theta: dict) -> np.ndarray:
    return eta + theta["sigma"] * random.standard_t(theta["nu"], len(eta))


def weibull_y(random: Random, eta: np.ndarray, theta: dict) -> np.ndarray:
    time = np.exp(eta) * random.weibull(theta["shape"], len(eta))
    limit = random.exponential(2, len(eta))
    return np.stack([np.minimum(time, limit), time < limit], 1)


def ordinal_y(random: Random, eta: np.ndarray, theta: dict) -> np.ndarray:
    return np.digitize(random.logistic(eta), theta["cutpoints"])


def multinomial_y(random: Random, eta: np.ndarray, theta: dict) -> np.ndarray:
    return random.gumbel(np.pad(eta, ((0, 0), (1, 0)))).argmax(1)


class OwnLogistic(Model):
    """As a user writes it."""

    def __init__(self, num_features: int) -> None:
        super().__init__({"beta": Normal(torch.zeros(num_features), 1), "intercept": Normal(0, 1)})

    def log_prob(self, theta: dict[str, torch.Tensor], batch: Any) -> torch.Tensor:
        x, y = batch
        return Bernoulli(logits=theta["beta"] @ x.T + theta["intercept"][:, None]).log_prob(y)


class OwnCurve(Model):
    def __init__(self) -> None:
        super().__init__({name: LogNormal(0.0, 0.5) for name in ("top", "half", "sigma")})

    def log_prob(self, theta: dict[str, torch.Tensor], batch: Any) -> torch.Tensor:
        (x, y), (top, half, sigma) = batch, (theta[name][:, None] for name in self.priors)
        return Normal(top * x / (half + x), sigma).log_prob(y)


def curve_rows(random: Random) -> Simulated:
    (top, half, sigma), x = random.lognormal(0, 0.5, 3), random.exponential(2, 3000)
    return {"top": top, "half": half, "sigma": sigma}, (
        x,
        random.normal(top * x / (half + x), sigma),
    )


class OwnHierarchy(Model):
    def __init__(self) -> None:
        top = {"mu": Normal(0.0, 1.0), "tau": HalfNormal(1.0)}
        super().__init__({**top, "z": Normal(torch.zeros(36), 1.0)})

    def log_prob(self, theta: dict[str, torch.Tensor], batch: Any) -> torch.Tensor:
        eta = theta["mu"][:, None] + theta["tau"][:, None] * theta["z"][:, batch[0]]
        return Poisson(eta.exp()).log_prob(batch[1])


def hierarchy_rows(random: Random) -> Simulated:
    """From one row in a level to about sixty."""
    mu, tau, z = random.normal(), abs(random.normal()), random.normal(size=36)
    levels = np.repeat(np.arange(36), np.geomspace(1, 60, 36).astype(int))
    y = random.poisson(np.exp(mu + tau * z[levels])).astype(float)
    return {"mu": mu, "tau": tau, "z": z}, (levels, y)


class OwnMixture(Model):
    def __init__(self) -> None:
        priors = {"weights": Dirichlet(torch.full((2,), 4.0)), "means": Normal(torch.zeros(2), 4.0)}
        super().__init__(priors)

    def log_prob(self, theta: dict[str, torch.Tensor], y: torch.Tensor) -> torch.Tensor:
        each = Normal(theta["means"][..., None], 1.0).log_prob(y)
        return (each + theta["weights"].log()[..., None]).logsumexp(1)


def mixture_rows(random: Random) -> Simulated:
    weights, means = random.dirichlet([4, 4]), random.normal(0, 4, 2)
    return {"weights": weights, "means": means}, random.normal(
        random.choice(means, 2000, p=weights)
    )


def by_mean(theta: dict[str, torch.Tensor]) -> torch.Tensor:
    means, order = theta["means"].sort(1)
    return torch.column_stack([means, theta["weights"].gather(1, order[:, :1])])


def pick(random: Random, probabilities: np.ndarray) -> np.ndarray:
    points = random.random((*probabilities.shape[:-1], 1))
    return (probabilities.cumsum(-1)[..., :-1] < points).sum(-1)


def components(random: Random, num_rows: int, finite: bool) -> tuple[dict, np.ndarray, int]:
    """Two components under a flat prior, or the Chinese restaurant process with α = 2."""
    if finite:
        weights = random.dirichlet([1, 1])
        return {"weights": weights}, random.choice(2, num_rows, p=weights), 2
    labels = [0]
    for _ in range(num_rows - 1):
        sizes = np.append(np.bincount(labels), 2)
        labels.append(random.choice(len(sizes), p=sizes / sizes.sum()))
    return {"num_occupied": max(labels) + 1}, np.array(labels), max(labels) + 1


def markov(random: Random) -> Simulated:
    theta, labels, _ = components(random, 20, finite=True)
    theta["transitions"] = random.dirichlet([1, 1], (2, 2))
    states = [random.integers(2, size=20)]
    for _ in range(5):
        states.append(pick(random, theta["transitions"][labels, states[-1]]))
    return theta, np.stack(states, 1)


def latent_classes(random: Random, finite: bool) -> Simulated:
    theta, labels, count = components(random, 20, finite)
    profiles = random.dirichlet([1, 1], (count, 3))
    rows = np.where(random.random((20, 3)) < 0.1, -1, pick(random, profiles[labels]))
    return theta | ({"profiles": profiles} if finite else {}), rows


def gaussians(random: Random, finite: bool) -> Simulated:
    theta, labels, count = components(random, 20, finite)
    variances = stats.invgamma(3, scale=2).rvs(count, random)
    means = random.normal(0, np.sqrt(variances / 0.25))
    parts = {"means": means[:, None], "covariances": variances[:, None, None]}
    return theta | (parts if finite else {}), random.normal(means[labels], variances[labels] ** 0.5)


def documents(random: Random) -> Simulated:
    topics = random.dirichlet(np.ones(4), 2)
    word_shares = random.dirichlet([0.5, 0.5], 10) @ topics
    return {"topics": topics}, np.stack([random.multinomial(8, shares) for shares in word_shares])


def weighted_average(name: str, theta: dict[str, torch.Tensor]) -> torch.Tensor:
    weights = theta["weights"]
    return torch.column_stack(
        [weights.amax(1), (weights[..., None] * theta[name].flatten(2)).sum(1)]
    )


def occupied(theta: dict[str, torch.Tensor]) -> torch.Tensor:
    return theta["num_occupied"][:, None].double()


def glm(
    family: Callable,
    draw_prior: Callable,
    draw_y: Callable,
    num_rows: int,
    size: int = 2,
    draw_x: Callable = Random.standard_normal,
    **options,
) -> Case:
    simulate = partial(regression, draw_prior, draw_y, num_rows, draw_x)
    return Case(partial(family, size, **options), simulate)


def crossed_levels(random: Random) -> np.ndarray:
    return random.integers([36, 6], size=(200, 2))


def nested_levels(random: Random) -> np.ndarray:
    """Two classes in each of 17 schools, and a few rows that lie across them."""
    classes = np.arange(200) % 34
    schools = np.where(random.random(200) < 0.02, random.integers(17, size=200), classes // 2)
    return np.stack([schools, classes], 1)


def multilevel_rows(
    groups: dict[str, tuple[int, int]], draw_levels: Callable, draw_y: Callable, random: Random
) -> Simulated:
    """`groups` gives each one's levels, and its effects: an intercept, and perhaps a slope."""
    theta, levels = normal_prior(random, size=1), draw_levels(random)
    x = random.normal(0, 0.5, (len(levels), 1))
    eta = x @ theta["beta"] + theta["intercept"]
    for (name, (count, size)), own in zip(groups.items(), levels.T, strict=True):
        sd, cor = np.abs(random.normal(size=size)), random.uniform(-1, 1)
        covariance = np.outer(sd, sd) * np.where(np.eye(size), 1, cor)
        effects = random.multivariate_normal(np.zeros(size), covariance, count)
        theta |= {f"{name}_sd": sd, name: effects} | ({f"{name}_cor": [cor]} if size > 1 else {})
        eta += (effects[own] * np.c_[np.ones(len(x)), x][:, :size]).sum(1)
    return theta, (x, levels, draw_y(random, eta, theta).astype(float))


def multilevel(family: Callable, groups: dict, draw_levels: Callable, draw_y: Callable) -> Case:
    effects = {
        name: models.GroupEffects(count, range(size - 1), sd_prior=HalfNormal(1.0))
        for name, (count, size) in groups.items()
    }
    return Case(
        lambda: models.MultilevelRegression(family(1, **UNIT), effects),
        partial(multilevel_rows, groups, draw_levels, draw_y),
        lambda theta: entries({k: v[:, :2] if k in groups else v for k, v in theta.items()}),
    )


def marginal_rows(random: Random) -> Simulated:
    in_threes = np.arange(120)[:, None] // 3
    theta, rows = multilevel_rows({"group": (40, 1)}, lambda _: in_threes, logistic_y, random)
    return {name: value for name, value in theta.items() if name != "group"}, rows


UNIT = {"prior": Normal(0, 1)}
# The default prior reaches shapes whose draws of y round to zero.
SHAPED = {**UNIT, "shape_prior": LogNormal(0.5, 1)}
BARE = {"intercept": False}
GAUSSIAN = {"alpha": 2.0, "mean": 0.0, "scale": 4.0, "kappa": 0.25, "dof": 6.0}
CASES = {
    "logistic": glm(models.LogisticRegression, normal_prior, logistic_y, 5000, **UNIT),
    "logistic, 30 rows": glm(models.LogisticRegression, normal_prior, logistic_y, 30, **UNIT),
    "probit": glm(models.ProbitRegression, normal_prior, probit_y, 2000, **UNIT),
    "Poisson": glm(models.PoissonRegression, normal_prior, poisson_y, 2000, **UNIT),
    "linear": glm(models.LinearRegression, linear_prior, linear_y, 3000, **UNIT),
    "binomial": glm(models.BinomialRegression, normal_prior, binomial_y, 3000, **UNIT),
    "negative binomial": glm(
        models.NegativeBinomialRegression, shape_prior, negative_binomial_y, 3000, **SHAPED
    ),
    "gamma": glm(models.GammaRegression, shape_prior, gamma_y, 3000, **SHAPED),
    "Student-t": glm(models.StudentRegression, student_prior, student_y, 2000, **UNIT),
    "Weibull": glm(models.WeibullRegression, shape_prior, weibull_y, 3000, **SHAPED),
    "ordinal": glm(models.OrdinalRegression, ordinal_prior, ordinal_y, 3000, num_classes=4, **UNIT),
    "multinomial": glm(
        models.MultinomialRegression, multinomial_prior, multinomial_y, 3000, num_classes=3, **UNIT
    ),
    "logistic, wide": glm(
        models.LogisticRegression,
        partial(normal_prior, scale=0.2, size=100),
        logistic_y,
        2000,
        size=100,
        prior=Normal(0, 0.2),
    ),
    "logistic, rare events": glm(
        models.LogisticRegression,
        rare_prior,
        logistic_y,
        5000,
        draw_x=rare_levels,
        intercept_prior=Normal(-6, 1),
    ),
    "logistic, sampled": glm(models.LogisticRegression, normal_prior, logistic_y, 40_000, **UNIT),
    "user's logistic, sampled": glm(OwnLogistic, normal_prior, logistic_y, 40_000),
    "user's curve": Case(OwnCurve, curve_rows),
    "user's hierarchy": Case(
        OwnHierarchy, hierarchy_rows, lambda theta: entries(theta | {"z": theta["z"][:, ::7]})
    ),
    "user's mixture": Case(OwnMixture, mixture_rows, by_mean),
    "crossed groups": multilevel(
        models.LogisticRegression, {"a": (36, 1), "b": (6, 1)}, crossed_levels, logistic_y
    ),
    "nested groups": multilevel(
        models.PoissonRegression, {"school": (17, 2), "class": (34, 1)}, nested_levels, poisson_y
    ),
    "groups as rows": Case(
        lambda: models.MarginalRegression(
            models.LogisticRegression(1, **UNIT), sd_prior=HalfNormal(1.0)
        ),
        marginal_rows,
    ),
    "sparse logistic": glm(models.SparseLogisticRegression, sparse_prior, logistic_y, 3000, **BARE),
    "sparse hierarchy": glm(
        models.SparseLogisticRegression,
        hierarchical_prior,
        logistic_y,
        30,
        hierarchical=True,
        **BARE,
    ),
    "linear lasso": glm(
        models.BayesianLasso,
        partial(lasso_prior, linear=True),
        linear_y,
        20,
        link="identity",
        lam=2.0,
        **BARE,
    ),
    "probit lasso": glm(
        models.BayesianLasso,
        partial(lasso_prior, linear=False),
        probit_y,
        30,
        link="probit",
        lam=2.0,
        **BARE,
    ),
    "Markov mixture": Case(
        partial(models.MarkovMixture, 2, 2), markov, partial(weighted_average, "transitions")
    ),
    "latent classes": Case(
        partial(models.LatentClassMixture, [2] * 3, 2, alpha=2, beta=2),
        partial(latent_classes, finite=True),
        partial(weighted_average, "profiles"),
    ),
    "infinite classes": Case(
        partial(models.LatentClassMixture, [2] * 3, alpha=2, beta=2),
        partial(latent_classes, finite=False),
        occupied,
    ),
    "Gaussian mixture": Case(
        partial(models.GaussianMixture, 1, 2, **GAUSSIAN),
        partial(gaussians, finite=True),
        partial(weighted_average, "means"),
    ),
    "Dirichlet process": Case(
        partial(models.GaussianMixture, 1, **GAUSSIAN), partial(gaussians, finite=False), occupied
    ),
    "LDA": Case(
        partial(models.LDA, 4, 2, alpha=0.5, eta=1.0),
        documents,
        lambda theta: torch.cat([theta["topics"].mean(1), theta["topics"].amax(1)], 1),
    ),
}

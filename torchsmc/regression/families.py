"""What each family needs of a table's target, and which model fits it."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np


@dataclass(frozen=True)
class Family:
    #: Its class in `torchsmc.models`.
    model: str
    #: "real", "binary", "count", "positive", "trials", "survival", "ranks" or "classes".
    target: str
    #: From the mean of the stored target to the intercept that fits it.
    link: Callable[[float], float]
    #: Its own scalar parameters, by their names in the model.
    parameters: tuple[str, ...] = ()

    @property
    def has_classes(self) -> bool:
        return self.target in ("ranks", "classes")


def _logit(mean: float) -> float:
    return math.log(mean / (1 - mean))


FAMILIES = {
    "linear": Family("LinearRegression", "real", float, ("sigma",)),
    "student": Family("StudentRegression", "real", float, ("sigma", "nu")),
    "logistic": Family("LogisticRegression", "binary", _logit),
    "probit": Family("ProbitRegression", "binary", NormalDist().inv_cdf),
    "binomial": Family("BinomialRegression", "trials", _logit),
    "poisson": Family("PoissonRegression", "count", math.log),
    "negative-binomial": Family("NegativeBinomialRegression", "count", math.log, ("shape",)),
    "gamma": Family("GammaRegression", "positive", math.log, ("shape",)),
    "weibull": Family("WeibullRegression", "survival", math.log, ("shape",)),
    "ordinal": Family("OrdinalRegression", "ranks", float),
    "multinomial": Family("MultinomialRegression", "classes", float),
}


def impossible(
    family: str | None, values: Mapping[str, np.ndarray]
) -> Iterator[tuple[str, np.ndarray, str]]:
    """For each rule: the role that it is about, the rows that break it, and what they are."""
    if "weights" in values:
        yield "weights", values["weights"] < 0, "is a negative weight"
    if family is None or "target" not in values:
        return
    kind, y = FAMILIES[family].target, values["target"]
    if kind in ("count", "trials"):
        yield "target", (y < 0) | (y != y.round()), f"is not a count, which a {family} fit needs"
    if kind in ("positive", "survival"):
        yield "target", y <= 0, f"is not above zero, which a {family} fit needs"
    if kind == "trials":
        failures = values["companion"]
        yield "companion", failures < 0, "is negative, so there are more successes than trials"
        yield "companion", failures != failures.round(), "is not a count of failures"
    if kind == "survival":
        rule = "is not 1 for an event or 0 for censoring. Write it as in Surv(time, status == 2)"
        yield "companion", ~np.isin(values["companion"], (0, 1)), rule

"""The families of regression, by name. This file does without torch, so `--help` is instant."""

import re
from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from torchsmc.families.base import Family

#: Each family's file and class, and then its names in statsmodels, Bambi and brms.
_REGISTRY = {
    "logistic": ("binary.Logistic", "bernoulli", "logit"),
    "probit": ("binary.Probit",),
    "poisson": ("poisson.Poisson",),
    "linear": ("linear.Gaussian", "gaussian", "normal"),
    "binomial": ("binomial.Binomial",),
    "negative-binomial": ("negative_binomial.NegativeBinomial", "negbinomial"),
    "gamma": ("gamma.Gamma",),
    "student": ("student.Student", "t", "studentt"),
    "ordinal": ("classes.Ordinal", "cumulative"),
    "multinomial": ("classes.Multinomial", "categorical"),
    "weibull": ("weibull.Weibull",),
}


def names() -> list[str]:
    return list(_REGISTRY)


def family_name(given: str) -> str:
    """Ours, for any usual spelling. An unknown one comes back as it is."""
    for name, (_, *others) in _REGISTRY.items():
        if _letters(given) in map(_letters, [name, *others]):
            return name
    return given


def family_type(name: str) -> "type[Family]":
    file, _, kind = _REGISTRY[name][0].partition(".")
    return getattr(import_module(f"{__name__}.{file}"), kind)


def registered_name(kind: "type[Family]") -> str:
    place = f"{kind.__module__.rpartition('.')[2]}.{kind.__name__}"
    return next((name for name, (own, *_) in _REGISTRY.items() if own == place), kind.__name__)


def _letters(name: str) -> str:
    return re.sub(r"[-_ ]", "", name.lower())

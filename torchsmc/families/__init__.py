"""The families of regression, by name. This file does without torch, so `--help` is instant."""

import re
from functools import cache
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
    "lognormal": ("lognormal.LogNormal",),
    "beta": ("beta.Beta",),
    "beta-binomial": ("beta.BetaBinomial",),
    "tweedie": ("tweedie.Tweedie",),
}
#: By the start of a name: the class that wraps a family, and the families that it takes.
_WRAPPERS = {
    "zero-inflated-": ("zeros.ZeroInflated", "poisson", "negative-binomial"),
    "hurdle-": ("zeros.Hurdle", "poisson", "negative-binomial", "gamma", "lognormal"),
}
#: What the left side of a formula can add to a family, and the class that wraps it for that.
_ADDITIONS = {
    "right-censored": "censoring.RightCensored",
    "left-censored": "censoring.LeftCensored",
    "interval-censored": "censoring.IntervalCensored",
    "se": "known_errors.KnownErrors",
    "se-and-sigma": "known_errors.KnownAndOtherErrors",
}
LINKS = ("identity", "log", "logit", "probit", "cloglog")


def names() -> list[str]:
    return list(_spellings())


def family_name(given: str) -> str:
    """Ours, for any usual spelling. An unknown one comes back as it is."""
    for name, spellings in _spellings().items():
        if _letters(given) in map(_letters, spellings):
            return name
    return given


def family_type(name: str, link: str | None = None, addition: str | None = None) -> "type[Family]":
    """`link` is one of the family's `other_links`, and `addition` one of its `additions`."""
    if name in _REGISTRY and not (link or addition):
        return _load(_REGISTRY[name][0])
    return _derived(name, link, addition)


@cache
def _derived(name: str, link: str | None, addition: str | None) -> "type[Family]":
    if addition:
        kind = _load(_ADDITIONS[addition]).around(family_type(name, link))
    elif link:
        kind = family_type(name).relinked(link)
    else:
        start = next(filter(name.startswith, _WRAPPERS))
        kind = _load(_WRAPPERS[start][0]).around(family_type(name.removeprefix(start)))
    return kind.derived(recipe=(name, link, addition))


def registered_name(kind: "type[Family]") -> str:
    if kind.recipe:
        return kind.recipe[0]
    place = f"{kind.__module__.rpartition('.')[2]}.{kind.__name__}"
    return next((name for name, (own, *_) in _REGISTRY.items() if own == place), kind.__name__)


def _spellings() -> dict[str, list[str]]:
    plain = {name: [name, *others] for name, (_, *others) in _REGISTRY.items()}
    return plain | {
        start + name: [start + spelling for spelling in plain[name]]
        for start, (_, *wrapped) in _WRAPPERS.items()
        for name in wrapped
    }


def _load(place: str) -> "type[Family]":
    file, _, kind = place.partition(".")
    return getattr(import_module(f"{__name__}.{file}"), kind)


def _letters(name: str) -> str:
    return re.sub(r"[-_ ]", "", name.lower())

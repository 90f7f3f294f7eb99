"""Priors as plain data that can be saved, and as torch distributions."""

import math
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, distributions
from torch.distributions import Distribution, constraints

from torchsmc.core.half_student import HalfStudentT
from torchsmc.errors import ArgumentError
from torchsmc.families.parameters import LOGIT, Parameter

#: Distributions that can be saved, with their arguments as torch names them.
Allowed = Mapping[str, Sequence[str]]
OF_COEFFICIENTS = {
    "Normal": ("loc", "scale"),
    "StudentT": ("df", "loc", "scale"),
    "Cauchy": ("loc", "scale"),
    "Laplace": ("loc", "scale"),
}
#: Their scale is a parameter, which all the slopes of a predictor that have them share.
LEARNT: Allowed = {"horseshoe": (), "ridge": ()}
OF_SLOPES = {**OF_COEFFICIENTS, **LEARNT}
OF_POSITIVES = {
    "HalfNormal": ("scale",),
    "HalfCauchy": ("scale",),
    "HalfStudentT": ("df", "scale"),
    "Exponential": ("rate",),
    "Gamma": ("concentration", "rate"),
    "LogNormal": ("loc", "scale"),
}
OF_CHANCES = {"Beta": ("concentration1", "concentration0")}
OF_BOUNDED = {"Uniform": ("low", "high")}
_ARGUMENTS = OF_COEFFICIENTS | OF_POSITIVES | OF_CHANCES | OF_BOUNDED
#: The name of a distribution, and then its arguments.
Prior = Sequence[Any]


@dataclass(frozen=True)
class Priors:
    """`scale` and `intercept` are on the standardised scale, and `by_name` in the user's units."""

    scale: float
    intercept: float
    by_name: dict[str, Prior] = field(default_factory=dict)

    def standardised(self, name: str, unit: float, default: Prior) -> Prior:
        """As `of_positive`, in plain data."""
        return divided(self.by_name[name], unit) if name in self.by_name else default

    def of_positive(self, name: str, unit: float, default: Distribution) -> Distribution:
        """Standardised, for the line that is `unit` times a positive parameter."""
        if name not in self.by_name:
            return default
        if isinstance(default, distributions.Uniform):
            (_, low, high), (_, least, most) = self.by_name[name], as_plain(default)
            if not least - 1e-6 < low < high < most + 1e-6:
                cause = f"the prior of {name!r} must be a range within {least:g} to {most:g}"
                raise ArgumentError(cause, kind="prior", parameter=name)
        return make_prior(self.by_name[name] if unit == 1 else divided(self.by_name[name], unit))


class _Entrywise(Distribution):
    """Independent entries with different kinds of distribution."""

    arg_constraints: dict[str, constraints.Constraint] = {}  # noqa: RUF012

    def __init__(self, parts: list[Distribution], places: list[Tensor]) -> None:
        self.parts, self.places = parts, places
        size = torch.Size([sum(map(len, places))])
        super().__init__(parts[0].batch_shape[:-1], size, validate_args=False)

    @property
    def support(self) -> constraints.Constraint:
        is_real = type(self.parts[0]).__name__ in OF_COEFFICIENTS
        return constraints.independent(constraints.real if is_real else constraints.positive, 1)

    def expand(self, batch_shape: Sequence[int], _instance: object = None) -> "_Entrywise":
        parts = [part.expand([*batch_shape, part.batch_shape[-1]]) for part in self.parts]
        return _Entrywise(parts, self.places)

    def log_prob(self, value: Tensor) -> Tensor:
        pairs = zip(self.parts, self.places, strict=True)
        return torch.stack([part.log_prob(value[..., at]).sum(-1) for part, at in pairs]).sum(0)

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        draws = torch.cat([part.sample(torch.Size(sample_shape)) for part in self.parts], -1)
        return draws[..., torch.cat(self.places).argsort()]


def allowed_for(parameter: Parameter) -> Allowed:
    """For a family's later parameter that has no terms."""
    if parameter.link is LOGIT:
        return OF_CHANCES
    return OF_BOUNDED if parameter.link and parameter.link.name == LOGIT.name else OF_POSITIVES


def joint_prior(entries: Sequence[Prior]) -> Distribution:
    places: dict[str, list[int]] = {}
    for j, (kind, *_) in enumerate(entries):
        places.setdefault(kind, []).append(j)
    parts = [
        make_prior([kind, *zip(*(entries[j][1:] for j in own), strict=True)])
        for kind, own in places.items()
    ]
    indices = [torch.tensor(own, device="cpu") for own in places.values()]
    return parts[0] if len(parts) == 1 else _Entrywise(parts, indices)


def make_prior(prior: Prior) -> Distribution:
    values = (torch.tensor(value, dtype=torch.float64, device="cpu") for value in prior[1:])
    kind = HalfStudentT if prior[0] == "HalfStudentT" else getattr(distributions, prior[0])
    return kind(*values)


def divided(prior: Prior, unit: float) -> Prior:
    """The distribution of a positive variable divided by `unit`."""
    kind, *others, last = prior
    if kind == "LogNormal":
        return kind, others[0] - math.log(unit), last
    return kind, *others, last * unit if _ARGUMENTS[kind][-1] == "rate" else last / unit


def as_plain(prior: Distribution) -> Prior:
    kind = type(prior).__name__
    return [kind, *(float(getattr(prior, name)) for name in _ARGUMENTS.get(kind, ()))]


def checked_prior(key: str, given: Distribution | str, allowed: Allowed) -> Prior:
    """From a torch distribution, or from text such as "normal(0, 1)"."""
    prior: Prior = [""]
    if isinstance(given, Distribution) and given.batch_shape.numel() == 1:
        prior = as_plain(given)
    elif found := re.fullmatch(
        r"([a-z]+)\((.*)\)", re.sub(r"[\s_]", "", str(given)), re.IGNORECASE
    ):
        kind = next((kind for kind in allowed if kind.lower() == found[1].lower()), "")
        with suppress(ValueError):
            prior = [kind, *map(float, found[2].split(",") if found[2] else ())]
    kind, *values = prior
    if kind not in allowed or len(values) != len(allowed[kind]):
        forms = ", ".join(f"{kind}({', '.join(names)})" for kind, names in allowed.items())
        cause = f"the prior of {key!r} must be one of {forms}, with plain numbers"
        raise ArgumentError(cause, kind="prior", parameter=key)
    for name, value in zip(allowed[kind], values, strict=True):
        if not math.isfinite(value) or (name != "loc" and value <= 0):
            cause = f"the prior of {key!r} cannot have a {name} of {value:g}"
            raise ArgumentError(cause, kind="prior", parameter=key)
    return prior


def show_prior(prior: Prior) -> str:
    return f"{prior[0]}({', '.join(f'{value:g}' for value in prior[1:])})"

"""The priors of a table's fit, and the model that has them."""

import difflib
import math
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, distributions
from torch.distributions import Distribution, constraints

from torchsmc import models
from torchsmc.core.model import Model
from torchsmc.regression.coefficients import coefficient_names
from torchsmc.regression.design import Design
from torchsmc.regression.families import FAMILIES
from torchsmc.tables.cells import show

# The distributions that can be saved, with their arguments as torch names them.
_OF_COEFFICIENTS = {
    "Normal": ("loc", "scale"),
    "StudentT": ("df", "loc", "scale"),
    "Cauchy": ("loc", "scale"),
    "Laplace": ("loc", "scale"),
}
_OF_POSITIVES = {
    "HalfNormal": ("scale",),
    "HalfCauchy": ("scale",),
    "Exponential": ("rate",),
    "Gamma": ("concentration", "rate"),
    "LogNormal": ("loc", "scale"),
}
_ARGUMENTS = _OF_COEFFICIENTS | _OF_POSITIVES
#: The name of a distribution, and then its arguments.
Prior = Sequence[Any]


@dataclass(frozen=True)
class Priors:
    """`scale` and `intercept` are on the standardised scale, and `by_name` in the user's units."""

    scale: float
    intercept: float
    by_name: dict[str, Prior] = field(default_factory=dict)

    def describe(self, design: Design, model: Model) -> str:
        linear, own = coefficient_names(design)
        chosen = [f"{name} ~ {_show(prior)}" for name, prior in self.by_name.items()]
        usual = []
        if any(name not in self.by_name for name in linear[not design.intercept :]):
            usual.append(
                f"{'other ' * bool(design.direct)}coefficients ~ Normal(0, {self.scale:g})"
            )
        for name, parameter in zip(own, FAMILIES[design.family].parameters, strict=False):
            if name not in self.by_name:
                usual.append(f"{name} ~ {_show(_plain(model.priors[parameter]))}")
        standardised = [f"on the standardised scale, {', '.join(usual)}"] if usual else []
        return "; ".join([*chosen, *standardised])


def choose_priors(
    design: Design, scale: float, given: Mapping[str, Distribution | str]
) -> tuple[Design, Priors]:
    """The design comes back with the coefficients that have their own priors marked."""
    if not isinstance(given, Mapping):
        raise TypeError('priors maps terms to distributions, as in {"x": "normal(0, 1)"}')
    linear, own = coefficient_names(design)
    own = own[: len(FAMILIES[design.family].parameters)]
    has_intercept = design.intercept and design.family != "ordinal"
    coefficients = [*linear[not has_intercept :], *own]
    meanings = {"Intercept": linear[:1]} if has_intercept else {}
    meanings |= {_bare(name): [name] for name in coefficients}
    terms: dict[str, list[str]] = {}
    for name, regressor in zip(linear[1:], design.regressors, strict=True):
        terms.setdefault(_bare(regressor.term), []).append(name)
    by_name: dict[str, Prior] = {}
    # A single coefficient's prior overrides its term's.
    for key in sorted(given, key=lambda key: _bare(key) in meanings):
        # Levels such as "a b" and "ab" differ only as they are written.
        names = [key] if key in coefficients else meanings.get(_bare(key), terms.get(_bare(key)))
        if not names:
            known = list(dict.fromkeys([*(r.term for r in design.regressors), *coefficients]))
            close = difflib.get_close_matches(key, known, 1)
            hint = f"Did you mean {close[0]!r}?" if close else f"There are {show(known, 12)}"
            raise ValueError(f"there is no term or coefficient {key!r} to have a prior. {hint}")
        allowed = _OF_POSITIVES if names[0] in own else _OF_COEFFICIENTS
        by_name |= dict.fromkeys(names, _checked(key, given[key], allowed))
    direct = [j for j, name in enumerate(linear) if name in by_name]
    null = FAMILIES[design.family].link(design.target_mean)
    return replace(design, direct=direct), Priors(float(scale), null, by_name)


def build_model(design: Design, priors: Priors) -> Model:
    """Saved fits are checked against this model, so it must stay as it is for their priors."""
    family, (linear, own) = FAMILIES[design.family], coefficient_names(design)
    # The intercept that fits the target's mean goes to whichever coefficients stand for it.
    means = (priors.intercept * design.constant).astype(np.float32).tolist()
    entries: list[Prior] = [("Normal", mean, priors.scale) for mean in means]
    for j in design.direct:
        kind, *others, loc, scale = priors.by_name[linear[j]]
        unit, shift = design.to_user[0][j, j], design.to_user[1][j]
        entries[j] = (kind, *others, (loc - shift) / unit, scale / abs(unit))
    options: dict[str, Any] = {"prior": _joint(entries[1:] or [("Normal", 0.0, 1.0)])}
    if design.family == "ordinal":
        options["cutpoints_prior"] = _make(entries[0])
    else:
        options |= {"intercept": design.intercept, "intercept_prior": _make(entries[0])}
    for name, parameter in zip(own, family.parameters, strict=False):
        if name in priors.by_name:
            unit = design.target_units[1] if parameter == "sigma" else 1.0
            options[f"{parameter}_prior"] = _make(_divided(priors.by_name[name], unit))
    classes = [len(design.target.levels or ())] if family.has_classes else []
    model = getattr(models, family.model)(design.num_features, *classes, **options)
    return model.float()  # as the rows are. Priors keep their precision.


class _Entrywise(Distribution):
    """Independent entries with different kinds of distribution."""

    arg_constraints: dict[str, constraints.Constraint] = {}  # noqa: RUF012
    support = constraints.real_vector

    def __init__(self, parts: list[Distribution], places: list[Tensor]) -> None:
        self.parts, self.places = parts, places
        size = torch.Size([sum(map(len, places))])
        super().__init__(parts[0].batch_shape[:-1], size, validate_args=False)

    def expand(self, batch_shape: Any, _instance: Any = None) -> "_Entrywise":
        parts = [part.expand([*batch_shape, part.batch_shape[-1]]) for part in self.parts]
        return _Entrywise(parts, self.places)

    def log_prob(self, value: Tensor) -> Tensor:
        pairs = zip(self.parts, self.places, strict=True)
        return torch.stack([part.log_prob(value[..., at]).sum(-1) for part, at in pairs]).sum(0)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        draws = torch.cat([part.sample(sample_shape) for part in self.parts], -1)
        return draws[..., torch.cat(self.places).argsort()]


def _joint(entries: Sequence[Prior]) -> Distribution:
    places: dict[str, list[int]] = {}
    for j, (kind, *_) in enumerate(entries):
        places.setdefault(kind, []).append(j)
    parts = [
        _make([kind, *zip(*(entries[j][1:] for j in own), strict=True)])
        for kind, own in places.items()
    ]
    indices = [torch.tensor(own, device="cpu") for own in places.values()]
    return parts[0] if len(parts) == 1 else _Entrywise(parts, indices)


def _make(prior: Prior) -> Distribution:
    values = (torch.tensor(value, dtype=torch.float64, device="cpu") for value in prior[1:])
    return getattr(distributions, prior[0])(*values)


def _divided(prior: Prior, unit: float) -> Prior:
    """The distribution of a positive variable divided by `unit`."""
    kind, *others, last = prior
    if kind == "LogNormal":
        return kind, others[0] - math.log(unit), last
    return kind, *others, last * unit if _ARGUMENTS[kind][-1] == "rate" else last / unit


def _plain(prior: Distribution) -> Prior:
    kind = type(prior).__name__
    return [kind, *(float(getattr(prior, name)) for name in _ARGUMENTS.get(kind, ()))]


def _checked(key: str, given: Distribution | str, allowed: Mapping[str, Sequence[str]]) -> Prior:
    """From a torch distribution, or from text such as "normal(0, 1)"."""
    prior: Prior = [""]
    if isinstance(given, Distribution) and given.batch_shape.numel() == 1:
        prior = _plain(given)
    elif found := re.fullmatch(
        r"([a-z]+)\((.*)\)", re.sub(r"[\s_]", "", str(given)), re.IGNORECASE
    ):
        kind = next((kind for kind in allowed if kind.lower() == found[1].lower()), "")
        with suppress(ValueError):
            prior = [kind, *map(float, found[2].split(","))]
    kind, *values = prior
    if kind not in allowed or len(values) != len(allowed[kind]):
        forms = ", ".join(f"{kind}({', '.join(names)})" for kind, names in allowed.items())
        raise ValueError(f"the prior of {key!r} must be one of {forms}, with plain numbers")
    for name, value in zip(allowed[kind], values, strict=True):
        if not math.isfinite(value) or (name != "loc" and value <= 0):
            raise ValueError(f"the prior of {key!r} cannot have a {name} of {value:g}")
    return prior


def _bare(name: str) -> str:
    """A term however it is spaced, quoted, ordered or wrapped in C()."""
    name = re.sub(r"[\s`]", "", str(name))
    name = re.sub(r"\b(?:C|factor)\(([^(),]*)(?:,(?:[^()]|\([^()]*\))*)?\)", r"\1", name)
    return ":".join(sorted(re.split(r":(?![^\[]*\])", name)))


def _show(prior: Prior) -> str:
    return f"{prior[0]}({', '.join(f'{value:g}' for value in prior[1:])})"

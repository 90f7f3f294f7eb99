"""The priors of a table's fit, and the model that has them."""

import difflib
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from itertools import count, islice
from typing import Any

import numpy as np
from torch.distributions import Distribution

from torchsmc import models
from torchsmc.core.model import Model
from torchsmc.models.multilevel.groups import DEFAULT_SD_PRIOR
from torchsmc.regression.coefficients import coefficient_names
from torchsmc.regression.design import Design
from torchsmc.regression.distributions import (
    OF_COEFFICIENTS,
    OF_POSITIVES,
    Prior,
    as_plain,
    checked_prior,
    divided,
    joint_prior,
    make_prior,
    show_prior,
)
from torchsmc.regression.families import FAMILIES
from torchsmc.regression.groups.spreads import sd_names, spread_names
from torchsmc.tables.cells import show


@dataclass(frozen=True)
class Priors:
    """`scale` and `intercept` are on the standardised scale, and `by_name` in the user's units."""

    scale: float
    intercept: float
    by_name: dict[str, Prior] = field(default_factory=dict)

    def describe(self, design: Design, model: Model) -> str:
        linear, own = coefficient_names(design)
        chosen = [f"{name} ~ {show_prior(prior)}" for name, prior in self.by_name.items()]
        usual = []
        if any(name not in self.by_name for name in linear[not design.intercept :]):
            usual.append(
                f"{'other ' * bool(design.direct)}coefficients ~ Normal(0, {self.scale:g})"
            )
        for name, parameter in zip(own, FAMILIES[design.family].parameters, strict=False):
            if name not in self.by_name:
                usual.append(f"{name} ~ {show_prior(as_plain(model.priors[parameter]))}")
        sds = [name for names in _sd_names(design) for name in names]
        if rest := [name for name in sds if name not in self.by_name]:
            other = "other " * (len(rest) < len(sds))
            usual.append(f"{other}group sds ~ {show_prior(as_plain(DEFAULT_SD_PRIOR))}")
        if any(v.block.correlated and v.size > 1 for v in design.varying):
            usual.append("correlations ~ LKJ(1)")
        standardised = [f"on the standardised scale, {', '.join(usual)}"] if usual else []
        return "; ".join([*chosen, *standardised])


def choose_priors(
    design: Design, scale: float, given: Mapping[str, Distribution | str]
) -> tuple[Design, Priors]:
    """The design comes back with the coefficients that have their own priors marked."""
    if not isinstance(given, Mapping):
        raise TypeError('priors maps terms to distributions, as in {"x": "normal(0, 1)"}')
    linear, own = coefficient_names(design)
    sds = _sd_names(design)
    own = own[: len(FAMILIES[design.family].parameters)] + [name for names in sds for name in names]
    has_intercept = design.intercept and design.family != "ordinal"
    coefficients = [*linear[not has_intercept :], *own]
    meanings = {"Intercept": linear[:1]} if has_intercept else {}
    meanings |= {_bare(name): [name] for name in coefficients}
    terms: dict[str, list[str]] = {}
    for name, regressor in zip(linear[1:], design.regressors, strict=True):
        terms.setdefault(_bare(regressor.term), []).append(name)
    for varying, reported in zip(design.varying, sds, strict=True):
        written = ["intercept"] * varying.block.intercept + [slope.term for slope in varying.slopes]
        for term, name in zip(written, reported, strict=True):
            terms.setdefault(_bare(f"sd({term} | {varying.grouping.name})"), []).append(name)
    by_name: dict[str, Prior] = {}
    # A single coefficient's prior overrides its term's.
    for key in sorted(given, key=lambda key: _bare(key) in meanings):
        # Levels such as "a b" and "ab" differ only as they are written.
        names = [key] if key in coefficients else meanings.get(_bare(key), terms.get(_bare(key)))
        if not names and str(key).startswith("cor(") and design.blocks:
            raise ValueError(
                f"{key!r} cannot have a prior of its own: correlations are LKJ(1), or else zero "
                "with (x || g)"
            )
        if not names:
            known = list(dict.fromkeys([*(r.term for r in design.regressors), *coefficients]))
            close = difflib.get_close_matches(key, known, 1)
            hint = f"Did you mean {close[0]!r}?" if close else f"There are {show(known, 12)}"
            raise ValueError(f"there is no term or coefficient {key!r} to have a prior. {hint}")
        allowed = OF_POSITIVES if names[0] in own else OF_COEFFICIENTS
        by_name |= dict.fromkeys(names, checked_prior(key, given[key], allowed))
    direct = [j for j, name in enumerate(linear) if name in by_name]
    null = FAMILIES[design.family].link(design.target_mean)
    blocks = [
        replace(block, direct=[k for k, name in enumerate(names) if name in by_name])
        for block, names in zip(design.blocks, sds, strict=True)
    ]
    return replace(design, direct=direct, blocks=blocks), Priors(float(scale), null, by_name)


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
    options: dict[str, Any] = {"prior": joint_prior(entries[1:] or [("Normal", 0.0, 1.0)])}
    if design.family == "ordinal":
        options["cutpoints_prior"] = make_prior(entries[0])
    else:
        options |= {"intercept": design.intercept, "intercept_prior": make_prior(entries[0])}
    for name, parameter in zip(own, family.parameters, strict=False):
        if name in priors.by_name:
            unit = design.target_units[1] if parameter == "sigma" else 1.0
            options[f"{parameter}_prior"] = make_prior(divided(priors.by_name[name], unit))
    classes = [len(design.target.levels or ())] if family.has_classes else []
    model = getattr(models, family.model)(design.num_features, *classes, **options)
    model = model.float()  # as the rows are. Priors keep their precision.
    return models.MultilevelRegression(model, _groups(design, priors)) if design.blocks else model


def _groups(design: Design, priors: Priors) -> dict[str, models.GroupEffects]:
    groups, usual, columns = {}, as_plain(DEFAULT_SD_PRIOR), count()
    for varying, names in zip(design.varying, _sd_names(design), strict=True):
        units = design.target_units[1] * np.abs(varying.to_user.diagonal())
        entries = [
            divided(priors.by_name[name], unit) if name in priors.by_name else usual
            for name, unit in zip(names, units.tolist(), strict=True)
        ]
        groups[varying.key] = models.GroupEffects(
            varying.grouping.num_levels,
            list(islice(columns, varying.num_slopes)),
            varying.block.intercept,
            varying.block.correlated,
            joint_prior(entries) if varying.block.direct else DEFAULT_SD_PRIOR,
            slopes_from="z",
        )
    return groups


def _sd_names(design: Design) -> list[list[str]]:
    """Those of each block, as they are reported."""
    written = list(spread_names(design))
    reported = dict(zip(written[::-1], coefficient_names(design)[1][::-1], strict=False))
    return [[reported[name] for name in sd_names(varying)] for varying in design.varying]


def _bare(name: str) -> str:
    """A term however it is spaced, quoted, ordered or wrapped in C()."""
    name = re.sub(r"[\s`]", "", str(name))
    name = re.sub(r"\b(?:C|factor)\(([^(),]*)(?:,(?:[^()]|\([^()]*\))*)?\)", r"\1", name)
    if found := re.fullmatch(r"sd\((.*)\)", name):
        return f"sd({'|'.join(map(_bare, found[1].split('|')))})"
    return ":".join(sorted(re.split(r":(?![^\[]*\])", name)))

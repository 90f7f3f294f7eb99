"""The priors of a table's fit, and the model that has them."""

import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from itertools import chain

import torch
from torch.distributions import Distribution

from torchsmc.core.model import Model
from torchsmc.errors import ArgumentError, ArgumentTypeError
from torchsmc.models import MultilevelRegression
from torchsmc.models.glm.assembled import assemble
from torchsmc.models.glm.predictors import coefficient_names
from torchsmc.models.glm.priors import broadcast
from torchsmc.models.multilevel.general import GeneralMultilevel
from torchsmc.problems import did_you_mean
from torchsmc.regression.design import Design
from torchsmc.regression.distributions import (
    LEARNT,
    OF_SLOPES,
    Prior,
    Priors,
    checked_prior,
    joint_prior,
    show_prior,
)
from torchsmc.regression.rank import restored
from torchsmc.regression.terms.base import Blueprint, Slot
from torchsmc.regression.terms.coefficients import Coefficients, Predictor
from torchsmc.tables.cells import count, show

_LEARNT_LINES = tuple(f"sd({kind})" for kind in LEARNT)


def choose_priors(
    design: Design, scale: float, given: Mapping[str, Distribution | str]
) -> tuple[Design, Priors]:
    """The design comes back with the coefficients that have their own priors marked."""
    if not isinstance(given, Mapping):
        cause = 'priors maps terms to distributions, as in {"x": "normal(0, 1)"}'
        raise ArgumentTypeError(cause, kind="prior", parameter="priors")
    if any(map(is_learnt, given.values())) and any(own.aliased for own in design.predictors):
        design = _with_shrunk_columns(design, given)
    by_name = _of_slopes(design, given)
    design = replace(design, predictors=[_marked(term, by_name) for term in design.coefficients])
    by_name |= _by_name(design, {k: v for k, v in given.items() if _is_of_scale(k)})
    blocks = [
        replace(term.block, direct=[k for k, slot in enumerate(term.slots) if slot.name in by_name])
        for term in design.varying
    ]
    family = design.likelihood
    null = 0.0 if design.classes else family.link.to_predictor(design.target_mean)
    return replace(design, blocks=blocks), Priors(float(scale), null, by_name)


def build_model(design: Design, priors: Priors) -> Model:
    """Saved fits are checked against this model, so it must stay as it is for their priors."""
    blueprint, family = Blueprint(), design.likelihood
    for term in design.terms:
        term.build(blueprint, priors)
    lines = (len(design.classes) - 1,) if family.has_many_predictors else ()
    ordered: dict[str, Distribution] = {}
    for beta, intercept in map(coefficient_names, ("", *family.predicted)):
        if slopes := blueprint.slopes[beta]:
            ordered[beta] = broadcast(beta, joint_prior(slopes), (*lines, len(slopes)))
        if intercept in blueprint.others:
            ordered[intercept] = broadcast(intercept, blueprint.others[intercept], lines)
    others = {name: prior for name, prior in blueprint.others.items() if name not in ordered}
    for name, scales in blueprint.scales.items():
        others[name] = broadcast(name, joint_prior(scales), (*lines, len(scales)))
    model = assemble(family, design.num_features, ordered | others, blueprint.shrinkages)
    model = model.to(torch.float32 if design.dtype == "<f4" else torch.float64)  # as the rows are
    if design.is_general:
        numbers = {name: k for k, name in enumerate(("", *family.predicted))}
        fed = [numbers[block.parameter] + block.line for block in design.blocks]
        return GeneralMultilevel(model, blueprint.groups, fed)
    return MultilevelRegression(model, blueprint.groups) if blueprint.groups else model


def describe_priors(design: Design, priors: Priors) -> str:
    kinds = Counter(prior[0] for prior in priors.by_name.values() if prior[0] in LEARNT)
    chosen = [f"{count(number, 'slope')} ~ {kind}()" for kind, number in kinds.items()]
    chosen += [f"{k} ~ {show_prior(v)}" for k, v in priors.by_name.items() if v[0] not in LEARNT]
    usual = dict.fromkeys(line for term in design.terms for line in term.default_priors(priors))
    return "; ".join([*chosen, *[f"on the standardised scale, {', '.join(usual)}"] * bool(usual)])


def is_learnt(prior: object) -> bool:
    """Of a prior as the user gave it."""
    return str(prior).strip().lower().startswith(tuple(LEARNT))


def _is_of_scale(key: str) -> bool:
    return _bare(key).endswith(_LEARNT_LINES)


def _of_slopes(design: Design, given: Mapping[str, Distribution | str]) -> dict[str, Prior]:
    """All but those of learnt scales, whose lines are there only once the slopes have priors."""
    named = {k: v for k, v in given.items() if not (_is_dot(k) or _is_of_scale(k))}
    return _for_all_slopes(design, given) | _by_name(design, named)


def _with_shrunk_columns(design: Design, given: Mapping[str, Distribution | str]) -> Design:
    """A prior that learns its scale shares an effect among collinear columns, so they all stay."""
    whole = replace(design, predictors=list(map(restored, design.coefficients)))
    by_name = _of_slopes(whole, given)
    shrunk = ({*chain(*_marked(term, by_name).learnt.values())} for term in whole.coefficients)
    return replace(design, predictors=list(map(restored, design.coefficients, shrunk)))


def _marked(term: Coefficients, by_name: Mapping[str, Prior]) -> Predictor:
    kinds = {j: by_name[name][0] for j, name in enumerate(term.names) if name in by_name}
    learnt = {
        kind: [j for j in kinds if kinds[j] == kind] for kind in LEARNT if kind in kinds.values()
    }
    return replace(
        term.predictor, direct=[j for j in kinds if kinds[j] not in LEARNT], learnt=learnt
    )


def _is_dot(key: str) -> bool:
    return re.fullmatch(r"(\w+:)?\.", str(key).replace(" ", "")) is not None


def _for_all_slopes(design: Design, given: Mapping[str, Distribution | str]) -> dict[str, Prior]:
    """A dot is every slope, and `sigma: .` every slope of that parameter."""
    by_name: dict[str, Prior] = {}
    for key in sorted(filter(_is_dot, given), key=lambda key: ":" in key):
        parameter = key.rpartition(":")[0].strip()
        terms = [each for each in design.coefficients if parameter in ("", each.place.parameter)]
        if not (names := [name for term in terms for name in term.names[1:]]):
            cause = f"there is no plain slope for {key!r} to stand for"
            raise ArgumentError(cause, kind="unknown-term", parameter=key)
        by_name |= dict.fromkeys(names, checked_prior(key, given[key], OF_SLOPES))
    return by_name


def _by_name(design: Design, given: Mapping[str, Distribution | str]) -> dict[str, Prior]:
    if not given:
        return {}
    slots = [slot for term in design.terms for slot in term.slots]
    # Levels such as "a b" and "ab" differ only as they are written.
    exact = {slot.name: [slot] for slot in slots}
    singles: dict[str, list[Slot]] = {}
    for slot in filter(lambda slot: slot.alias, slots):
        singles.setdefault(_bare(slot.alias), []).append(slot)
    singles |= {_bare(slot.name): [slot] for slot in slots}
    terms: dict[str, list[Slot]] = {}
    for slot in filter(lambda slot: slot.term, slots):
        terms.setdefault(_bare(slot.term), []).append(slot)
    by_name: dict[str, Prior] = {}
    # A single coefficient's prior overrides its term's.
    for key in sorted(given, key=lambda key: _bare(key) in singles):
        if not (found := exact.get(key) or singles.get(_bare(key)) or terms.get(_bare(key))):
            raise _unknown(key, slots, bool(design.blocks))
        prior = checked_prior(key, given[key], found[0].allowed)
        by_name |= {slot.name: prior for slot in found}
    return by_name


def _unknown(key: str, slots: list[Slot], has_groups: bool) -> ArgumentError:
    if str(key).startswith("cor(") and has_groups:
        cause = f"{key!r} cannot have a prior of its own"
        remedy = "Correlations are LKJ(1), or else zero with (x || g)"
    else:
        terms = (slot.term for slot in slots if slot.term and not slot.term.startswith("sd("))
        known = list(dict.fromkeys([*terms, *(slot.name for slot in slots)]))
        cause = f"there is no term or coefficient {key!r} to have a prior"
        remedy = did_you_mean(key, known) or f"There are {show(known, 12)}"
    return ArgumentError(cause, kind="unknown-term", parameter=str(key), remedy=remedy)


def _bare(name: str) -> str:
    """A term however it is spaced, quoted, ordered or wrapped in C()."""
    name = re.sub(r"[\s`]", "", str(name))
    name = re.sub(r"\b(?:C|factor)\(([^(),]*)(?:,(?:[^()]|\([^()]*\))*)?\)", r"\1", name)
    if found := re.fullmatch(r"([^(]*:)?sd\((.*)\)", name):
        return f"{found[1] or ''}sd({'|'.join(map(_bare, found[2].split('|')))})"
    return ":".join(sorted(re.split(r":(?![^\[]*\])", name)))

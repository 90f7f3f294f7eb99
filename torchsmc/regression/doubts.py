"""Where the posterior is right for the model, but shows its priors or may mislead."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchsmc.errors import DataError, InferenceError
from torchsmc.problems import Problem, option
from torchsmc.regression.checking.remedies import remedy
from torchsmc.regression.dataset import TableDataset, count_all_rows, manifest_of
from torchsmc.regression.design import Design, design_of
from torchsmc.regression.distributions import Priors
from torchsmc.regression.summary import outcome_name
from torchsmc.regression.terms.coefficients import Coefficients
from torchsmc.regression.terms.constants import Cutpoints
from torchsmc.results.checks.sandwich import understated_sd
from torchsmc.results.posterior import Posterior
from torchsmc.tables.cells import count, show

#: Of the stored rows, which are shuffled. Not sensitive.
INSPECTED_ROWS = 10_000
# In posterior sds. A 95% interval that is so far off holds 83%. A judgement.
_PULLED = 1.0
# Rounding then adds about a ten-thousandth to the noise's variance.
_ROUNDINGS = 30
# Of the distances between the target's values. No measured noise is this fine. A judgement.
_COLLAPSED = 1e-5
# A posterior sd above this share of the prior's means that the prior gave a tenth of the precision.
_VAGUE_SHARE = 0.3
# Of the variances that a fit warns of, which makes the sds a fifth too small. A judgement.
_LEAST_RATIO = 1.5
# Weights whose mean is below this make the sds twice too large, if they are precisions.
_LEAST_MEAN_WEIGHT = 0.25


def after_fit(
    table: TableDataset, priors: Priors, posterior: Posterior, stored: np.ndarray
) -> Iterator[Problem]:
    """`stored` is a sample of the table's rows."""
    design, total_weight = design_of(table), manifest_of(table).total_weight
    refuse_ties(design, priors, stored[:, 0], posterior)
    batch = design.batch(stored)
    rows = dict(batch if isinstance(batch, Mapping) else zip("xy", batch, strict=True))
    yield from _rounding(design, posterior, stored[:, 0])
    yield from _pulled_intercepts(design, priors, posterior)
    yield from _shaped_by_prior(design, priors, posterior)
    yield from _tied_rows(design, posterior, stored)
    yield from _precisions(design, rows.get("weights"), total_weight, count_all_rows(table))
    yield from _sds_too_small(design, posterior.joint, rows, total_weight)


def refuse_ties(design: Design, priors: Priors, y: np.ndarray, posterior: Posterior | None) -> None:
    """Under heavy tails, rows with one value make the likelihood endless as the noise vanishes.

    Before the fit, that is certain if most rows are tied and no prior keeps the tails light.
    """
    family = design.likelihood
    if not family.has_units or family.is_log_concave:
        return
    values, counts = np.unique(y, return_counts=True)
    if len(values) < 2 or counts.max() < 2:
        return
    tied, share = values[counts.argmax()], counts.max() / len(y)
    if posterior is None:
        is_plain = design.predictors[0].intercept and design.roles.keys() == {"target"}
        collapses = (
            is_plain and share > 0.5 and priors.by_name.keys().isdisjoint(family.extra_names)
        )
    else:
        gap = np.median(np.abs(y - tied)[y != tied])
        collapses = bool(_noise(design, posterior, 0.01) < _COLLAPSED * gap)
    if collapses:
        (centre, scale), name = design.target_units, design.target.name
        raise DataError(
            f"{share:.0%} of the rows have the same value of {name!r}, "
            f"{centre + scale * float(tied):.6g}. A {design.family} fit collapses onto such ties, "
            "with no noise, and takes all other rows for outliers",
            kind="ties",
            parameter=name,
            remedy=f"{option('family', 'linear')} gives the effects on the mean",
        )


def _rounding(design: Design, posterior: Posterior, y: np.ndarray) -> Iterator[Problem]:
    family, unit = design.likelihood, design.target_units[1]
    step = float(np.finfo(y.dtype).eps * (np.median(np.abs(y)) if family.is_scaled else 1))
    if not family.is_discrete and (noise := _noise(design, posterior, 0.5)) < _ROUNDINGS * step:
        name = design.target.name
        yield Problem(
            "rounding",
            f"the noise in {name!r}, about {noise * unit:.1g}, is close to the rounding of the "
            f"stored rows, about {step * unit:.1g}, so the sds show that rounding",
            "Unless the columns give it exactly, take their largest effects out of the target, as "
            "in I(y - 2 * x) ~ x",
            name,
        )


def _pulled_intercepts(design: Design, priors: Priors, posterior: Posterior) -> Iterator[Problem]:
    """`prior_scale` is meant for slopes, but is also the width of the intercepts' prior.

    Without a normal prior, the mean would be further out by the covariance times its pull.
    """
    weights, draws = posterior.log_weights.exp(), posterior.draws
    for term in design.terms:
        if isinstance(term, Cutpoints):
            names, values = term.names, draws["cutpoints"]
            centres = torch.full_like(values[0], priors.intercept)
        elif isinstance(term, Coefficients) and design.likelihood.target != "ranks":
            own = [
                j for j in np.flatnonzero(term.constant).tolist() if j not in term.predictor.direct
            ]
            values, entries = term.standardised(draws)[..., own], term.standardised_priors(priors)
            centres = values.new_tensor([entries[j][1] for j in own]).expand_as(values[0])
            names = [term.names[j] for j in own] * values.shape[1:-1].numel()
        else:
            continue
        gaps = (values - centres).flatten(1)
        mean = weights @ gaps
        centred = gaps - mean
        shifts = (weights * (centred @ mean)) @ centred / priors.scale**2
        shifts = shifts.abs() / (weights @ centred.square()).sqrt()
        if pulled := [
            n for n, shift in zip(names, shifts.tolist(), strict=True) if shift > _PULLED
        ]:
            kind = "cutpoints" if isinstance(term, Cutpoints) else "intercepts"
            yield Problem(
                "pulled-intercepts",
                f"the prior scale of {priors.scale:g} also narrows the {kind}, and pulls "
                f"{show(dict.fromkeys(pulled))} by up to {float(shifts.max()):.1f} sds",
                f"Raise {option('prior_scale')}, and narrow single terms with {option('priors')}",
                pulled[0],
            )


def _shaped_by_prior(design: Design, priors: Priors, posterior: Posterior) -> Iterator[Problem]:
    """Of the plain coefficients that have the default prior."""
    weights = posterior.log_weights.exp()
    for term in design.coefficients:
        values = term.standardised(posterior.draws).movedim(0, -1)
        variances = (values - (values @ weights)[..., None]).square() @ weights
        sds = variances.reshape(-1, len(term.names)).amax(0).sqrt().tolist()  # over any classes
        parameter = term.place.parameter
        vague = [
            name
            for j, (name, sd) in enumerate(zip(term.names, sds, strict=True))
            if sd > _VAGUE_SHARE * priors.scale and name not in priors.by_name and (j or parameter)
        ]
        if not vague:
            continue
        if parameter:  # it often has a plateau, as where counts are Poisson's or tails are normal
            cause = (
                f"the rows leave {show(vague)} open on at least one side, so the default prior "
                "shapes the result, and the draws may not reach its far end"
            )
            advice = f"Narrow it with {option('priors')}, or give {parameter} fewer terms"
        else:
            cause = (
                f"the rows say little about {show(vague)}, so the prior shapes the result. Usual "
                "causes are a rare level, near-collinear columns or classes that separate perfectly"
            )
            advice = ""
        yield Problem("prior-shapes-result", cause, advice, vague[0])


def _tied_rows(design: Design, posterior: Posterior, stored: np.ndarray) -> Iterator[Problem]:
    """A scale with terms can vanish in some rows alone, such as a level whose values are equal."""
    family, name = design.likelihood, design.target.name
    if not any(p.has_units and p.name in family.predicted for p in family.parameters):
        return
    term = design.coefficients[1]
    if not term.regressors:
        return
    mean = (posterior.log_weights.exp() @ term.standardised(posterior.draws)).cpu().numpy()
    log_scales = mean[0] + term.columns(stored[:, len(design.roles) :]) @ mean[1:]
    quiet = stored[log_scales < math.log(_COLLAPSED), 0]
    if 0 < 2 * len(np.unique(quiet)) <= len(quiet):
        parameter = term.place.parameter
        yield Problem(
            "ties",
            f"{parameter} collapses towards zero in at least {count(len(quiet), 'row')} whose "
            f"values of {name!r} are tied, so its coefficients and the evidence mean nothing",
            f"Merge their level with another, or give {parameter} fewer terms",
            name,
        )


def _precisions(
    design: Design, weights: Tensor | None, total: float, num_rows: int
) -> Iterator[Problem]:
    """Copies are whole. Other programs take weights as relative, so that their scale is moot."""
    if weights is None or (weights == weights.round()).all():
        return
    if _LEAST_MEAN_WEIGHT < (mean := total / num_rows) < _LEAST_RATIO:
        return
    name = design.roles["weights"].name
    cause = (
        f"the weights in {name!r} have fractions, and count as copies of rows, so "
        f"{count(num_rows, 'row')} stand for {float(f'{total:.3g}'):,.15g}. If they are "
        "precisions, such as 1 / variance, or survey weights, the sds are too "
        f"{'small' if mean > 1 else 'large'} by a factor of about {max(mean, 1 / mean) ** 0.5:,.1f}"
    )
    advice = f"If so, divide them by their mean, {mean:.6g}"
    yield Problem("weights-as-precisions", cause, advice, name)


def _sds_too_small(
    design: Design, joint: Posterior, rows: Mapping[str, Tensor], total_weight: float
) -> Iterator[Problem]:
    family, coefficients = design.likelihood, design.coefficients[0].lines(joint.draws)
    found = understated_sd(joint, family, coefficients, rows, total_weight, _LEAST_RATIO)
    if found is not None:
        cause, advice = found.cause(outcome_name(design), family), remedy(design, "dispersion")
        yield Problem("sds-too-small", cause, advice, str(found.entry))


@contextmanager
def naming_collapse(design: Design) -> Iterator[None]:
    """A scale with terms may shrink until the sampler gives up."""
    try:
        yield
    except InferenceError as error:
        if error.kind != "improper-posterior" or not design.likelihood.predicted:
            raise
        parameter, name = design.likelihood.predicted[0], design.target.name
        remedy = (
            f"Does a level have only tied values of {name!r}? Merge it with another, or give "
            f"{parameter} fewer terms"
        )
        raise InferenceError(replace(error.problem, parameter=name, remedy=remedy)) from None


def _noise(design: Design, posterior: Posterior, level: float) -> float:
    """A quantile of its sd, roughly, in units of the first predictor."""
    family = design.likelihood
    if family.predicted or not family.constants or family.target == "ranks":
        return math.inf
    precision = torch.as_tensor(family.precision(*(posterior.draws[k] for k in family.extra_names)))
    return float(precision.rsqrt().quantile(level))

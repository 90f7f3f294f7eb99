"""Where a fit shows its default priors or its own arithmetic, and not the rows."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import torch

from torchsmc.errors import DataError, InferenceError
from torchsmc.problems import Problem, option
from torchsmc.regression.checks import VAGUE_SHARE
from torchsmc.regression.design import Design
from torchsmc.regression.distributions import Priors
from torchsmc.regression.terms.coefficients import Coefficients
from torchsmc.regression.terms.constants import Cutpoints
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


def rounding(design: Design, posterior: Posterior, y: np.ndarray) -> Iterator[Problem]:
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


def pulled_intercepts(design: Design, priors: Priors, posterior: Posterior) -> Iterator[Problem]:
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


def unbounded(design: Design, priors: Priors, posterior: Posterior) -> Iterator[Problem]:
    """Later parameters often have a plateau, as where counts are Poisson's or tails are normal."""
    weights = posterior.log_weights.exp()
    for term in design.coefficients[1:]:
        values = term.standardised(posterior.draws)
        sds = (weights @ (values - weights @ values).square()).sqrt().tolist()
        vague = [
            name
            for name, sd in zip(term.names, sds, strict=True)
            if sd > VAGUE_SHARE * priors.scale and name not in priors.by_name
        ]
        if vague:
            yield Problem(
                "prior-shapes-result",
                f"the rows leave {show(vague)} open on at least one side, so the default prior "
                "shapes the result, and the draws may not reach its far end",
                f"Narrow it with {option('priors')}, or give {term.place.parameter} fewer terms",
                vague[0],
            )


def tied_rows(design: Design, posterior: Posterior, stored: np.ndarray) -> Iterator[Problem]:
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


@contextmanager
def naming_collapse(design: Design) -> Iterator[None]:
    """Such a scale may also shrink until the sampler gives up."""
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

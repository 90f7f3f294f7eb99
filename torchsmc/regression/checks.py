"""Where the posterior is right for the model, but the model may mislead."""

from collections.abc import Mapping
from itertools import chain

import numpy as np
from torch import Tensor

from torchsmc.problems import Problem
from torchsmc.regression.checking.remedies import remedy
from torchsmc.regression.dataset import TableDataset, count_all_rows, manifest_of
from torchsmc.regression.design import Design, design_of
from torchsmc.regression.summary import outcome_name
from torchsmc.results.checks.sandwich import understated_sd
from torchsmc.results.posterior import Posterior
from torchsmc.tables.cells import count, show

# A posterior sd above this share of the prior's means that the prior gave a tenth of the precision.
VAGUE_SHARE = 0.3
# Of the variances that a fit warns of, which makes the sds a fifth too small. A judgement.
LEAST_RATIO = 1.5
# Weights whose mean is below this make the sds twice too large, if they are precisions.
LEAST_MEAN_WEIGHT = 0.25


def model_problems(
    posterior: Posterior, table: TableDataset, stored: np.ndarray, prior_scale: float
) -> list[Problem]:
    """`stored` is a sample of its rows."""
    design, total_weight = design_of(table), manifest_of(table).total_weight
    batch = design.batch(stored)
    rows = dict(batch if isinstance(batch, Mapping) else zip("xy", batch, strict=True))
    found = [
        _vague(posterior, design, prior_scale),
        _precisions(design, rows.get("weights"), total_weight, count_all_rows(table)),
        _sds_too_small(posterior.joint, design, rows, total_weight),
    ]
    return [problem for problem in found if problem]


def _vague(posterior: Posterior, design: Design, prior_scale: float) -> Problem | None:
    """Of the first predictor's plain coefficients that have the default prior."""
    term, sds = design.coefficients[0], posterior.stddev["beta"]
    widest = sds.reshape(-1, sds.shape[-1]).amax(0).tolist()
    chosen = {*term.predictor.direct, *chain(*term.predictor.learnt.values())}
    vague = [
        name
        for j, (name, sd) in enumerate(zip(term.names[1:], widest, strict=False), 1)
        if sd > VAGUE_SHARE * prior_scale and j not in chosen
    ]
    if not vague:
        return None
    cause = (
        f"the rows say little about {show(vague)}, so the prior shapes the result. Usual causes "
        "are a rare level, near-collinear columns or classes that separate perfectly"
    )
    return Problem("prior-shapes-result", cause, parameter=vague[0])


def _precisions(
    design: Design, weights: Tensor | None, total: float, num_rows: int
) -> Problem | None:
    """Copies are whole. Other programs take weights as relative, so that their scale is moot."""
    if weights is None or (weights == weights.round()).all():
        return None
    if LEAST_MEAN_WEIGHT < (mean := total / num_rows) < LEAST_RATIO:
        return None
    name = design.roles["weights"].name
    cause = (
        f"the weights in {name!r} have fractions, and count as copies of rows, so "
        f"{count(num_rows, 'row')} stand for {float(f'{total:.3g}'):,.15g}. If they are "
        "precisions, such as 1 / variance, or survey weights, the sds are too "
        f"{'small' if mean > 1 else 'large'} by a factor of about {max(mean, 1 / mean) ** 0.5:,.1f}"
    )
    return Problem(
        "weights-as-precisions", cause, f"If so, divide them by their mean, {mean:.6g}", name
    )


def _sds_too_small(
    joint: Posterior, design: Design, rows: Mapping[str, Tensor], total_weight: float
) -> Problem | None:
    family, coefficients = design.likelihood, design.coefficients[0].lines(joint.draws)
    found = understated_sd(joint, family, coefficients, rows, total_weight, LEAST_RATIO)
    if found is None:
        return None
    cause, advice = found.cause(outcome_name(design), family), remedy(design, "dispersion")
    return Problem("sds-too-small", cause, advice, str(found.entry))

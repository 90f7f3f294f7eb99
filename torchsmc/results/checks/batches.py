"""Checking any model on its own batches."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import cast

import numpy as np
import torch
from torch import Tensor
from tqdm.auto import tqdm

from torchsmc.core import evaluation
from torchsmc.core.abilities import abilities_of, running
from torchsmc.core.model import Model, Theta, count_particles
from torchsmc.core.protocols import PooledPredictions
from torchsmc.core.reading import read_in_order
from torchsmc.core.simulation import drawing, require_simulate
from torchsmc.data.batch import Batch, count_rows, joined, leaves, merge, take, without_last
from torchsmc.data.checksum import row_hashes
from torchsmc.data.sparse import is_sparse
from torchsmc.data.text import without_text
from torchsmc.errors import DataError, InferenceError
from torchsmc.families.base import Classes, Family
from torchsmc.families.censoring import bounds
from torchsmc.families.zeros import WithZeros
from torchsmc.models import MarginalRegression, MultilevelRegression
from torchsmc.models.glm.base import GeneralizedLinearModel
from torchsmc.models.glm.rows import as_dict
from torchsmc.models.multilevel.rows import as_columns
from torchsmc.results import predictive
from torchsmc.results.checks.columns import SampledColumn
from torchsmc.results.checks.discrepancies import LEAST_DISPERSION
from torchsmc.results.checks.outcomes import REFERENCES, REPLICATES, Outcome, fill_in, side_by_side
from torchsmc.results.checks.result import Check, Finding, Scope, judge
from torchsmc.results.checks.sample import MOST_ROWS, RowSample, shares_predictors
from torchsmc.results.checks.sandwich import understated_sd
from torchsmc.results.checks.significance import Kind
from torchsmc.results.protocols import Fitted
from torchsmc.results.regressions import family_of, spread_parameter
from torchsmc.runtime import rng

#: Each takes about as long as the simulation of 10 tables.
MOST_COLUMNS = 100
_MOST_OUTCOMES = 6
# Above zero. No more than these are checked with the zeros, and not apart.
_FEW_ROWS = 10
# Draws that give the rows' means, and the doubt about them. Not sensitive.
_ORDERING_DRAWS = 30
_REMEDIES = {
    "curve": "Let the mean bend along it, with a spline's columns or a power",
    "level": "Check that these rows come from the same source, and that no prior holds the mean",
    "spread": "Let the likelihood's scale change too, or look for a missing interaction",
    "dispersion": "Use a likelihood with more spread, as NegativeBinomialRegression is for counts",
    "zeros": "Use a likelihood that has a separate chance of a zero. Do not leave the zeros out, "
    "which would bias the fit",
    "tails": "Look for mistakes in the rows. If both tails are heavy, try StudentRegression",
}


def check_batches(posterior: Fitted, data: object, seed: int | None, progress: bool) -> Check:
    model = posterior.model
    require_simulate(model)
    if isinstance(model, MarginalRegression):
        raise DataError(
            "a check needs the groups' effects",
            kind="no-effects",
            remedy="Call it on model.with_effects(posterior, data)",
        )
    generator, random = generators(seed, model)
    sample: RowSample[Batch] | None = None
    bar = tqdm(desc="reading", unit=" rows", unit_scale=True, leave=False, delay=1,
               disable=not progress)  # fmt: skip
    with bar, running(model):
        for batch in read_in_order(data, model):
            width = min(math.prod(_parts(model, batch)[1].shape[1:]), _MOST_OUTCOMES)
            sample = sample or RowSample(_rows_of, random, MOST_ROWS // max(width, 1))
            sample.add(batch, _weights(model, batch))
            bar.update(count_rows(batch))
    assert sample is not None
    parts, sources = sample.finish()
    if len(parts := merge(parts)) > 1:
        raise DataError("a check needs batches that all have the same width", kind="mixed-widths")
    batch, whole, total = parts[0], sample.has_whole_weights, sample.total_weight
    notes, columns, known = list[str](), _feature_columns(batch, sources), list[Finding]()

    def simulate() -> list[Outcome]:
        theta = predictive.pick_draws(posterior, REFERENCES + REPLICATES, generator)
        outcomes, own = simulate_beside(model, theta, batch, sources, whole, generator, progress)
        notes.extend(note for note in own if note not in notes)
        return outcomes

    if len(columns) > MOST_COLUMNS:
        notes.append(f"only the first {MOST_COLUMNS} columns of x were checked for curves")
    slopes = {k: v for k, v in posterior.draws.items() if k in ("intercept", "beta")}
    if cause := sds_too_small(posterior, slopes, batch, sources, total, "y"):
        known.append(Finding("dispersion", None, cause, _REMEDIES["dispersion"]))
    scope = Scope(total, ["groupings"] if columns else ["curves", "groupings"])
    return judge(posterior, simulate, columns[:MOST_COLUMNS], scope, _remedy, notes, known)


def _remedy(kind: Kind, *_: object) -> str:
    return _REMEDIES[kind]


def sds_too_small(
    joint: Fitted,
    coefficients: Theta,
    batch: Batch,
    sources: np.ndarray,
    total_weight: float,
    outcome: str,
) -> str | None:
    """By how much, if the model is a built-in regression and its sandwich shows that."""
    model = joint.model
    family = family_of(model)
    if family is None or not joint.num_rows or abilities_of(model).has_users_likelihood:
        return None
    columns = as_columns(batch) if isinstance(model, MultilevelRegression) else as_dict(batch)
    rows = columns | {"weights": torch.from_numpy(np.bincount(sources))}
    total = max(total_weight, joint.num_rows)
    found = understated_sd(joint, family, coefficients, rows, total, LEAST_DISPERSION)
    return found.cause(outcome, family) if found else None


def generators(seed: int | None, model: Model) -> tuple[torch.Generator, np.random.Generator]:
    """One to simulate with, and one to sample rows with."""
    generator = rng.make_generator(seed, model.device)
    return generator, np.random.default_rng(rng.draw_seed(generator))


def simulate_beside(
    model: Model,
    theta: Theta,
    batch: Batch,
    sources: np.ndarray,
    has_whole_weights: bool,
    generator: torch.Generator,
    progress: bool,
) -> tuple[list[Outcome], list[str]]:
    """The outcomes of the `sources` rows of a batch, and notes on them."""
    x, y = _parts(model, _rows_of(batch, sources))
    observed, family = _as_array(y).reshape(len(y), -1), family_of(model)
    target = family and family.target
    if family and family.known:
        x = {**(x if isinstance(x, Mapping) else {"x": x}), **family.known_part(y)}
    may_be_tally = has_whole_weights and _shares_predictors(x, sources)
    drawn = predictive.simulate(model, theta, x, generator, progress)
    simulated = drawn.reshape(*drawn.shape[:2], -1)
    if family is None and simulated.shape[2] != observed.shape[1]:
        raise DataError(
            f"simulate gives {list(drawn.shape[2:])} for a row, but the outcome has shape "
            f'{list(y.shape[1:])}. It is taken to be the last part of a batch, or a dict\'s "y"',
            kind="outcome-shape",
        )
    outcomes, notes = [], []
    if (width := simulated.shape[2]) > _MOST_OUTCOMES:
        notes.append(
            f"only the first {_MOST_OUTCOMES} of the outcome's {width} columns were checked"
        )
    for k in range(min(width, _MOST_OUTCOMES)):
        own, values = _as_array(simulated[..., k]), observed[:, k]
        if not np.isfinite(own).all():
            cause = "the model simulates outcomes that are not finite for these rows"
            raise InferenceError(cause, kind="not-finite", parameter="simulate")
        if family and target == "survival":
            lower, upper = map(_as_array, bounds(family, y))
            values = fill_in(values, own, lower, upper)
            if share := (lower < upper).mean():
                notes.append(
                    f"{share:.0%} of the {'values' if family.is_scaled else 'times'} are censored. "
                    "The model filled them in, so they count in its favour"
                )
        elif isinstance(model, PooledPredictions):  # a mixture's rows may have gaps
            is_gap = np.isnan(values) | ((values == -1) & (own.min() >= 0) & (own % 1 == 0).all())
            values = fill_in(
                values, own, *(np.where(is_gap, end, values) for end in (-np.inf, np.inf))
            )
        values = values.clip(0) if target == "binary" else values  # failures may be -1
        name = "y" if width == 1 else f"y[:, {k}]"
        outcomes.append(side_by_side(name, values, own, sources, may_be_tally))
    if family is not None:
        outcomes = [_as_in_family(outcomes[0], family, *_predicted(model, theta, x), observed)]
    if isinstance(family, WithZeros) and len(rows := np.flatnonzero(observed[:, 0])) > _FEW_ROWS:
        given = model, theta, _rows_of(x, rows), generator
        means, own = _above_zero(family, *given)
        copies = np.unique(sources[rows], return_inverse=True)[1]
        part = side_by_side("y", observed[rows, 0], own, copies, may_be_tally)
        part = _as_in_family(part, family, means.mean(0), means.var(0), observed[rows])
        outcomes = [replace(outcomes[0], above_zero=(rows, part))]
    return outcomes, notes


def _above_zero(
    family: WithZeros, model: Model, theta: Theta, x: Batch, generator: torch.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """For each draw and row: the mean of the family inside, and an outcome above zero."""
    count, means, drawn = count_particles(theta), [], []
    with running(model), drawing(model, generator):
        abilities = abilities_of(model)
        x = abilities.cast(x)
        theta = evaluation.in_working_dtype(model, theta, x)
        for tile in abilities.tiles(count, x):
            eta, extras = cast(GeneralizedLinearModel, model).family_arguments(theta, tile)
            means.append(family.inner.mean(eta, *extras[:-1])[:_ORDERING_DRAWS])
            drawn.append(family.simulate_any(eta.double(), *(each.double() for each in extras)))
    return _as_array(torch.cat(means, 1)), _as_array(torch.cat(drawn, 1))


def _shares_predictors(x: Batch, sources: np.ndarray) -> bool:
    if sources[-1] == len(sources) - 1:
        return False
    firsts = sources.searchsorted(np.arange(sources[-1] + 1))
    return shares_predictors(row_hashes(x)[firsts], np.bincount(sources))


def _as_in_family(
    outcome: Outcome, family: Family, means: np.ndarray, doubts: np.ndarray, y: np.ndarray
) -> Outcome:
    outcome = replace(outcome, predicted=means)
    if isinstance(family, Classes):
        classes = list(map(str, range(family.num_classes)))
        return replace(outcome, classes=classes, is_ordered=not family.has_many_predictors)
    if family.target == "trials":
        return replace(outcome, trials=y.sum(1))
    if spread_parameter(family) is None:
        return outcome
    leverage = doubts / np.where(outcome.variance > 0, outcome.variance, np.inf)
    return replace(outcome, has_free_spread=True, leverage=leverage)


def _predicted(model: Model, theta: Theta, x: Batch) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the variance over the draws of each row's mean."""
    with running(model):
        abilities = abilities_of(model)
        x = abilities.cast(x)
        some = evaluation.in_working_dtype(model, take(theta, slice(_ORDERING_DRAWS)), x)
        tiles = (model.predict(some, tile) for tile in abilities.tiles(_ORDERING_DRAWS, x))
        means = _as_array(joined(tiles, count_rows(x), 1))
    return means.mean(0), means.var(0)


def _parts(model: Model, batch: Batch) -> tuple[Batch, Tensor]:
    """What `simulate` takes, and the outcome. A mixture, and a model with no x, take whole rows."""
    batch = batch if isinstance(batch, Mapping) else without_text(batch)
    if isinstance(batch, Tensor) or isinstance(model, PooledPredictions) or len(batch) == 1:
        x, y = batch, leaves(batch)[-1]
    elif not isinstance(batch, Mapping):
        x, y = without_last(batch), batch[-1]
    elif "y" in batch:
        x, y = {name: part for name, part in batch.items() if name != "y"}, batch["y"]
        if family_of(model):
            x.pop("weights", None)
    else:
        cause = f'a check takes the outcome from "y", and the batches have {list(batch)}'
        raise DataError(cause, kind="no-outcome")
    if not isinstance(y, Tensor) or is_sparse(y):
        cause = 'a check needs one dense outcome: the last part of a batch, or its "y"'
        raise DataError(cause, kind="no-outcome")
    return x, y


def _weights(model: Model, batch: Batch) -> np.ndarray:
    if family_of(model) and isinstance(batch, Mapping) and "weights" in batch:
        return _as_array(batch["weights"]).reshape(-1)
    return np.ones(count_rows(batch))


def _feature_columns(batch: Batch, sources: np.ndarray) -> list[SampledColumn]:
    if isinstance(batch := without_text(batch), Tensor) or len(batch) == 1:
        return []
    x = batch.get("x") if isinstance(batch, Mapping) else batch[0]
    if not isinstance(x, Tensor) or is_sparse(x) or x.ndim > 2:
        return []
    values = _as_array(x.reshape(len(x), -1)[:, : MOST_COLUMNS + 1])[sources]
    return [
        SampledColumn(f"x[:, {k}]" if x.ndim == 2 else "x", own, may_curve=len(np.unique(own)) > 2)
        for k, own in enumerate(values.T)
    ]


def _rows_of(batch: Batch, rows: np.ndarray) -> Batch:
    return take(batch, torch.from_numpy(rows).to(leaves(batch)[0].device))


def _as_array(values: Tensor) -> np.ndarray:
    return values.detach().cpu().double().numpy()

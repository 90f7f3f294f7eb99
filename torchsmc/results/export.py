"""A posterior, and what it says of the fitted rows, for ArviZ 0.x and 1.x."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsmc.core import evaluation
from torchsmc.core.abilities import abilities_of, running
from torchsmc.core.model import Model, Theta, count_particles
from torchsmc.core.reading import open_stream, take_all
from torchsmc.core.simulation import require_simulate
from torchsmc.data.batch import Batch, count_rows, leaves, merge, take, without_last
from torchsmc.data.cursor import Cursor
from torchsmc.data.series import outcome_of
from torchsmc.data.text import without_text
from torchsmc.errors import (
    DataError,
    InferenceWarning,
    import_extra,
    warn,
)
from torchsmc.problems import Problem
from torchsmc.results import predictive
from torchsmc.results.loo.fitted import FittedRows, doubts_of_stream, require_whole_rows
from torchsmc.results.loo.scoring import require_log_prob
from torchsmc.results.protocols import Fitted
from torchsmc.results.regressions import family_of, without_frequencies
from torchsmc.runtime import resampling, rng
from torchsmc.runtime.memory import require_memory

_REMEDY = (
    "loo, compare and predict_interval work on any number of rows, and to_arviz() without data "
    "gives the draws alone"
)


@dataclass
class RowArrays:
    """Rows lie on axis 0, or on axis 1 after the draws. One of weight w comes w times."""

    log_likelihood: np.ndarray
    #: The number of each in the data.
    rows: np.ndarray
    observed: np.ndarray | None = None
    simulated: np.ndarray | None = None
    #: Other columns that the outcome needs, such as a binomial's trials.
    constants: dict[str, np.ndarray] = field(default_factory=dict)


def to_arviz(posterior: Fitted, fitted: FittedRows | None, data: object) -> Any:
    import_extra("arviz", "arviz")
    if data is None:
        return assemble(posterior, even_draws(posterior))
    require_log_prob(posterior.model)
    require_whole_rows(posterior)
    model, theta = posterior.model, even_draws(posterior)
    with running(model):
        stream = open_stream(data, model, Cursor())
        _require_room(model, theta, stream.total_rows or 0)
        arrays = row_arrays(model, theta, take_all(stream))
    for doubt in doubts_of_stream(fitted, stream.cursor, len(arrays.rows)):
        warn(doubt, InferenceWarning)
    return assemble(posterior, theta, arrays)


def even_draws(posterior: Fitted) -> Theta:
    """ArviZ ignores weights, so unequal ones are resampled to as many draws as their ESS."""
    if posterior.num_chains is not None:
        return posterior.draws
    generator = rng.make_generator(0, posterior.log_weights.device)
    count = max(1, round(posterior.ess))
    picks = resampling.systematic(posterior.log_weights.exp(), count, generator)
    return take(posterior.draws, picks[rng.uniform((count,), generator).argsort()])


def _require_room(model: Model, theta: Theta, num_rows: float, width: int = 1) -> None:
    """For the log-likelihood and simulated outcomes of this width, and ArviZ's copy of one.

    A stream is refused as soon as the rows so far are too many.
    """
    count = count_particles(theta)
    what = f"ArviZ's arrays for {count:,} draws of {num_rows:,.0f} or more rows"
    for device in {model.device, torch.device("cpu")}:
        require_memory(round(8 * count * num_rows * (2 + width)), what, _REMEDY, device)


def row_arrays(model: Model, theta: Theta, prepared: Iterable[Batch]) -> RowArrays:
    """Within `running`."""
    batches, rows = _repeated(model, theta, prepared)
    values, start = np.empty((count_particles(theta), len(rows))), 0
    for batch in batches:
        cast = evaluation.in_working_dtype(model, theta, batch)
        for tile in abilities_of(model).tiles(len(values), batch):
            span, start = slice(start, start + count_rows(tile)), start + count_rows(tile)
            values[:, span] = evaluation.checked_log_prob(model, cast, tile).cpu().numpy()
    if len(batches) > 1 or not isinstance(y := outcome_of(batches[0]), Tensor):
        cause = (
            "ArviZ gets no observed or simulated outcomes, since they are not one array: a "
            'dict\'s "y", the last part of a tuple, or the whole batch'
        )
        warn(Problem("no-outcomes", cause))
        return RowArrays(values, rows)
    observed, constants = _as_simulated(model, y.to_dense())
    simulated = _simulated(model, theta, batches[0])
    if simulated is not None and simulated[0].size == observed.size:
        observed = observed.reshape(simulated.shape[1:])
    return RowArrays(values, rows, observed, simulated, constants)


def _repeated(
    model: Model, theta: Theta, prepared: Iterable[Batch]
) -> tuple[list[Batch], np.ndarray]:
    """ArviZ knows no frequencies, so each row comes as often as it counts; and their numbers."""
    batches, numbers, start, total = [], [], 0, 0.0
    for weighted in prepared:
        batch, counts = without_frequencies(model, weighted)
        rows = torch.arange(count_rows(batch), device="cpu")
        total += len(rows) if counts is None else float(counts.sum())
        _require_room(model, theta, total, leaves(outcome_of(batch))[0].shape[1:].numel())
        if counts is not None:
            if (counts != counts.round()).any():
                raise DataError(
                    "ArviZ cannot weight a row by a fraction",
                    kind="fractional-weights",
                    parameter="weights",
                    remedy=_REMEDY,
                )
            rows = rows.repeat_interleave(counts.long().cpu())
        batches.append(take(batch, rows))
        numbers.append(start + rows)
        start += count_rows(batch)
    if not total:
        raise DataError("the data have no rows that count", kind="no-rows")
    return merge(batches), torch.cat(numbers).numpy()


def _as_simulated(model: Model, y: Tensor) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The outcomes in the form that `simulate` gives, and what else they hold."""
    family, outcomes = family_of(model), y.cpu().numpy()
    if family is None:
        return outcomes, {}
    outcomes = outcomes.astype(float)
    if family.target == "survival":
        return outcomes[:, 0], dict(zip(("event", "width"), outcomes.T[1:], strict=False))
    if known := family.known_part(torch.from_numpy(outcomes)):
        return outcomes[:, 0], {name: part.numpy() for name, part in known.items()}
    return outcomes.clip(0) if family.target == "binary" else outcomes, {}


def _simulated(model: Model, theta: Theta, batch: Batch) -> np.ndarray | None:
    try:
        require_simulate(model)
    except NotImplementedError as error:
        warn(Problem("no-simulate", f"ArviZ gets no posterior_predictive: {error}"))
        return None
    batch = batch if isinstance(batch, Mapping) else without_text(batch)
    if isinstance(batch, tuple) and len(batch) > 1:
        is_regression = family_of(model) is not None  # a binomial's y holds its trials
        inputs = without_last(batch)
        batch = {"x": inputs, "y": batch[1]} if is_regression and batch[1].ndim > 1 else inputs
    generator = rng.make_generator(1, model.device)
    return predictive.simulate(model, theta, batch, generator).cpu().numpy()


def assemble(
    posterior: Fitted,
    draws: Theta,
    arrays: RowArrays | None = None,
    outcome: str = "y",
    axes: Mapping[str, Mapping[str, list[str]]] | None = None,
    classes: list[str] | None = None,
) -> Any:
    """ArviZ's own object.

    Args:
        outcome: Its name.
        axes: For some of the `draws`, the name and the labels of each axis.
        classes: The labels of the outcome's numbers.
    """
    arviz, chains = import_extra("arviz", "arviz"), posterior.num_chains or 1
    is_tree = not arviz.__version__.startswith("0.")

    def safe(name: str) -> str:
        return name.replace("/", "∕") if is_tree else name  # a tree takes a slash for a path

    parameters = {safe(k): v.unflatten(0, (chains, -1)).cpu().numpy() for k, v in draws.items()}
    names = {
        "dims": {safe(k): list(map(safe, own)) for k, own in (axes or {}).items()},
        "coords": {safe(k): v for own in (axes or {}).values() for k, v in own.items()},
    }
    if is_tree:
        result = arviz.from_dict({"posterior": parameters}, **names)
    else:
        result = arviz.from_dict(posterior=parameters, **names)
    result.posterior.attrs.update(
        inference_library="torchsmc",
        log_evidence=posterior.log_evidence,
        exact=int(posterior.exact),
    )
    groups = _groups(arrays, safe(outcome), chains, classes) if arrays else {}
    for name, group in groups.items():
        if is_tree:
            result[name] = group
        else:
            result.add_groups({name: group})
    return result


def _groups(
    arrays: RowArrays, outcome: str, chains: int, classes: list[str] | None
) -> dict[str, Any]:
    xarray, rows, constants = import_extra("xarray", "arviz"), arrays.rows, dict(arrays.constants)
    outcome = f"({outcome})" if outcome in ("chain", "draw", "row") else outcome
    if (np.diff(rows) == 0).any():  # a coordinate must not repeat
        rows, constants["source_row"] = np.arange(len(rows)), rows

    def dataset(variables: dict[str, np.ndarray], has_draws: bool) -> Any:
        coords, laid = {"row": rows}, {}
        for name, values in variables.items():
            if has_draws:
                values = values.reshape(chains, -1, *values.shape[1:])
                coords = {"chain": np.arange(chains), "draw": np.arange(values.shape[1])} | coords
            others = [f"{name}_dim_{k}" for k in range(1, 1 + values.ndim - len(coords))]
            laid[name] = [*coords, *others], values
        return xarray.Dataset(laid, coords)

    groups = {"log_likelihood": dataset({outcome: arrays.log_likelihood}, True)}
    if arrays.simulated is not None:
        groups["posterior_predictive"] = dataset({outcome: arrays.simulated}, True)
    if arrays.observed is not None:
        groups["observed_data"] = dataset({outcome: arrays.observed}, False)
    if constants or classes:
        labels = {"classes": ("class", classes)} if classes else {}
        groups["constant_data"] = dataset(constants, False).assign(labels)
    return groups

"""Forecasts, states and scores from the posterior of a model whose rows carry state."""

from numbers import Real

import torch
from torch import Generator, Tensor

from torchsmc.core.abilities import running
from torchsmc.core.arguments import whole_number
from torchsmc.core.model import Model
from torchsmc.core.series import (
    Carried,
    SeriesModel,
    States,
    carry_on,
    in_layout_order,
    is_noisy,
    parts_by_start,
    scanner_of,
)
from torchsmc.core.series_reading import blank, lacks_covariates, read_future, read_series
from torchsmc.core.simulation import drawing
from torchsmc.data.batch import Batch, count_bytes, leaves, map_batch, split, take
from torchsmc.data.checksum import checksum
from torchsmc.data.series import NO_ID, Keyed, Layout, covariates_of, gaps_of, outcome_of
from torchsmc.density.cloud import effective_sample_size
from torchsmc.errors import ArgumentError, InferenceError, InferenceWarning, UnsupportedError, warn
from torchsmc.problems import Problem
from torchsmc.results.parts import Parts
from torchsmc.results.predictive import pick_places
from torchsmc.results.protocols import Fitted
from torchsmc.runtime import repeatable, rng
from torchsmc.runtime.memory import require_memory

# Rows × particles that are scored at once. Not sensitive.
_SCORED_CELLS = 2**21
# With fewer particles left by the weights, a score is off by more than about 0.1 nats.
_FEWEST_PARTICLES = 50
# Fewer rows that equal the fitted ones may well be new, as a short run of zeros is.
_FEWEST_RECOGNISED = 12


def require_series(model: Model, method: str) -> None:
    if not isinstance(model, SeriesModel):
        raise UnsupportedError(
            f"{method} is for rows that carry state, and those of {type(model).__name__} are "
            "independent",
            kind="not-a-series",
            remedy="See docs/time-series.md",
        )


def refuse_series(model: Model, method: str, remedy: str) -> None:
    if isinstance(model, SeriesModel):
        cause = f"{method} takes each row by itself, and these rows depend on those before them"
        raise ArgumentError(cause, kind="rows-carry-state", remedy=remedy)


def forecast(
    posterior: Fitted, parts: Parts, future: object, num_draws: int, generator: Generator
) -> Batch:
    """`parts` have the draws as they were sampled, to which the states belong."""
    model = parts.model
    require_series(model, "forecast")
    carried, rows = _carried(parts), future_rows(parts, future)
    _require_room(num_draws, len(rows.keys), rows.rows, model)
    with drawing(model, generator):
        picks, layout = pick_places(posterior, num_draws, generator, parts.draws), Layout.of(rows)
        pieces, scanner = parts_by_start(layout, carried), scanner_of(model, carried)
        outcomes = []
        for piece in pieces:
            if (states := piece.states(carried)) is not None:
                states = map_batch(lambda leaf: leaf.index_select(1, picks), states)
            outcomes.append(scanner.forecast(take(parts.draws, picks), piece.layout, states))
    drawn = layout.as_given(in_layout_order(pieces, outcomes))
    if isinstance(future, Real) and carried and int(carried.keys[0]) != NO_ID:
        drawn = map_batch(lambda x: x.unflatten(0, (-1, len(carried.keys))).movedim(2, 0), drawn)
        return map_batch(Tensor.contiguous, drawn)
    return map_batch(lambda x: x.movedim(1, 0).contiguous(), drawn)


def future_rows(parts: Parts, future: object) -> Keyed:
    """With blank outcomes. A number of steps gives all the series at one time, and then the next.

    Before any fit, only whole rows can show their form, and a number of steps means numbers.
    """
    model, carried = parts.model, parts.carried
    if not isinstance(future, Real):
        with running(model):
            example = carried.example if carried else read_series(future, model).rows
            return read_future(future, model, example)
    steps = whole_number("steps", future, 1)
    example = carried.example if carried else parts.log_weights[:1]
    keys = carried.keys if carried else torch.full((1,), NO_ID, device="cpu")
    if leaves(covariates_of(example)):
        raise lacks_covariates(example, "a number of steps does not say their covariates")
    _require_room(1, steps * len(keys), example, model)
    return Keyed(blank(example, steps * len(keys)), keys.repeat(steps).to(model.device))


def moments(posterior: Fitted, carried: Carried | None, data: object, smooths: bool) -> States:
    model = posterior.model
    require_series(model, "smoothed" if smooths else "filtered")
    generator = rng.make_generator(0, model.device)
    with running(model), rng.borrowed_global_rng(generator, is_noisy(model)):
        layout = Layout.of(read_series(data, model, carried and carried.example))
        weights = posterior.log_weights.exp()
        found = scanner_of(model, carried).moments(posterior.draws, weights, layout, smooths)
    return layout.as_given(found)


def read_scored(parts: Parts, data: object) -> tuple[Keyed, bool]:
    """The rows, and whether they are the fitted ones."""
    with running(parts.model):
        rows = read_series(data, parts.model, parts.carried and parts.carried.example)
    is_as_long = len(rows.keys) == parts.num_rows >= _FEWEST_RECOGNISED
    return rows, is_as_long and f"{checksum(rows):x}" == parts.checksum


def log_predictive(parts: Parts, rows: Keyed) -> Tensor:
    """Of rows that follow the fitted ones. The weights learn from each row before the next."""
    scores, sizes = scores_ahead(parts, rows, least_ess=0.0)
    if len(few := (sizes < min(_FEWEST_PARTICLES, len(parts.log_weights) / 10)).nonzero()[:-1]):
        cause = (
            f"from row {int(few[0]) + 1} on the scores are unreliable: the new rows have moved the "
            f"posterior so far that as few as {float(sizes.min()):.0f} particles count"
        )
        remedy = "Call one_step on the fitted rows and these together, which moves the particles"
        warn(Problem("few-independent-draws", cause, remedy), InferenceWarning)
    return scores.masked_fill(gaps_of(rows.rows)[1], torch.nan)


def scores_ahead(parts: Parts, rows: Keyed, least_ess: float) -> tuple[Tensor, Tensor]:
    """Each row's score, and the ESS after it. They end soon after that falls below `least_ess`."""
    carried, log_weights = _carried(parts), parts.log_weights
    scanner, scores, sizes = scanner_of(parts.model, carried), [], []
    with running(parts.model):
        for some in split(rows, max(1, _SCORED_CELLS // len(log_weights))):
            layout = Layout.of(some)
            scanned, carried = carry_on(scanner, parts.draws, layout, carried, keeps_rows=True)
            each = layout.as_given(scanned.each).nan_to_num(-torch.inf, -torch.inf, -torch.inf)
            joint = log_weights + repeatable.cumsum(each, 0)
            totals = joint.logsumexp(1)
            scores.append(
                totals.diff(prepend=totals.new_zeros(1)).nan_to_num(-torch.inf, neginf=-torch.inf)
            )
            sizes.append((2 * totals - (2 * joint).logsumexp(1)).exp().nan_to_num(0.0))
            log_weights = joint[-1] - totals[-1]
            if effective_sample_size(log_weights) < least_ess:
                break
    return torch.cat(scores), torch.cat(sizes)


def _carried(parts: Parts) -> Carried | None:
    """None for draws from the prior."""
    if parts.num_rows and (parts.carried is None or parts.carried.table is None):
        raise InferenceError(
            "this posterior is from the middle of a fit, and has no states to go on from",
            kind="unfinished-fit",
            remedy="Let fit() end",
        )
    return parts.carried


def _require_room(num_draws: int, num_rows: int, example: Batch, model: Model) -> None:
    num_draws = whole_number("num_draws", num_draws, 1)
    size = 3 * num_draws * num_rows * count_bytes(take(outcome_of(example), slice(1)))
    what = f"{num_draws:,} draws of {num_rows:,} rows"
    require_memory(size, what, "Ask for fewer of either", model.device)

"""Means, intervals and draws for rows at later times.

Given a particle, the Kalman filter makes each forecast normal. So means and intervals come from a
mixture of normals, and need no simulation.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np
import torch
from torch import Generator, Tensor

from torchsmc.core.arguments import one_of
from torchsmc.core.model import Theta
from torchsmc.data.batch import take
from torchsmc.errors import InferenceWarning, warn
from torchsmc.problems import Problem, action
from torchsmc.regression.design import Design
from torchsmc.regression.predictions import Predictions
from torchsmc.regression.series.design import SeriesDesign
from torchsmc.regression.series.roots import unrooted
from torchsmc.regression.series.rows import Placed, placed_rows, units_of
from torchsmc.results import predictive
from torchsmc.results.posterior import Posterior, parts_of
from torchsmc.runtime import rng
from torchsmc.tables.cells import count
from torchsmc.tables.files import TableData
from torchsmc.tables.options import Reading

# Rows × particles that are worked on at once. Not sensitive.
_CELLS = 2**19
# Newton's steps need about five to come this near a quantile, as a share of the mixture's width.
_NEAR, _MOST_STEPS = 1e-9, 60
# A lognormal mean's Monte Carlo error, as a share of it, above which there is a warning.
_UNSTABLE = 0.1
_Kept = list[list[str | None]]


class Future(NamedTuple):
    """A table's rows that have a time, nearest first."""

    #: Their places among all its `num_rows` lines.
    rows: np.ndarray
    num_rows: int
    series: Tensor
    #: Steps beyond the one after its series' last fitted row.
    ahead: list[int]
    #: The columns as the model takes them. Its outcome y is the user's `shift + scale * y`.
    x: Tensor
    shift: Tensor
    scale: Tensor
    kept: _Kept

    def waves(self) -> Iterator[slice]:
        """The rows at each step in turn, of which there may be none."""
        counts = {ahead: len(list(own)) for ahead, own in groupby(self.ahead)}
        start = 0
        for ahead in range(max(counts, default=-1) + 1):
            yield slice(start, start := start + counts.get(ahead, 0))


def read_future(
    design: SeriesDesign,
    data: TableData,
    reading: Reading,
    device: torch.device,
    keep: Sequence[str] = (),
    progress: bool = False,
) -> Future:
    with placed_rows(design, data, reading, False, keep, progress) as placed:
        remedy = (
            f"Forecasts are of later times. For the fitted ones there is {action('components')}"
        )
        placed.refuse_known(design.tracks, placed.steps >= 0, remedy)
        return future_in(design, placed, placed.steps >= 0, reading, device)


def future_in(
    design: SeriesDesign,
    placed: Placed,
    is_wanted: np.ndarray,
    reading: Reading,
    device: torch.device,
) -> Future:
    placed.refuse_new(design.tracks)
    values = placed.values
    if not reading.skip_bad_rows:
        lacking = [str(note.cause) for note in values.notes if note.kind == "dropped-rows"]
        cause = (
            f"lacks a column that its forecast needs ({''.join(lacking[:1]).partition(': ')[2]})"
        )
        remedy = "Fill it in, with what is planned or expected"
        placed.refuse(
            np.flatnonzero(is_wanted & ~values.is_complete), cause, "needs-covariates", remedy
        )
    for note in placed.notes:
        warn(note)
    rows = np.flatnonzero(is_wanted & values.is_complete)
    lengths = np.array([track.length for track in design.tracks])
    ahead = placed.steps[rows] - lengths[placed.stamped.series[rows]]
    rows, ahead = rows[ahead.argsort(kind="stable")], np.sort(ahead)
    centres, scales, factors = units_of(design, series := placed.stamped.series[rows])
    arrays = series, values.x[rows] * factors[:, None], centres + values.offset[rows], scales
    keys, x, shift, scale = (torch.from_numpy(each).to(device) for each in arrays)
    return Future(rows, len(is_wanted), keys, ahead.tolist(), x, shift, scale, values.kept)


class _Ends:
    """Some particles' matrices, and where each series stands under them."""

    def __init__(self, design: SeriesDesign, posterior: Posterior, picks: Tensor) -> None:
        self.theta: Theta = unrooted(take(posterior.draws, picks))
        carried, own = parts_of(posterior).carried, design.matrices(self.theta)
        self._picks, self._carried = picks, carried
        self._states = carried.states if carried else None
        self.transition, self.noise = own["transition"], own["transition_covariance"]
        self.loads, self._is_rescaling = own["observation"], design.is_rescaling
        self._first = own["initial_mean"], own["initial_covariance"]
        self.error = own["observation_covariance"]
        is_arma = [motion.kind == "arma" for motion in design.motions]
        #: The loads of the state that takes any ARMA's shock.
        self.shocked = self.loads.new_tensor(is_arma) @ own["reported"]

    def states(self, series: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """At the next step, `[series, particles, ...]`: the mean, the covariance, and the factor of
        every variance, which a forecast keeps.
        """
        if self._carried is None:  # the prior alone
            covariance = self._first[1].expand(len(series), -1, -1, -1)
            mean = self._first[0].expand_as(covariance[..., 0])
        else:
            assert self._states is not None
            places = self._carried.places_of(series.cpu()).to(series.device)
            mean, covariance = (x[places[:, None], self._picks] for x in self._states)
        return (
            mean,
            covariance,
            mean[..., -1] if self._is_rescaling else torch.ones_like(mean[..., 0]),
        )

    def of_columns(self, x: Tensor) -> Tensor:
        """`[rows, particles]`."""
        total = x @ self.theta["beta"].T if x.shape[1] else x.new_zeros(len(x), len(self._picks))
        return total + self.theta.get("intercept", 0.0)


class _Moments(NamedTuple):
    """Of some rows' outcomes, less their columns' part: `[rows, particles]`."""

    span: slice
    mean: Tensor
    variance: Tensor
    #: The part of that which is the row's own noise.
    own: Tensor


class Forecasts(Predictions):
    def __post_init__(self) -> None:
        one_of("of", self.of, "outcome", "mean")
        super().__post_init__()

    def __iter__(self) -> Iterator[tuple[list[np.ndarray], _Kept]]:
        assert isinstance(self.design, SeriesDesign)
        given = self.data, self.reading, self.posterior.model.device, self.keep, self.progress
        future = read_future(self.design, *given)
        yield self.of_future(future), future.kept

    def of_future(self, future: Future) -> list[np.ndarray]:
        design, posterior = self.design, self.posterior
        assert isinstance(design, SeriesDesign)
        (alive,) = posterior.log_weights.exp().nonzero().T
        ends, weights = _Ends(design, posterior, alive), posterior.log_weights[alive].exp()
        parts, unstable = self._blank(future.num_rows), list[int]()
        for span, mean, variance, own in _in_blocks(_moments(ends, future)):
            scale = future.scale[span, None]
            mean = future.shift[span, None] + scale * (mean + ends.of_columns(future.x[span]))
            variance, own = scale.square() * variance, scale.square() * own
            means = (mean + variance / 2).exp() if design.is_log else mean
            found = [means @ weights] if self.with_means else []
            if design.is_log and self.with_means:
                errors = ((means / found[0][:, None] - 1) * weights).norm(dim=1)
                unstable += future.rows[span][~(errors <= _UNSTABLE).cpu().numpy()].tolist()
            if self.interval is not None:
                if self.of == "mean":
                    mean, variance = mean + own / 2 * design.is_log, (variance - own).clamp_min(0)
                levels = predictive.tails_of(self.interval)
                both = [_quantile(mean, variance.sqrt(), weights, level) for level in levels]
                found += [end.exp() if design.is_log else end for end in both]
            for part, values in zip(parts, found, strict=True):
                part[future.rows[span]] = values.cpu().numpy()
        if unstable:
            cause = (
                f"in {count(len(unstable), 'row')}, such as row {min(unstable)} (counting from 0), "
                "the log's forecast is so wide that a few draws decide the mean, which may be off "
                f"by over {_UNSTABLE:.0%} and lies far above the median"
            )
            remedy = "Go by the interval, or fit the target's log and exponentiate for the median"
            warn(Problem("unstable-mean", cause, remedy), InferenceWarning)
        return parts


def _moments(ends: _Ends, future: Future) -> Iterator[_Moments]:
    # How the outcome so many steps on follows the state now, and what the steps between add.
    reach, added = ends.loads.expand(len(ends.error), -1), ends.error
    size = max(1, _CELLS // len(added) // reach.shape[1])
    for wave in future.waves():
        for start in range(wave.start, wave.stop, size):
            span = slice(start, min(start + size, wave.stop))
            mean, covariance, factor = ends.states(future.series[span])
            variances = _spread(covariance, reach) + added, ends.theta["sigma"].square()
            yield _Moments(span, (mean * reach).sum(2), *(factor * each for each in variances))
        added = added + _spread(ends.noise, reach)
        reach = (reach[:, :, None] * ends.transition).sum(1)


def _spread(covariance: Tensor, direction: Tensor) -> Tensor:
    return ((covariance * direction[:, None]).sum(-1) * direction).sum(-1)


def _in_blocks(pieces: Iterator[_Moments]) -> Iterator[_Moments]:
    """Neighbours joined, as one series gives only a row at a time."""
    held: list[_Moments] = []

    def joined() -> _Moments:
        spans, *parts = zip(*held, strict=True)
        return _Moments(slice(spans[0].start, spans[-1].stop), *map(torch.cat, parts))

    for piece in pieces:
        held.append(piece)
        if (piece.span.stop - held[0].span.start) * piece.mean.shape[1] >= _CELLS:
            yield joined()
            held.clear()
    if held:
        yield joined()


def _quantile(means: Tensor, sds: Tensor, weights: Tensor, level: float) -> Tensor:
    """Of each row's mixture of normals, by Newton's method within a bracket."""
    sds = sds.clamp_min(rng.TINY**0.5)
    each = means + sds * float(torch.special.ndtri(weights.new_tensor(level)))
    (low, high), found = each.aminmax(dim=1), each @ weights
    width = high - low + sds @ weights
    for _ in range(_MOST_STEPS):
        scores = (found[:, None] - means) / sds
        excess = torch.special.ndtr(scores) @ weights - level
        density = ((scores.square() / -2).exp() / sds) @ weights / math.sqrt(math.tau)
        low, high = low.where(excess > 0, found), found.where(excess > 0, high)
        before, found = found, found - excess / density
        found = found.where((found >= low) & (found <= high), (low + high) / 2)
        if not ((found - before).abs() > _NEAR * width).any():
            break
    return found


def simulate(
    design: Design,
    posterior: Posterior,
    data: TableData,
    reading: Reading,
    num_draws: int,
    of: str,
    generator: Generator,
    progress: bool,
    keep: Sequence[str] = (),
) -> tuple[Tensor, _Kept]:
    """As `predictions.simulate`. Each draw is one path of each series."""
    assert isinstance(design, SeriesDesign)
    one_of("of", of, "outcome", "mean")
    picks = predictive.pick_places(posterior, num_draws, generator, posterior.draws)
    future = read_future(design, data, reading, posterior.model.device, keep, progress)
    predictive.require_room(len(picks), future.num_rows, 8, torch.device("cpu"))
    draws, keys = np.full((len(picks), future.num_rows), np.nan), future.series.unique()
    size = max(1, 8 * _CELLS // max(len(keys), 1) // sum(m.size for m in design.motions) ** 2)
    for start in range(0, len(picks) * bool(len(keys)), size):
        ends = _Ends(design, posterior, picks[start : start + size])
        for span, drawn, own in _paths(ends, future, keys, of, generator):
            scale = future.scale[span, None]
            drawn = future.shift[span, None] + scale * (drawn + ends.of_columns(future.x[span]))
            if design.is_log:
                drawn = (drawn + scale.square() * own / 2 * (of == "mean")).exp()
            draws[start : start + size, future.rows[span]] = drawn.T.cpu().numpy()
    return torch.from_numpy(draws), future.kept


def _paths(
    ends: _Ends, future: Future, keys: Tensor, of: str, generator: Generator
) -> Iterator[tuple[slice, Tensor, Tensor]]:
    """Outcomes less their columns' part, and the variance of their noise: `[rows, particles]`."""

    def noise(root: Tensor) -> Tensor:
        return (root * rng.normal(mean.shape, generator)[:, :, None]).sum(3) * factor.sqrt()[
            ..., None
        ]

    mean, covariance, factor = ends.states(keys)
    # The last step's own noise is drawn apart, as an ARMA's shock is no part of a row's mean.
    state, root = mean + noise(_root(covariance - ends.noise)), _root(ends.noise)
    for wave in future.waves():
        steps, own = noise(root), torch.searchsorted(keys, future.series[wave])
        state = state + steps
        if of == "outcome":
            errors = (factor * ends.error).sqrt() * rng.normal(state.shape[:2], generator)
        else:
            errors = -steps @ ends.shocked
        yield wave, (state @ ends.loads + errors)[own], factor[own] * ends.theta["sigma"].square()
        state = (ends.transition * state[:, :, None]).sum(3)


def _root(covariance: Tensor) -> Tensor:
    """It may be singular."""
    sds = covariance.diagonal(0, -2, -1).clamp_min(rng.TINY).sqrt()[..., None]
    values, vectors = torch.linalg.eigh((covariance / sds / sds.mT).clamp(-1, 1))
    return sds * vectors * values.clamp_min(0).sqrt()[..., None, :]

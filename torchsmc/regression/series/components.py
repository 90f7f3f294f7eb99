"""Each term's path through the rows of a table."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchsmc.core.series import States
from torchsmc.errors import warn
from torchsmc.regression.series.design import SeriesDesign
from torchsmc.regression.series.observed import Observed
from torchsmc.regression.series.rows import Grid, as_series, placed_rows, units_of
from torchsmc.results.posterior import Posterior, assemble, generator_for, parts_of
from torchsmc.results.predictive import pick_draws
from torchsmc.tables.cells import count, show
from torchsmc.tables.files import TableData
from torchsmc.tables.options import Reading

# Each draw of the parameters gives a path's exact mean and variance, so this many leave an error of
# at most 0.06 sd, where the parameters are all of its doubt.
_NUM_DRAWS = 256


class Components(Mapping[str, States]):
    """By term: the `mean` and `stddev` of its path, each `[rows]` in the table's order."""

    def __init__(self, design: SeriesDesign, rows: Observed, paths: dict[str, States]) -> None:
        self._stamps, self._rows, self._paths = design.stamps, rows, paths

    def __getitem__(self, term: str) -> States:
        """Spaces do not matter, and nor do the arguments of a function that stands only once."""
        bare = str(term).replace(" ", "")
        found = [name for name in self._paths if name.replace(" ", "") == bare]
        found = found or [name for name in self._paths if name.startswith(f"{bare}(")]
        if len(found) != 1 and term not in self._paths:
            raise KeyError(f"{term!r} is not one of {show(self._paths, 12)}")
        return self._paths[term if term in self._paths else found[0]]

    def __iter__(self) -> Iterator[str]:
        return iter(self._paths)

    def __len__(self) -> int:
        return len(self._paths)

    def to_columns(self) -> dict[str, np.ndarray]:
        """For a data frame: any series, the time, and each term's mean and `sd(term)`."""
        series, time = self._stamps.series, self._stamps.time
        columns = {} if series is None else {series: self._rows.series}
        columns[time] = self._rows.times
        for name, (mean, sd) in self._paths.items():
            while name in columns:
                name = f"({name})"
            columns |= {name: mean.numpy(), f"sd({name})": sd.numpy()}
        return columns

    def __repr__(self) -> str:
        return f"The paths of {show(self._paths, 12)} in {count(len(self._rows.y), 'row')}"


def observed_in(components: Components) -> Observed:
    return components._rows


def components(
    design: SeriesDesign, posterior: Posterior, data: TableData, reading: Reading, progress: bool
) -> Components:
    with placed_rows(design, data, reading, True, progress=progress) as placed:
        placed.refuse_new(design.tracks)
        placed.refuse_repeats()
        placed.require_rows(placed.steps >= 0)
        series = placed.stamped.series
        is_blind = (placed.lengths(design.tracks) > 0)[series] & (placed.steps >= 0)
        is_blind &= ~np.isin(series, series[placed.is_seen])
        cause = "has no row with a target beside it, from which to find its paths"
        placed.refuse(np.flatnonzero(is_blind), cause, "no-rows", "Give the fitted rows too")
    for note in [*placed.notes, *placed.notes_on_history(design.tracks)]:
        warn(note)
    grid = Grid.of(placed, np.zeros(len(placed.firsts), np.int64), placed.steps >= 0)
    posterior = _thinned(posterior)
    smoothed = posterior.smoothed(as_series(design, placed, grid))
    # A row without a time takes a last entry of NaN.
    places = np.full(len(placed.steps), -1)
    places[grid.rows[grid.rows >= 0]] = np.flatnonzero(grid.rows >= 0)
    means, sds = (np.vstack([x.cpu(), np.full(x.shape[1], np.nan)])[places] for x in smoothed)
    centres, scales, factors = units_of(design, placed.stamped.series)
    paths = {}
    for k, motion in enumerate(design.motions):
        paths[motion.label] = means[:, k] * scales + centres * motion.has_level, sds[:, k] * scales
    if design.has_intercept:
        mean, sd = (_numbers(each["intercept"]) for each in (posterior.mean, posterior.stddev))
        paths = {"intercept": (centres + mean * scales, sd * scales), **paths}
    for name, (mean, sd) in _of_columns(design, posterior, placed.values.x).items():
        paths[name] = mean * scales * factors, sd * scales * factors
    if "offset" in design.roles:
        offset = placed.values.offset
        paths[f"offset({design.roles['offset'].name})"] = offset, offset * 0
    found = {name: States(*map(torch.from_numpy, own)) for name, own in paths.items()}
    return Components(design, Observed.of(design, placed), found)


def _thinned(posterior: Posterior) -> Posterior:
    parts, generator = parts_of(posterior), generator_for(posterior, 0)
    if len(parts.log_weights) <= _NUM_DRAWS:
        return posterior
    draws = pick_draws(posterior, _NUM_DRAWS, generator)
    even = parts.log_weights.new_zeros(_NUM_DRAWS)
    return assemble(replace(parts, draws=draws, log_weights=even.log_softmax(0), carried=None))


def _of_columns(
    design: SeriesDesign, posterior: Posterior, x: np.ndarray
) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """The model's columns may mix terms, as x and I(x^2), so this goes by the user's own."""
    slopes = design.coefficients[0]
    if not slopes.regressors:
        return {}
    matrix = slopes.to_user[0][1:, 1:] / slopes.place.unit
    beta, weights = posterior.draws["beta"], posterior.log_weights.exp()
    columns, coefficients = x @ np.linalg.inv(matrix), _numbers(beta) @ matrix.T
    mean = _numbers(weights) @ coefficients
    covariance = (coefficients - mean).T * _numbers(weights) @ (coefficients - mean)
    terms, found = np.array([regressor.term for regressor in slopes.regressors]), {}
    for term in dict.fromkeys(terms.tolist()):
        own = columns * (terms == term)
        found[term] = own @ mean, np.sqrt((own @ covariance * own).sum(1).clip(0))
    return found


def _numbers(values: Tensor) -> np.ndarray:
    return values.cpu().numpy()

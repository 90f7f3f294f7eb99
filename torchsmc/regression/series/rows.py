"""A table's rows, placed on the steps of their series, and as the model takes them."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch

from torchsmc.data.series import Series
from torchsmc.errors import DataError
from torchsmc.problems import Problem, option
from torchsmc.regression.design import Design
from torchsmc.regression.series.calendar import SLACK, Calendar
from torchsmc.regression.series.design import SeriesDesign, Stamps, Track
from torchsmc.regression.series.stamps import Stamped, later_stamps
from torchsmc.tables.cells import show
from torchsmc.tables.files import Table, TableData, open_table
from torchsmc.tables.options import Reading

# More gaps than both of these, in all and for each row, mean a wrong time. Judgements.
_FEW_GAPS, _GAPS_PER_ROW = 100_000, 100


@dataclass
class Values:
    """Every line of a table, in its order. Each is NaN where the row lacks what it needs."""

    #: The target as it is written.
    y: np.ndarray
    #: `[rows, columns]`, standardised.
    x: np.ndarray
    offset: np.ndarray
    notes: list[Problem]
    #: The cells of the columns that were to be kept.
    kept: list[list[str | None]]

    @property
    def is_complete(self) -> np.ndarray:
        """Whether it has all but the target."""
        return ~np.isnan(self.offset)


def read_values(
    table: Table,
    design: Design,
    with_target: bool,
    keep: Sequence[str] = (),
    progress: bool = False,
) -> Values:
    """A row that lacks only its target keeps its columns, and is no cause for a note."""
    reader = design.reader(table, False, in_place=True, texts=keep, progress=progress)
    has_offset, has_columns = "offset" in design.roles, bool(design.coefficients[0].regressors)
    xs, offsets, kept, unidentified = [], [], [list[str | None]() for _ in keep], 0
    for chunk, values in reader if reader.width or keep else ():
        stored = design.encode(np.where(chunk.usable, values, 0.0).T, with_target=False)
        features = stored[:, has_offset:]
        xs.append(design.expand(features) if has_columns else features[:, :0])
        unidentified += design.count_unidentified(features[chunk.usable])
        offsets.append(np.where(chunk.usable, stored[:, 0] if has_offset else 0.0, np.nan))
        for column, texts in zip(kept, chunk.texts, strict=True):
            column += texts
    notes = [*reader.notes("took as gaps"), *design.unidentified_notes(unidentified)]
    y = _target(table, design, notes) if with_target else np.empty(0)
    if not xs:
        return Values(y, np.empty((0, 0)), np.empty(0), notes, kept)
    x, offset = np.vstack(xs).astype(float), np.concatenate(offsets)
    return Values(y, np.where(np.isnan(offset)[:, None], np.nan, x), offset, notes, kept)


def _target(table: Table, design: Design, notes: list[Problem]) -> np.ndarray:
    alone = replace(design, roles={"target": design.target}, features=[])
    reader = alone.reader(table, True, in_place=True)
    y = np.concatenate([np.where(chunk.usable, values[0], np.nan) for chunk, values in reader])
    notes += (
        note
        for note in reader.notes("took as gaps")
        if note.kind != "dropped-rows" or table.reading.skip_bad_rows
    )
    return y


@dataclass
class Placed:
    """Every line of a table, with the step of its series on which it lies."""

    stamped: Stamped
    values: Values
    stamps: Stamps
    calendar: Calendar
    #: The tick at which each series begins.
    firsts: np.ndarray
    #: From there, or -1 for a row that has no time.
    steps: np.ndarray

    @staticmethod
    def of(
        stamped: Stamped, values: Values, stamps: Stamps, calendar: Calendar, known: Sequence[Track]
    ) -> "Placed":
        count, rows = len(stamped.times), np.flatnonzero(~np.isnan(stamped.times))
        if not len(values.offset):  # the formula has no column to read
            values = replace(values, x=np.empty((count, 0)), offset=np.zeros(count))
        ticks, series = calendar.ticks(stamped.times[rows]), stamped.series[rows]
        firsts = np.full(len(stamped.labels), np.inf)
        np.minimum.at(firsts, series, ticks)
        for number, track in enumerate(known):
            firsts[number] = track.first if track.is_known else firsts[number]
        placed = Placed(stamped, values, stamps, calendar, firsts, np.full(count, -1))
        exact = calendar.in_steps(ticks - firsts[series])
        placed._refuse_uneven(rows, exact)
        placed.refuse(rows[exact < -0.5], "lies before the first fitted row", "earlier-time")
        placed._refuse_far(rows, exact.round(), known)
        placed.steps[rows] = exact.round()
        return placed

    @property
    def notes(self) -> list[Problem]:
        """One about rows that lack a column is left out if none of them has a target."""
        is_lost = (
            ~np.isnan(self.values.y) & ~self.values.is_complete if len(self.values.y) else True
        )
        own = [n for n in self.values.notes if n.kind != "dropped-rows" or np.any(is_lost)]
        return list(dict.fromkeys([*self.stamped.notes, *own]))

    @property
    def is_seen(self) -> np.ndarray:
        return (self.steps >= 0) & ~np.isnan(self.values.y) & self.values.is_complete

    def lengths(self, tracks: Sequence[Track]) -> np.ndarray:
        """The steps of each series that a fit has absorbed."""
        lengths = np.zeros(len(self.firsts), np.int64)
        lengths[: len(tracks)] = [track.length for track in tracks]
        return lengths

    def require_rows(self, is_usable: np.ndarray) -> None:
        if not is_usable.any():
            cause = "there is no usable row, with a time, a target and all its columns"
            raise DataError("; ".join([cause, *map(str, self.notes)]), kind="no-rows")

    def refuse(self, rows: np.ndarray, cause: str, kind: str, remedy: str = "") -> None:
        """The first of these rows, if there are any."""
        if len(rows):
            row = int(rows[0])
            text = f"{self.stamped.place(row)}: {self.name(row)} {cause}"
            raise DataError(text, kind=kind, parameter=self.stamps.time, remedy=remedy)

    def name(self, row: int) -> str:
        time = f"the time {self.calendar.labels([self.stamped.times[row]])[0]}"
        if self.stamps.series is None:
            return time
        return f"{time} of the series {show([self.stamped.labels[self.stamped.series[row]]])}"

    def refuse_repeats(self) -> None:
        rows = np.flatnonzero(self.steps >= 0)
        rows = rows[np.lexsort((self.steps[rows], self.stamped.series[rows]))]
        is_again = (np.diff(self.steps[rows]) == 0) & (np.diff(self.stamped.series[rows]) == 0)
        if is_again.any():
            at = int(np.where(is_again, rows[1:], len(self.steps)).argmin())
            remedy = "Add up or average the rows of each time"
            if self.stamps.series is None:
                remedy += f", or name the column of their series with {option('series')}"
            cause = f"is also that of {self.stamped.place(int(rows[at]))}"
            self.refuse(rows[at + 1 :], cause, "repeated-time", remedy)

    def refuse_known(self, tracks: Sequence[Track], rows: np.ndarray, remedy: str) -> None:
        """Those of the `rows`, a mask, that do not follow what the fit has absorbed."""
        lengths = self.lengths(tracks)
        if len(early := np.flatnonzero(rows & (self.steps < lengths[self.stamped.series]))):
            own = self.stamped.series[early[0]]
            tick = self.firsts[own] + (lengths[own] - 1) * self.calendar.step
            (last,) = self.calendar.labels(self.calendar.times(np.array([tick])))
            self.refuse(early, f"is not after the last fitted one, {last}", "earlier-time", remedy)

    def refuse_new(self, tracks: Sequence[Track]) -> None:
        known = [number for number, track in enumerate(tracks) if track.is_known]
        is_new = (self.steps >= 0) & ~np.isin(self.stamped.series, known)
        remedy = "Update the fit with that series' first rows"
        self.refuse(
            np.flatnonzero(is_new), "is of one that the fit never saw", "new-series", remedy
        )

    def notes_on_history(self, tracks: Sequence[Track]) -> list[Problem]:
        """For what runs along these rows from the start, and so knows no others."""
        series, lengths, is_placed = self.stamped.series, self.lengths(tracks), self.steps >= 0
        own = np.intersect1d(series[is_placed], np.flatnonzero(lengths))
        is_last = self.is_seen & (self.steps == lengths[series] - 1)
        whole = np.intersect1d(series[self.steps == 0], series[is_last])
        if not len(cut := np.setdiff1d(own, whole)):
            return []
        labels = show([self.stamped.labels[number] for number in cut], 3)
        whose = f" of the series {labels}" if self.stamps.series else ""
        cause = f"these rows lack the first or last fitted one{whose}, and only they are used"
        return [Problem("part-of-series", cause, "Give all the fitted rows, and cut the result")]

    def _refuse_uneven(self, rows: np.ndarray, exact: np.ndarray) -> None:
        if len(off := np.flatnonzero(np.abs(exact - exact.round()) > SLACK)):
            first = self.firsts[self.stamped.series[rows[off[0]]]]
            (start,) = self.calendar.labels(self.calendar.times(np.array([first])))
            self.refuse(
                rows[off],
                f"is uneven: it lies {exact[off[0]]:.5g} steps of {self.calendar} from the first, "
                f"{start}",
                "uneven-time",
                "Round the times to one step. Only a common one is taken, so for a smaller one, "
                "add its missing times as rows with no target",
            )

    def _refuse_far(self, rows: np.ndarray, steps: np.ndarray, known: Sequence[Track]) -> None:
        series, ends = self.stamped.series[rows], self.lengths(known)
        order = np.lexsort((steps, series))
        before = np.where(np.diff(series[order], prepend=-1) == 0, np.roll(steps[order], 1) + 1, 0)
        gaps = (steps[order] - np.maximum(before, ends[series[order]])).clip(0)
        if gaps.sum() > max(_FEW_GAPS, _GAPS_PER_ROW * len(rows)):
            cause = (
                f"follows a gap of {gaps.max():,.0f} steps of {self.calendar}, which is too long"
            )
            remedy = "Check it, and the time before it"
            self.refuse(rows[order[gaps.argmax() :]], cause, "long-gap", remedy)


@contextmanager
def placed_rows(
    design: SeriesDesign,
    data: TableData,
    reading: Reading,
    with_target: bool | None,
    keep: Sequence[str] = (),
    progress: bool = False,
) -> Iterator[Placed]:
    """Of a later table. `with_target` is None to read the target if the table has it."""
    wanted = [*filter(None, (design.stamps.time, design.stamps.series)), *design.columns_read(True)]
    with open_table(data, wanted, design.extend(reading)) as table:
        labels = [track.label for track in design.tracks]
        stamped = later_stamps(table, design.stamps, design.calendar, labels)
        if with_target is None:
            with_target = all(map(table.sources[0].has, design.target.columns))
        if not with_target:
            _require_columns(table, design, stamped)
        values = read_values(table, design, with_target, keep, progress)
        yield Placed.of(stamped, values, design.stamps, design.calendar, design.tracks)


def _require_columns(table: Table, design: SeriesDesign, stamped: Stamped) -> None:
    for name in design.columns_read(with_target=False):
        try:
            table.sources[0].find(name)
        except DataError as error:
            raise DataError(
                f"{stamped.place(0)} and the rest cannot be forecast: {error.problem.cause}",
                kind="needs-covariates",
                parameter=name,
                remedy=error.remedy or "Add it, with what is planned or expected",
            ) from None


class Grid(NamedTuple):
    """Every step of some series, one series after another."""

    series: np.ndarray
    steps: np.ndarray
    #: The table's row at each, or -1.
    rows: np.ndarray

    @staticmethod
    def of(placed: Placed, starts: np.ndarray, reaching: np.ndarray) -> "Grid":
        """From each series' `starts` to the last of its rows that is `reaching`, a mask."""
        own, steps, stops = placed.stamped.series, placed.steps, starts.copy()
        np.maximum.at(stops, own[reaching], steps[reaching] + 1)
        edges = np.cumsum([0, *(stops - starts)])
        series = np.repeat(np.arange(len(starts)), stops - starts)
        rows = np.full(len(series), -1)
        (inside,) = np.nonzero((steps >= starts[own]) & (steps < stops[own]))
        rows[edges[own[inside]] + steps[inside] - starts[own[inside]]] = inside
        return Grid(series, np.arange(len(series)) - edges[series] + starts[series], rows)

    def at(self, values: np.ndarray) -> np.ndarray:
        """From one entry for each of the table's rows, with NaN in the gaps."""
        return np.concatenate([values, np.full((1, *values.shape[1:]), np.nan)])[self.rows]


def outcomes_of(placed: Placed, is_log: bool) -> np.ndarray:
    """What the terms add up to."""
    y = placed.values.y
    return (np.log(y) if is_log else y) - placed.values.offset


def units_of(design: SeriesDesign, series: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each one's centre and scale, and the factor of its columns.

    A coefficient on logs is a ratio, which is the same for series of any scale.
    """
    centres, scales = (
        np.array([track[-2:] for track in design.tracks]).take(series, 0, mode="clip").T
    )
    return (
        centres,
        scales,
        design.scaling.typical / scales if design.is_log else np.ones(len(series)),
    )


def as_series(design: SeriesDesign, placed: Placed, grid: Grid) -> Series:
    centres, scales, factors = units_of(design, grid.series)
    y = torch.from_numpy((grid.at(outcomes_of(placed, design.is_log)) - centres) / scales)
    x = torch.from_numpy(grid.at(placed.values.x) * factors[:, None])
    return Series((x, y) if x.shape[1] else y, torch.from_numpy(grid.series))

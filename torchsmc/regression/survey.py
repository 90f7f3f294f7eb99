"""What a whole pass learns about the columns, and the design that follows from it."""

import re
from collections.abc import Sequence

import numpy as np

from torchsmc.errors import DataError
from torchsmc.regression.design import Column, Design
from torchsmc.regression.schema import check_width, holds_numbers
from torchsmc.regression.suspects import describe_missing_codes, missing_codes, suspect_levels
from torchsmc.tables.cells import FALSE, TRUE, Spelling, readings, show, tidy_level
from torchsmc.tables.options import BINARY_FAMILIES, Reading, Request
from torchsmc.tables.refusals import Refusals
from torchsmc.tables.scan import Field


class Survey:
    """Running moments and level counts of the usable rows. Field 0 is the target."""

    def __init__(self, fields: Sequence[Field]) -> None:
        self._fields, self.num_rows = fields, 0
        self._mean, self._squares = np.zeros((2, len(fields)))
        self._low, self._high = np.full(len(fields), np.inf), np.full(len(fields), -np.inf)
        self._counts = {i: np.zeros(f.levels.limit, int) for i, f in enumerate(fields) if f.levels}
        self._target_values: set[float] = set()
        self._target_is_whole = True

    @np.errstate(over="ignore", invalid="ignore")
    def add(self, block: np.ndarray) -> None:
        """Merge a `[fields, rows]` block, by the update of Chan, Golub and LeVeque."""
        rows, mean = block.shape[1], block.mean(1)
        share, shift = rows / (self.num_rows + rows), mean - self._mean
        self._squares += [np.square(row - m).sum() for row, m in zip(block, mean, strict=True)]
        self._squares += shift**2 * (self.num_rows * share)
        self._mean += shift * share
        self.num_rows += rows
        self._low = np.minimum(self._low, block.min(1))
        self._high = np.maximum(self._high, block.max(1))
        for i, counts in self._counts.items():
            found = np.bincount(block[i].astype(np.intp))
            counts[: len(found)] += found
        if len(self._target_values) <= 2:
            self._target_values.update(np.unique(block[0])[:4].tolist())
        self._target_is_whole &= bool((block[0] == block[0].round()).all())

    def design(
        self, request: Request, reading: Reading, notes: list[str]
    ) -> tuple[Design, dict[int, np.ndarray | None]]:
        """The design, and for each field that it uses, the map from codes to sorted levels."""
        columns, recoding = {}, {}
        for i, field in enumerate(self._fields):
            if self._low[i] < self._high[i]:
                columns[i], recoding[i] = self._column(i)
            elif i:
                notes.append(f"left out column {field.name!r}, which never varies")
            else:
                value = field.levels.labels[int(self._low[0])] if field.levels else self._low[0]
                problem = (
                    f"the target {field.name!r} is {tidy_level(str(value))!r} in every usable row"
                )
                raise DataError("; ".join([problem, *notes]))
        target, *features = columns.values()
        if not features:
            raise DataError(f"there is no column that varies to predict {target.name!r} from")
        refusals = Refusals(request.exclude)
        widths = {column.name: len(column.levels or "01") - 1 for column in features}
        check_width(widths, request.max_columns, refusals)
        for column in features:
            with refusals.about(column.name):
                notes += _suspect_levels(column, request, reading)
        refusals.check()
        family, target, positive, mean = self._response(target, request, notes)
        spellings = list(reading.missing), list(reading.not_missing)
        return Design(family, target, mean, positive, features, [], *spellings), recoding

    def constant(self) -> set[str]:
        return {f.name for i, f in enumerate(self._fields) if i and self._low[i] == self._high[i]}

    def suspect_extremes(self, rows: np.ndarray, reading: Reading) -> list[str]:
        """`rows` is a sample, `[rows, fields]`."""
        low, high = self._low, self._high
        return describe_missing_codes({
            f.name: missing_codes(rows[:, i], low[i], high[i], Spelling(reading, f.name))
            for i, f in enumerate(self._fields)
            if not f.levels
        })  # fmt: skip

    def _column(self, i: int) -> tuple[Column, np.ndarray | None]:
        field = self._fields[i]
        if not field.levels:
            scale = float(np.sqrt(self._squares[i] / self.num_rows))
            if not 0 < scale < np.inf:
                raise DataError(
                    f"column {field.name!r} runs from {self._low[i]:g} to {self._high[i]:g}, "
                    "whose variance is beyond float64: rescale it"
                )
            return Column(field.name, float(self._mean[i]), scale), None
        # A level that only dropped rows had would get a coefficient that no row informs.
        order = [code for code in field.levels.order() if self._counts[i][code]]
        recoding = np.zeros(len(field.levels.labels))
        recoding[order] = range(len(order))
        labels = [field.levels.labels[code] for code in order]
        return Column(field.name, levels=labels, counts=self._counts[i][order].tolist()), recoding

    def _response(
        self, target: Column, request: Request, notes: list[str]
    ) -> tuple[str, Column, list[str], float]:
        name, low, high, mean = (
            target.name,
            *map(float, (self._low[0], self._high[0], self._mean[0])),
        )
        two_valued = len(self._target_values) == 2
        family = request.family or ("logistic" if two_valued or target.levels else "linear")
        if target.levels:
            if family not in BINARY_FAMILIES:
                raise DataError(
                    f"a {family} fit needs numbers, and {name!r} holds {show(target.levels)}"
                )
            positive = _positive_levels(name, target.levels, request.positive)
            counts = dict(zip(target.levels, target.counts, strict=True))
            return family, target, positive, sum(map(counts.__getitem__, positive)) / self.num_rows
        if family in BINARY_FAMILIES:
            if not two_valued:
                values = show(f"{value:g}" for value in sorted(self._target_values))
                raise DataError(
                    f"a {family} fit needs two classes, and {name!r} holds {values}, ... Use "
                    "--positive to set one against the rest, --missing, or another --family"
                )
            positive = [tidy_level(str(high))]
            return family, Column(name, low, high - low), positive, (mean - low) / (high - low)
        if family == "poisson":
            return family, Column(name), [], mean
        if request.family is None and self._target_is_whole and low >= 0:
            notes.append(
                f"fitted {name!r} as linear. If it holds counts, consider --family poisson"
            )
        return family, target, [], 0.0


def _positive_levels(name: str, levels: list[str], chosen: str | None) -> list[str]:
    words = [label.casefold() for label in levels]
    if chosen is not None:
        if (word := tidy_level(chosen).casefold()) not in words:
            raise DataError(f"--positive is {chosen!r}, but {name!r} holds {show(levels)}")
        return [levels[words.index(word)]]
    if set(words) <= TRUE | FALSE and set(words) & TRUE and set(words) & FALSE:
        return [label for label in levels if label.casefold() in TRUE]
    if len(levels) > 2:
        raise DataError(
            f"the target {name!r} has {len(levels)} classes: {show(levels)}. Use --missing for "
            "those that mean missing, or --positive to set one against the rest"
        )
    # "fire" and "not fire": the one without the negation is the event.
    return [levels[0] if re.match(r"(not?|non)\b|not?_", words[1]) else levels[1]]


def _suspect_levels(column: Column, request: Request, reading: Reading) -> list[str]:
    if not column.levels:
        return []
    declared = column.name.casefold() in (name.strip().casefold() for name in request.categorical)
    counts = dict(zip(column.levels, column.counts, strict=True))
    if not declared and holds_numbers(counts, Spelling(reading, column.name)):
        words = [label for label in column.levels if not readings(label)]
        raise DataError(
            f"column {column.name!r} holds both numbers and {show(words)}. Use --missing for words "
            "that mean missing, or --categorical if it holds levels"
        )
    return suspect_levels(column.name, counts, Spelling(reading, column.name))

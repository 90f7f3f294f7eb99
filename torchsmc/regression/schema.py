"""What each column holds, from its first rows, so that refusals come quickly."""

import math
import re
from collections.abc import Callable, Collection, Container, Mapping, Sequence

from torchsmc.errors import DataError
from torchsmc.problems import Problem, option
from torchsmc.regression.formula.syntax import Node, as_written
from torchsmc.regression.suspects import ID_NAME
from torchsmc.tables.cells import DATE, DECORATED_NUMBER, Spelling, readings, show, tidy
from torchsmc.tables.dates import usual_readings
from torchsmc.tables.durations import duration_in_days
from torchsmc.tables.files import Table
from torchsmc.tables.output import printable
from torchsmc.tables.refusals import Refusals
from torchsmc.tables.source import refuse_unusable
from torchsmc.tables.types import ColumnType

# Distinct cells that settle what a column holds. Not sensitive.
SAMPLE_VALUES = 1000
# With fewer rows than this, values that never repeat prove nothing.
ID_ROWS = 20
# Up to this many amounts with a unit, such as "5 mg", can be the levels of a dose. A judgement.
FEW_LEVELS = 10


class Schema:
    def __init__(self, table: Table, names: Sequence[str]) -> None:
        self.table, self._source = table, table.sources[0]
        self._sampled = _sample(table, names)
        self._cells: dict[str, dict[str, int]] = {}
        self._holds: dict[str, str] = {}
        for name, cells in self._sampled.items():
            own = table.spelling(name)
            values = (t for t in cells if not (own.is_missing_number(t) or own.is_error(t)))
            self._cells[name] = {text: cells[text] for text in values} or cells

    def cells(self, name: str) -> dict[str, int]:
        """Some of them, with their counts. None that is missing or an error, unless all are."""
        return self._cells[name]

    def holds(self, name: str) -> str:
        """One of "numbers", "dates" and "words"."""
        if name not in self._holds:
            self._holds[name] = self._judge(name)
        return self._holds[name]

    def type(self, name: str, as_numbers: bool = False) -> ColumnType:
        """The source's. Text that is to be read `as_numbers` may turn out to hold durations."""
        own = self._source.type(self._source.find(name))
        if as_numbers and own.is_words and _most(_is_duration, self._cells[name]):
            return ColumnType("duration")
        return own

    def _judge(self, name: str) -> str:
        refuse_unusable(self._source, self._source.find(name))
        own, cells, spelling = self.type(name), self._cells[name], self.table.spelling(name)
        if not cells:
            cause = f"{self._source.label} has no rows with a value in column {name!r}"
            raise DataError(cause, kind="empty-column", parameter=name)
        if not own.is_words:
            return {"truth": "words", "date": "dates", "time": "dates"}.get(own.kind, "numbers")
        if _most(_is_date, cells):
            return "dates"
        # A few terms such as "30 days" can be levels, as other amounts with a unit can.
        is_timed = _most(_is_duration, cells) and any(":" in cell for cell in cells)
        # Reading errors as numbers gives the message that explains them.
        is_broken = all(map(spelling.is_error, cells))
        return "numbers" if is_timed or is_broken or holds_numbers(cells, spelling) else "words"

    def holds_codes(self, name: str, limit: int) -> bool:
        """Whether whole numbers are declared to be text, which is how people mark codes."""
        cells = self._sampled[name]
        is_text = self.type(name).kind == "text"
        return is_text and len(cells) <= limit and all(map(str.isdigit, cells))

    def refuse_id(self, name: str, is_named: bool) -> None:
        """`is_named` if the user asked for this column by name."""
        cells, holds = self.cells(name), self.holds(name)
        if len(cells) < ID_ROWS or len(cells) < 0.9 * sum(cells.values()) or holds == "dates":
            return
        if holds == "words" or (ID_NAME.fullmatch(name) and not is_named):
            fix = f". Naming it in {option('features')} or the formula would use it as a quantity"
            raise DataError(
                f"column {name!r} looks like an ID, since its values hardly repeat "
                f"({show(list(cells)[:3])}, ...)",
                kind="id-column",
                parameter=name,
                remedy=(fix * (holds == "numbers") + suggest_group(Node("name", name)))[2:],
            )


def suggest_group(node: Node) -> str:
    """The end of a message that refuses a variable for its many levels."""
    return f". For an effect for each level, write (1 | {printable(as_written(node))}) in a formula"


def _most(test: Callable[[str], bool], cells: Collection[str]) -> bool:
    return 2 * sum(map(test, cells)) > len(cells)


def _is_duration(text: str) -> bool:
    return math.isfinite(duration_in_days(text))


def _is_date(text: str) -> bool:
    return bool(DATE.fullmatch(tidy(text)) or (not readings(text) and usual_readings(text)))


def holds_numbers(cells: Mapping[str, float], spelling: Spelling) -> bool:
    """Whether most cells, or most distinct ones, are numbers. The rest are then mistakes."""
    cells = {text: rows for text, rows in cells.items() if not spelling.is_missing_number(text)}
    numbers = [rows for text, rows in cells.items() if readings(text)]
    if 2 * len(numbers) > len(cells) or 2 * sum(numbers) > sum(cells.values()):
        return True
    # Prices and weights with their units would otherwise become a dummy for each amount.
    amounts = [text for text in cells if DECORATED_NUMBER.fullmatch(tidy(text))]
    unlike_levels = (
        len(amounts) > FEW_LEVELS
        or max(cells.values(), default=0) == 1
        or any(re.search(r"[$€£¥₹]|\d[.,]\d", text) for text in amounts)
    )
    return len(amounts) > 0.9 * len(cells) and unlike_levels


def check_width(
    widths: Mapping[str, int], limit: int, refusals: Refusals, factors: Container[str] = ()
) -> None:
    """`widths` gives the coefficients that each column needs. The widest take the blame."""
    total = left = sum(widths.values())
    widest = []
    for name in sorted(widths, key=lambda name: -widths[name]):
        if left > limit and widths[name] > 1:
            widest.append(name)
            left -= widths[name]
    blame = "".join(f", {widths[name]:,} for {name!r}" for name in widest[:3])
    problem = Problem(
        "too-many-coefficients",
        f"the model would have {total:,} coefficients{blame}, and the limit is {limit:,}",
        f"Choose columns with {option('features')}, or raise {option('max_columns')}"
        + next((suggest_group(Node("name", name)) for name in widest if name in factors), ""),
        next(iter(widest), None),
    )
    if left > limit:
        raise DataError(problem)
    for name in widest:
        refusals.add(name, problem)


def _sample(table: Table, names: Sequence[str]) -> dict[str, dict[str, int]]:
    """Cells of each column, from the first piece in which it has any that are not missing."""
    first, size = table.sources[0], max(2 * ID_ROWS, min(SAMPLE_VALUES, 10_000 // len(names)))
    samples: dict[str, dict[str, int]] = {name: {} for name in names}
    # Typed numbers need only a glance, unless they may be an ID.
    typed = {
        n
        for n in names
        if first.kind(first.find(n)) in ("number", "date", "duration") and not ID_NAME.fullmatch(n)
    }
    plain = {name for name in names if first.kind(first.find(name)) != "other"}
    for source in table.sources:
        if not plain:
            break
        for piece in source.pieces([source.find(name) for name in names if name in plain]):
            for group, rows in (typed, ID_ROWS), (plain - typed, None):
                waiting = [name for name in names if name in group and not samples[name]]
                found = piece.sample([*map(source.find, waiting)], size, rows) if waiting else []
                for name, cells in zip(waiting, found, strict=True):
                    is_missing = table.spelling(name).is_missing_number
                    if name in typed or not all(map(is_missing, cells)):
                        samples[name] = cells
            if all(samples[name] for name in plain):
                return samples
    return samples

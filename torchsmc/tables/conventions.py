"""How a file writes its numbers and dates. One cell can be ambiguous, so all have a say."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence

from torchsmc.errors import DataError
from torchsmc.problems import Problem, option
from torchsmc.tables.cells import is_ambiguous, readings, show
from torchsmc.tables.dates import NEEDS_ORDER, date_readings, usual_readings
from torchsmc.tables.options import Reading
from torchsmc.tables.source import Piece, Source

# Cells in all, and unused columns, that get a say. Not sensitive.
VOTING_CELLS, VOTING_COLUMNS = 4000, 200


def find_decimal_mark(
    source: Source, columns: Sequence[int], reading: Reading
) -> tuple[str | None, bool]:
    """The mark for these columns of numbers, and whether any cell of theirs depended on it.

    The user's word comes first, then what these columns show, then what the file's other columns
    show, and then the mark of the fit. None leaves cells like 1,234 ambiguous.
    """
    columns = [i for i in columns if source.type(i).is_words]
    if reading.decimal or source.decimal or not columns:
        return reading.decimal or source.decimal or ".", bool(reading.decimal)
    usual, cells = reading.fit_decimal, list[str]()
    others = _votes_of_others(source, columns)
    for piece in source.pieces(columns):
        samples = _marked_cells(piece, columns)
        found = [cell for sample in samples for cell in sample if readings(cell)]
        mark = _vote(found) or (next(others, None) if found else None)
        if mark:
            if mark != usual:
                _note_thousands(source, dict(zip(columns, samples, strict=True)), mark)
            return mark, True
        cells = cells or found
        # 1.234 is plainly a fraction, except in the semicolon files of decimal-comma countries.
        has_points = cells and source.delimiter != ";" and not any("," in cell for cell in found)
        if usual != "," and (has_points or (not cells and source.delimiter in (",", None))):
            return ".", bool(cells)
    if usual == "," == source.delimiter and (points := [cell for cell in cells if "." in cell]):
        cause = (
            f"{source.label}: took the point in {show(points[:1])} to mark thousands, as in the "
            "rows of the fit"
        )
        remedy = f"If it is a decimal point, use {option('decimal', '.')}"
        source.notes.append(Problem("guessed-mark", cause, remedy))
    return usual, bool(cells)


def find_date_order(source: Source, columns: Sequence[int], usual: str | None) -> str | None:
    """The order that some cell of these columns needs, as 25/12/2024 needs "dmy".

    The `usual` order, of the fit or of earlier files, stands wherever it fits the cells.
    """
    columns = [i for i in columns if source.type(i).is_words]
    for piece in source.pieces(columns) if columns else ():
        samples = piece.sample(columns, VOTING_CELLS // 4, pattern=NEEDS_ORDER)
        cells = [cell for sample in samples for cell in sample]
        if votes := Counter(min(fits) for fits in map(usual_readings, cells) if len(fits) == 1):
            order = votes.most_common(1)[0][0]
            dates = {cell: fits for cell in cells if order in (fits := date_readings(cell))}
            if all(usual in fits for fits in dates.values()):
                return usual
            _refuse_year_first(source, dates, order)
            return order
        if not cells:
            break
    return None


def _refuse_year_first(source: Source, dates: dict[str, dict[str, float]], order: str) -> None:
    """24-03-09 fits "dmy", but a month of such dates would then be strewn over 30 years."""
    if not all("ymd" in fits for fits in dates.values()):
        return
    year_first, other = ([fits[own] for fits in dates.values()] for own in ("ymd", order))
    if 2 * (max(year_first) - min(year_first)) < max(other) - min(other):
        raise DataError(
            f"{source.label} holds dates like {show(list(dates)[:2])}, which are ambiguous, since "
            "the year may come first",
            kind="ambiguous-date",
            remedy=f"Say which with {option('date_order', 'ymd')} or {option('date_order', order)}",
        )


def _marked_cells(piece: Piece, columns: Sequence[int]) -> list[dict[str, int]]:
    size = max(20, VOTING_CELLS // len(columns))
    return piece.sample(columns, size, rows=10 * size, pattern="[.,]")


def _vote(cells: Iterable[str]) -> str | None:
    votes = Counter(next(iter(marks)) for cell in cells if len(marks := readings(cell)) == 1)
    return votes.most_common(1)[0][0] if votes else None


def _votes_of_others(source: Source, used: Sequence[int]) -> Iterator[str | None]:
    """A piece at a time, and only when asked, since the used columns mostly settle it."""
    unused = sorted(set(range(len(source.names))) - set(used))
    others = [i for i in unused if source.type(i).is_words][:VOTING_COLUMNS]
    for piece in source.pieces(others) if others else ():
        samples = _marked_cells(piece, others)
        numeric = [own for own in samples if 2 * sum(map(bool, map(readings, own))) > len(own)]
        yield _vote(cell for cells in numeric for cell in cells)


def _note_thousands(source: Source, samples: dict[int, dict[str, int]], mark: str) -> None:
    """Columns in which every cell is like 3.142 may come from a program with the other mark."""
    unsure = {}
    for column, sample in samples.items():
        cells = [cell for cell in sample if readings(cell)]
        if cells and all(is_ambiguous(cell) and mark not in cell for cell in cells):
            unsure[source.names[column]] = cells[0]
    if unsure:
        cell = next(iter(unsure.values()))
        cause = (
            f"{source.label}: in {show(unsure)}, cells like {cell!r} are ambiguous. They were read "
            f"as thousands ({readings(cell)[mark]:.0f}), since other columns have the decimal mark "
            f"{mark!r}"
        )
        remedy = (
            f"If that is right, {option('decimal', mark)} ends this warning; if not, save the file "
            "with one mark"
        )
        source.notes.append(Problem("guessed-mark", cause, remedy, next(iter(unsure))))

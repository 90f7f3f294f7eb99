"""Which columns to read and as what, from the first rows, so that refusals come quickly."""

import re
from collections.abc import Mapping, Sequence

from torchsmc.errors import DataError
from torchsmc.regression.suspects import ID_NAME, suspect_quantity
from torchsmc.tables.cells import DATE, DECORATED_NUMBER, Spelling, readings, show, tidy
from torchsmc.tables.files import Table
from torchsmc.tables.levels import Levels
from torchsmc.tables.options import Request
from torchsmc.tables.refusals import Refusals
from torchsmc.tables.scan import Field
from torchsmc.tables.source import Source, is_unnamed

# Distinct cells that settle what a column holds. Not sensitive.
SAMPLE_VALUES = 1000
# With fewer rows than this, values that never repeat prove nothing.
ID_ROWS = 20
# Up to this many amounts with a unit, such as "5 mg", can be the levels of a dose. A judgement.
FEW_LEVELS = 10


def choose_fields(
    table: Table, request: Request, refusals: Refusals, notes: list[str]
) -> list[Field]:
    """The target, then the features, less those that go to `refusals`."""
    source = table.sources[0]
    target = source.find(request.target)
    features = _feature_columns(source, request, target, notes)
    categorical = {source.names[source.find(name)] for name in request.categorical}
    if unused := categorical - {source.names[i] for i in (target, *features)}:
        raise DataError(f"--categorical names {show(sorted(unused))}, which is not a feature")
    if request.positive is not None:
        categorical.add(source.names[target])
    for value in (*table.reading.missing, *table.reading.not_missing):
        if (name := value.rpartition("=")[0]) and not source.has(name):
            notes.append(f"took {value!r} as a value in any column, since none is named {name!r}")
    refusals.needed.add(source.names[target])

    fields = []
    samples = _sample(table, [source.names[i] for i in (target, *features)])
    for column in (target, *features):
        name, kind = source.names[column], source.types[column]
        chosen = column == target or request.features is not None
        cells, spelling = samples[name], Spelling(table.reading, name)
        with refusals.about(name):
            if kind == "other":
                raise DataError(f"column {name!r} holds nested values")
            if not cells and chosen:
                raise DataError(f"{source.label} has no rows with a value in column {name!r}")
            if not cells:
                notes.append(f"left out column {name!r}, which is empty")
                continue
            if name not in categorical:
                _refuse_dates(name, kind, cells)
                if column != target:
                    _refuse_id(name, cells, spelling, chosen)
            if name in categorical or (kind == "text" and not holds_numbers(cells, spelling)):
                levels = Levels(name, request.max_levels, is_target=column == target)
                for text in cells:
                    levels.code(text, spelling)
                fields.append(Field(name, levels, column == target))
            else:
                notes += suspect_quantity(name, cells, chosen)
                fields.append(Field(name, None, column == target))
    if not fields:
        refusals.check()
    widths = {
        f.name: len(f.levels.labels) - 1 if f.levels else 1 for f in fields if not f.is_target
    }
    check_width(widths, request.max_columns, refusals)
    return fields


def holds_numbers(cells: Mapping[str, int], spelling: Spelling) -> bool:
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


def check_width(widths: Mapping[str, int], limit: int, refusals: Refusals) -> None:
    """`widths` gives the coefficients that each column needs. The widest take the blame."""
    total = left = sum(widths.values())
    widest = []
    for name in sorted(widths, key=lambda name: -widths[name]):
        if left > limit and widths[name] > 1:
            widest.append(name)
            left -= widths[name]
    blame = "".join(f", {widths[name]:,} for {name!r}" for name in widest[:3])
    problem = (
        f"the model would have {total:,} coefficients{blame}, and the limit is {limit:,}. "
        "Choose columns with --features, or raise --max-columns"
    )
    if left > limit:
        raise DataError(problem)
    for name in widest:
        refusals.add(name, problem)


def _feature_columns(source: Source, request: Request, target: int, notes: list[str]) -> list[int]:
    excluded = {source.find(name) for name in request.exclude}
    if request.features is not None:
        columns = list(dict.fromkeys(source.find(name) for name in request.features))
        if target in columns:
            raise DataError(f"{source.names[target]!r} cannot be both the target and a feature")
    else:
        columns = [i for i, name in enumerate(source.names) if i != target and not is_unnamed(name)]
        last_named = max(target, *columns, 0)
        if unnamed := [
            i + 1 for i, name in enumerate(source.names[:last_named]) if is_unnamed(name)
        ]:
            notes.append(f"left out the columns without a name: {', '.join(map(str, unnamed))}")
    columns = [i for i in columns if i not in excluded]
    check_width({source.names[i]: 1 for i in columns}, request.max_columns, Refusals())
    return columns


def _sample(table: Table, names: Sequence[str]) -> dict[str, dict[str, int]]:
    """Cells of each column, from the first piece in which it has any that are not missing."""
    first, size = table.sources[0], max(2 * ID_ROWS, min(SAMPLE_VALUES, 10_000 // len(names)))
    samples: dict[str, dict[str, int]] = {name: {} for name in names}
    # Typed numbers need only a glance, unless they may be an ID.
    typed = {
        n for n in names if first.types[first.find(n)] == "number" and not ID_NAME.fullmatch(n)
    }
    for source in table.sources:
        for piece in source.pieces(len(names)):
            for group, rows in (typed, ID_ROWS), (set(names) - typed, None):
                waiting = [name for name in names if name in group and not samples[name]]
                found = piece.sample([*map(source.find, waiting)], size, rows) if waiting else []
                for name, cells in zip(waiting, found, strict=True):
                    is_missing = Spelling(table.reading, name).is_missing_number
                    if name in typed or not all(map(is_missing, cells)):
                        samples[name] = cells
            if all(samples.values()):
                return samples
    return samples


def _refuse_dates(name: str, kind: str, cells: Mapping[str, int]) -> None:
    dates = [text for text in cells if DATE.fullmatch(tidy(text))]
    if kind == "date" or 2 * len(dates) > len(cells):
        raise DataError(
            f"column {name!r} holds dates or times, such as {show((dates or list(cells))[:1])}. "
            "--categorical would fit each as a level"
        )


def _refuse_id(name: str, cells: Mapping[str, int], spelling: Spelling, chosen: bool) -> None:
    cells = {text: rows for text, rows in cells.items() if not spelling.is_missing_number(text)}
    if len(cells) < ID_ROWS or len(cells) < 0.9 * sum(cells.values()):
        return
    if not holds_numbers(cells, spelling):
        fix = ""
    elif ID_NAME.fullmatch(name) and not chosen:
        fix = ". Naming it in --features would use it as a quantity"
    else:
        return
    raise DataError(
        f"column {name!r} looks like an ID, since its values hardly repeat "
        f"({show(list(cells)[:3])}, ...){fix}"
    )

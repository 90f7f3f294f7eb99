"""Which columns to read and as what, from the first rows, so that refusals come quickly."""

import re
from collections.abc import Mapping, Sequence

from torchsmc.errors import DataError
from torchsmc.tables.cells import DATE, DECORATED_NUMBER, Spelling, readings, show, tidy
from torchsmc.tables.files import Table
from torchsmc.tables.levels import Levels
from torchsmc.tables.options import Request
from torchsmc.tables.scan import SAMPLE_VALUES, Field, sample
from torchsmc.tables.source import TableFile, is_unnamed

ID_NAME = re.compile(r"(?i:(.*[\W_])?(id|uuid|key)|index|row[\W_]?(no|num|number)?)|.*[a-z]I[Dd]")
# With fewer rows than this, values that never repeat prove nothing.
ID_ROWS = 20
# Up to this many amounts with a unit, such as "5 mg", can be the levels of a dose. A judgement.
FEW_LEVELS = 10


def choose_fields(table: Table, request: Request, notes: list[str]) -> list[Field]:
    """The target, then the features."""
    source = table.sources[0]
    target = source.find(request.target)
    features = _feature_columns(source, request, target, notes)
    categorical = {source.names[source.find(name)] for name in request.categorical}
    if unused := categorical - {source.names[i] for i in (target, *features)}:
        raise DataError(f"--categorical names {show(sorted(unused))}, which is not a feature")
    if request.positive is not None:
        categorical.add(source.names[target])

    fields, spelling = [], Spelling(table.reading)
    samples = _sample(table, [source.names[i] for i in (target, *features)], spelling)
    for column in (target, *features):
        name, kind = source.names[column], source.types[column]
        chosen = column == target or request.features is not None
        cells = samples.get(name)
        if kind == "other":
            raise DataError(f"column {name!r} holds nested values: leave it out with --exclude")
        if cells == {} and chosen:
            raise DataError(f"{source.path} has no rows with a value in column {name!r}")
        if cells == {}:
            notes.append(f"left out column {name!r}, which is empty")
            continue
        if name not in categorical and cells:
            _refuse_dates(name, kind, cells)
            if column != target:
                _refuse_id(name, cells, spelling, chosen)
        if name in categorical or (kind == "text" and not holds_numbers(cells or {}, spelling)):
            levels = Levels(name, request.max_levels, is_target=column == target)
            for text in cells or ():
                levels.code(text, spelling)
            fields.append(Field(name, levels, column == target))
        else:
            if ID_NAME.fullmatch(name) and not chosen:
                notes.append(f"read {name!r} as a quantity. If it holds codes, use --categorical")
            fields.append(Field(name, None, column == target))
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


def check_width(widths: Mapping[str, int], limit: int) -> None:
    """`widths` gives the coefficients that each column needs."""
    if (total := sum(widths.values())) > limit:
        widest = [name for name in sorted(widths, key=lambda n: -widths[n])[:3] if widths[name] > 1]
        blame = "".join(f", {widths[name]:,} for {name!r}" for name in widest)
        raise DataError(
            f"the model would have {total:,} coefficients{blame}, and the limit is {limit:,}. "
            "Choose columns with --features or --exclude, or raise --max-columns"
        )


def _feature_columns(
    source: TableFile, request: Request, target: int, notes: list[str]
) -> list[int]:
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
    check_width({source.names[i]: 1 for i in columns}, request.max_columns)
    return columns


def _sample(table: Table, names: Sequence[str], spelling: Spelling) -> dict[str, dict[str, int]]:
    """Cells that are not missing, from the first piece in which each column has any."""
    first, size = table.sources[0], max(2 * ID_ROWS, min(SAMPLE_VALUES, 10_000 // len(names)))
    samples: dict[str, dict[str, int]] = {name: {} for name in names}
    for source in table.sources:
        for piece in source.pieces(len(names)):
            if not (waiting := [name for name, cells in samples.items() if not cells]):
                return samples
            with table.cursor(source.path) as cursor:
                piece.load(cursor, [source.find(name) for name in waiting])
                for i, name in enumerate(waiting):
                    # Of typed numbers, all we ask is whether there are any.
                    typed = first.types[first.find(name)] == "number" and not ID_NAME.fullmatch(
                        name
                    )
                    cells = sample(cursor, i, size, rows=1 if typed else None)
                    if not all(map(spelling.is_missing_number, cells)) or (typed and cells):
                        samples[name] = cells
    return samples


def _refuse_dates(name: str, kind: str, cells: Mapping[str, int]) -> None:
    dates = [text for text in cells if DATE.fullmatch(tidy(text))]
    if kind == "date" or 2 * len(dates) > len(cells):
        raise DataError(
            f"column {name!r} holds dates or times, such as {show((dates or list(cells))[:1])}. "
            "Leave it out with --exclude or --features, or use --categorical to fit each as a level"
        )


def _refuse_id(name: str, cells: Mapping[str, int], spelling: Spelling, chosen: bool) -> None:
    cells = {text: rows for text, rows in cells.items() if not spelling.is_missing_number(text)}
    if len(cells) < ID_ROWS or len(cells) < 0.9 * sum(cells.values()):
        return
    if not holds_numbers(cells, spelling):
        fix = "Leave it out with --exclude or --features"
    elif ID_NAME.fullmatch(name) and not chosen:
        fix = "Leave it out with --exclude, or name it in --features to use it as a quantity"
    else:
        return
    raise DataError(
        f"column {name!r} looks like an ID, since its values hardly repeat "
        f"({show(list(cells)[:3])}, ...). {fix}"
    )

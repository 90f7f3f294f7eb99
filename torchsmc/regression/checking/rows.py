"""A random sample of a table's rows, with the columns that the formula leaves out."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import repeat
from typing import NamedTuple

import numpy as np

from torchsmc.errors import DataError
from torchsmc.regression.convert import find_usable, no_usable_rows
from torchsmc.regression.design import Design
from torchsmc.regression.formula.arithmetic import Expression, columns_of
from torchsmc.regression.groups.groupings import Groupings
from torchsmc.regression.schema import Schema
from torchsmc.regression.variables import Reader
from torchsmc.results.checks.batches import MOST_COLUMNS
from torchsmc.results.checks.columns import SampledColumn
from torchsmc.results.checks.sample import RowSample
from torchsmc.tables.cells import Spelling, count, readings, tidy, tidy_level
from torchsmc.tables.files import Table, TableData, open_table
from torchsmc.tables.options import Reading
from torchsmc.tables.scan import Chunk
from torchsmc.tables.source import Source, is_unnamed


class _Part(NamedTuple):
    """Each is `[columns, rows]`."""

    variables: np.ndarray
    numbers: np.ndarray
    texts: Sequence[Sequence[str | None]]


@dataclass
class SampledRows:
    #: `[rows, variables]`, as the design's reader gives them.
    values: np.ndarray
    #: For each copy of a row, its place in `values`.
    sources: np.ndarray
    #: For each copy. They are the predictors, and any others that could be groupings.
    columns: list[SampledColumn]
    total_weight: float
    has_whole_weights: bool
    #: The weight of the rows that were left out, and whose target is zero.
    dropped_zeros: float
    notes: list[str]


def sample_rows(
    design: Design,
    data: TableData,
    reading: Reading,
    random: np.random.Generator,
    progress: bool,
    with_unused: bool = True,
) -> SampledRows:
    # The fit never learnt a level that only its dropped rows had, so that is no error here.
    reading, notes = replace(design.extend(reading), skip_bad_rows=True), []
    fields, sample, dropped_zeros = _number_fields(design), RowSample(_take, random), 0.0
    with open_table(data, design.columns(with_target=True), reading) as table:
        names = [name for name in predictors(design) if name not in fields]
        unused = _could_be_groupings(table, design) if with_unused else []
        if (extra := len(unused) - MOST_COLUMNS) > 0:
            notes.append(f"the last {count(extra, 'unused column')} went unchecked")
        names += unused[:MOST_COLUMNS]
        reader = design.reader(table, True, texts=names, progress=progress)
        for chunk, values in reader:
            given, usable = _weights(reader, values), _usable(design, reader, chunk, values)
            dropped_zeros += float(np.nansum(given[~usable & (values[0] == 0)]))
            weights = np.where(usable, given, 0.0)
            sample.add(_Part(values, reader.cells(chunk, fields.values()), chunk.texts), weights)
        spellings = [table.spelling(name) for name in names]
        exact = _exact_columns(design) | {name for name in unused if _is_text(table, name)}
    notes += map(str, reader.notes("left out"))
    if not sample.total_weight:
        raise no_usable_rows(table, notes)
    parts, sources = sample.finish()
    numbers = np.hstack([part.numbers for part in parts])
    columns = [
        SampledColumn(name, own[sources], is_date=kind == "date")
        for (_, name, kind), own in zip(fields.values(), numbers, strict=True)
    ]
    for k, (name, spelling) in enumerate(zip(names, spellings, strict=True)):
        texts = [text for part in parts for text in part.texts[k]]
        codes, labels = _coded(texts, spelling, tidy if name in exact else _as_level)
        columns.append(SampledColumn(name, codes[sources], labels))
    values = np.hstack([part.variables for part in parts]).T
    totals = sample.total_weight, sample.has_whole_weights, dropped_zeros
    return SampledRows(values, sources, columns, *totals, notes)


def predictors(design: Design) -> list[str]:
    return list(dict.fromkeys(design.columns(with_target=False)))


def _exact_columns(design: Design) -> set[str]:
    """Those that were declared as text, in which "1.0" and "1" are two levels."""
    variables = [*design.features, *design.groupings.factors]
    return {name for variable in variables if variable.is_text for name in variable.columns}


def _is_text(table: Table, name: str) -> bool:
    first = table.sources[0]
    return first.kind(first.find(name)) == "text"


def _number_fields(design: Design) -> dict[str, Expression]:
    """The predictors that are read as numbers or dates, and how."""
    variables = [*design.roles_read(False).values(), *design.features, *design.groupings.factors]
    fields = (field for variable in variables for field in columns_of(variable.expression))
    return {field[1]: field for field in fields if field[2] in ("number", "date")}


def _could_be_groupings(table: Table, design: Design) -> list[str]:
    """Unused columns of words, dates or whole numbers, which all the sources have."""
    first = table.sources[0]
    used = {first.find(name) for name in design.columns(with_target=True)}
    names = [
        name
        for place, name in enumerate(first.names)
        if place not in used
        and not is_unnamed(name)
        and all(_is_plain_column(source, name) for source in table.sources)
    ]
    schema = Schema(table, names) if names else None
    return [name for name in names if schema and _holds_labels(schema, name)]


def _is_plain_column(source: Source, name: str) -> bool:
    try:
        return source.kind(source.find(name)) != "other"
    except DataError:  # it is absent, or there twice
        return False


def _holds_labels(schema: Schema, name: str) -> bool:
    if not (cells := schema.cells(name)):
        return False
    if schema.holds(name) != "numbers":
        return True
    numbers = filter(None, map(readings, cells))
    return all(any(value.is_integer() for value in own.values()) for own in numbers)


def _weights(reader: Reader, values: np.ndarray) -> np.ndarray:
    is_weighted = "weights" in reader.roles
    return values[reader.roles.index("weights")] if is_weighted else np.ones(values.shape[1])


def _usable(design: Design, reader: Reader, chunk: Chunk, values: np.ndarray) -> np.ndarray:
    """A row with a new level of a grouping is."""
    return find_usable(reader, chunk, values, replace(design, groupings=Groupings()))


def _take(part: _Part, rows: np.ndarray) -> _Part:
    places = rows.tolist()
    texts = [[column[place] for place in places] for column in part.texts]
    return _Part(part.variables[:, rows], part.numbers[:, rows], texts)


def _as_level(text: str) -> str:
    return tidy_level(text).removesuffix(" 00:00:00")


def _coded(
    texts: Sequence[str | None], spelling: Spelling, label_of: Callable[[str], str]
) -> tuple[np.ndarray, list[str]]:
    present = (text for text in set(texts) if text and not spelling.is_missing_level(text))
    tidied = {text: label_of(text) for text in present}
    labels = sorted(
        set(tidied.values()), key=lambda label: (label.zfill(20 * label.isdigit()), label)
    )
    numbers = {label: code for code, label in enumerate(labels)}
    codes: dict[str | None, int] = {text: numbers[label] for text, label in tidied.items()}
    return np.fromiter(map(codes.get, texts, repeat(np.nan)), float), labels

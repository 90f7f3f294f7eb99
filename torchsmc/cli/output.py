"""The files that the subcommands write. Each appears only once it is whole."""

import csv
import math
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import chain, islice
from pathlib import Path
from typing import TYPE_CHECKING, TextIO
from zipfile import is_zipfile

import numpy as np

from torchsmc.errors import ArgumentError
from torchsmc.runtime import files
from torchsmc.tables.dates import day_labels
from torchsmc.tables.files import TABLE_NAME
from torchsmc.tables.output import spreadsheet_cell

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def check_output(path: Path | None, inputs: Sequence[Path], is_csv: bool = False) -> None:
    """Fail now, and not after the work, if the result could not be kept."""
    if path is None:
        return
    if path.resolve() in {source.resolve() for source in inputs}:
        raise ArgumentError(f"{path} is also an input, and would be overwritten", kind="bad-output")
    if path.exists() and not path.is_file():
        cause = f"{path} is a folder or a device"
        raise ArgumentError(cause, kind="bad-output", remedy="Name a file to write")
    # With its own name forgotten, as in `--out *.csv`, the flag takes the first input's.
    if not is_csv and path.exists() and _is_table(path):
        cause = f"{path} seems to be a table, and would be overwritten"
        raise ArgumentError(cause, kind="bad-output", remedy="Choose another name, or delete it")
    try:
        files.check_writable(path)
    except OSError as error:
        raise OSError(f"cannot write {path}: {error.strerror}") from None


@contextmanager
def open_output(path: Path | None) -> Iterator[TextIO]:
    """Without a path, standard output."""
    if path is None:
        yield sys.stdout
        return
    with files.replacing(path) as draft, draft.open("w", encoding="utf-8", newline="") as file:
        yield file


def _is_table(path: Path) -> bool:
    """By its name, unless it holds an earlier fit, which is a zip file."""
    if not TABLE_NAME.fullmatch(path.name):
        return path.suffix == ".xlsx"
    return path.suffix.lower() == ".zip" or not is_zipfile(path)


def write_csv(path: Path | None, titles: Iterable[str], rows: Iterable[Iterable[object]]) -> None:
    """The titles wait for the first row, so that a table that is refused prints nothing."""
    rows = iter(rows)
    with open_output(path) as file:
        writer, first = csv.writer(file, lineterminator="\n"), list(islice(rows, 1))
        writer.writerow(map(spreadsheet_cell, titles))
        writer.writerows(chain(first, rows))


def write_columns(path: Path | None, columns: Mapping[str, np.ndarray]) -> None:
    write_csv(path, columns, zip(*map(as_cells, columns.values()), strict=True))


def as_cells(column: np.ndarray, classes: Sequence[str] = ()) -> list[str]:
    """Text, dates or numbers, or places among `classes`. NaN is an empty cell."""
    if column.dtype == object:
        return list(map(spreadsheet_cell, column))
    if column.dtype.kind == "M":
        days = (column - np.datetime64(0, "D")) / np.timedelta64(1, "D")
        return np.where(np.isnan(days), "", day_labels(np.nan_to_num(days))).tolist()
    if classes:
        return ["" if math.isnan(k) else spreadsheet_cell(classes[int(k)]) for k in column.tolist()]
    return ["" if math.isnan(number) else f"{number:.15g}" for number in column.tolist()]


def save_figure(figure: "Figure", path: Path) -> None:
    with files.replacing(path) as draft:
        figure.savefig(draft, format=path.suffix[1:] or "png", dpi=150)

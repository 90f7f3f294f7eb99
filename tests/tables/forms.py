"""One pandas frame in every form that a table can come in, as each library would convert it."""

import datetime as dt

import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet


def as_arrow(frame):
    return pa.Table.from_pandas(frame, preserve_index=False)


def write_workbook(frame, path):
    """A sheet has no zones, so its times are those of the local clock."""
    book = openpyxl.Workbook()
    book.active.append(list(frame))
    for row in frame.astype(object).where(frame.notna(), None).itertuples(index=False):
        book.active.append(
            [c.replace(tzinfo=None) if isinstance(c, dt.datetime) else c for c in row]
        )
    book.save(path)


#: These keep a column's type.
FRAMES = {
    "pandas": lambda frame: frame,
    "arrow": as_arrow,
    "polars": pl.from_pandas,
    "arrow in pandas": lambda frame: as_arrow(frame).to_pandas(types_mapper=pd.ArrowDtype),
    "lists": lambda frame: as_arrow(frame).to_pydict(),
    "objects": lambda frame: frame.astype(object),
}
PARQUET = {
    "pandas.parquet": lambda frame, path: frame.to_parquet(path, row_group_size=25),
    "polars.parquet": lambda frame, path: pl.from_pandas(frame).write_parquet(path),
}
#: These cannot hold every type.
LOSSY = {
    "pandas.csv": lambda frame, path: frame.to_csv(path, index=False),
    "polars.csv": lambda frame, path: pl.from_pandas(frame).write_csv(path),
    "arrow.csv": lambda frame, path: pyarrow.csv.write_csv(as_arrow(frame), path),
    "book.xlsx": write_workbook,
}


def in_form(frame, form, folder):
    if form in FRAMES:
        return FRAMES[form](frame)
    (PARQUET | LOSSY)[form](frame, folder / form)
    return folder / form

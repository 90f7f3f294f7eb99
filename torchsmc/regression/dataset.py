"""A table as a dataset for a regression."""

import copy
import os
import shutil
import tempfile
import weakref
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch

from torchsmc.data.batch import Batch, map_batch
from torchsmc.data.npy import NpyFile
from torchsmc.data.store import RowStore
from torchsmc.errors import ArgumentError, CheckpointError, warn
from torchsmc.regression.convert import ROWS_FILE, Manifest, convert, convert_frame
from torchsmc.regression.design import Design, Encoded, design_of
from torchsmc.regression.origin import Origin
from torchsmc.regression.shuffle import pooled
from torchsmc.runtime.ranks import TIMEOUT, Ranks, join
from torchsmc.runtime.storage import PathLike
from torchsmc.tables.files import TableData
from torchsmc.tables.frames import is_frame
from torchsmc.tables.options import (
    MAX_COLUMNS,
    MAX_LEVELS,
    Reading,
    Request,
    Spellings,
    spellings,
    words,
)

Names = str | Iterable[str]
# A frame's `x` is kept up to this size, 512 MB, and beyond it is made again for each read.
_KEPT_CELLS = 2**27


class TableDataset(RowStore):
    """Batches `(x, y)` from tables that may be larger than memory.

    The table is converted once to shuffled binary rows: on disk, or for a frame in memory. In `x`,
    numbers are standardised and levels are centred dummies. `y` is as the family's model takes
    it. With weights or an offset, batches are dicts of "x", "y", "weights" and "offset". With
    group terms they also have "groups" and any "z", as `MultilevelRegression` takes them.
    What was dropped or guessed is in `notes`, and each note is also a warning.

    Args:
        paths: Files, folders or patterns such as `"sales/*.parquet"`; or a pandas, Polars or
            Arrow frame, or a dict of columns.
        target: The column to predict.
        features: The columns to predict it from. By default, all but `exclude`.
        formula: Such as `"y ~ x * g"`, in place of `target` and `features`.
        categorical: Columns of numbers that are codes. Words need no mention.
        family, link: As for `regress`.
        positive: The value of the target that counts as 1.
        weights: A column that says how often each row counts.
        like: A dataset or a `TableFit` whose columns, levels and scales to use instead.
        delimiter, encoding, decimal: Found from each file by default.
        sheet: Of a workbook. By default, the first that has the named columns.
        date_order: "dmy", "mdy" or "ymd", for dates like 01/02/03.
        missing, not_missing: Spellings to add to and take from those that mean missing, or a
            mapping from a column to its own.
        header, names: Whether a text file's first line names the columns, and names to use.
        skip_bad_rows: Drop and count rows with a word among numbers, in place of an error.
        cache: A folder that keeps the converted rows of files for later runs. By default they go
            to a temporary folder, and last as long as this object.
        max_levels, max_columns: Refuse a column with more levels, or an `x` with more columns.
        batch_size: The rows in each batch.
        seed: Fixes the shuffle.
        progress: Whether to show a progress bar while converting.
        distributed: All ranks of `torch.distributed` give the same paths, and each holds its share
            of the rows, encoded alike. A frame that all have is shared out, and frames that differ
            are the shares. `num_rows` are then this rank's.
        timeout: Seconds to wait for another rank's sign of life.

    Example:
        >>> from torchsmc.data import TableDataset
        >>> with open("sales.csv", "w") as file:
        ...     print("size,town,sold\\n40,Oslo,yes\\n55,Bergen,no\\n90,Oslo,no", file=file)
        >>> table = TableDataset("sales.csv", "sold")
        >>> table.family, table.names, table.num_rows
        ('logistic', ['size', 'town[Oslo]'], 3)
    """

    folder: Path | None
    _sharing: dict[str, Any]

    def __init__(
        self,
        paths: TableData,
        target: str | None = None,
        *,
        features: Names | None = None,
        formula: str | None = None,
        exclude: Names = (),
        categorical: Names = (),
        family: str | None = None,
        link: str | None = None,
        positive: str | None = None,
        weights: str | None = None,
        like: Encoded | Design | None = None,
        delimiter: str | None = None,
        encoding: str | None = None,
        decimal: str | None = None,
        missing: Spellings = (),
        not_missing: Spellings = (),
        skip_bad_rows: bool = False,
        header: bool = True,
        names: Names = (),
        sheet: str | None = None,
        date_order: str | None = None,
        max_levels: int = MAX_LEVELS,
        max_columns: int = MAX_COLUMNS,
        cache: PathLike | None = None,
        batch_size: int = 65_536,
        seed: int = 0,
        progress: bool = True,
        distributed: bool = False,
        timeout: float = TIMEOUT,
    ) -> None:
        reading = Reading(
            delimiter, encoding, decimal, spellings(missing), spellings(not_missing),
            skip_bad_rows, header, words(names), sheet, date_order,
        )  # fmt: skip
        plan: Request | Design
        if like is not None:
            named = target, features, formula, exclude, categorical, family, link, positive, weights
            if any(named):
                cause = "`like` settles the columns and the family: do not name them too"
                raise ArgumentError(cause, kind="conflict", parameter="like")
            plan, reading = design_of(like), design_of(like).extend(reading)
        else:
            plan = Request(
                formula,
                None if target is None else str(target),
                None if features is None else words(features),
                words(exclude),
                words(categorical),
                family,
                None if positive is None else str(positive),
                weights,
                max_levels,
                max_columns,
                link,
            )
        self._origin = Origin() if like is not None else Origin.of(paths, reading)
        self._sharing = {"distributed": True, "timeout": timeout} if distributed else {}
        self._cleanup, self.folder, ranks = None, None, ranks_for(self._sharing)
        try:
            with ranks.together():
                if is_frame(paths):
                    self._take(
                        *convert_frame(paths, plan, reading, seed, progress, ranks), batch_size
                    )
                else:
                    if cache is None:
                        cache = tempfile.mkdtemp(prefix="torchsmc-")
                        self._cleanup = weakref.finalize(self, _remove, cache, os.getpid())
                    folder = convert(paths, plan, reading, seed, Path(cache), progress, ranks)
                    self._open(folder, batch_size)
        except BaseException:
            self.close()
            raise
        for note in self._manifest.notes:
            warn(note)

    @classmethod
    def open(cls, folder: PathLike, batch_size: int = 65_536) -> Self:
        """A table that was converted before, from its `folder` alone."""
        dataset = cls.__new__(cls)
        dataset._cleanup, dataset._origin, dataset._sharing = None, Origin(), {}
        dataset._open(Path(folder), batch_size)
        if dataset._manifest.other_rows:
            cause, remedy = f"{folder} holds one rank's share of a table", "Read its files again"
            raise CheckpointError(cause, kind="other-ranks", remedy=remedy)
        return dataset

    def _open(self, folder: Path, batch_size: int) -> None:
        manifest = Manifest.read(folder)
        self.folder, rows = folder, NpyFile(folder / ROWS_FILE)
        if rows.shape != (manifest.num_rows, manifest.design.stored_width):
            raise CheckpointError(
                f"{folder} is damaged: its rows do not match its description", kind="damaged"
            )
        self._take(manifest, rows, batch_size)

    def _take(self, manifest: Manifest, rows: NpyFile | np.ndarray, batch_size: int) -> None:
        self._manifest, self._design, self._rows = manifest, manifest.design, rows
        self._whole: Batch = None
        self.family, self.names = self._design.family, list(filter(None, self._design.column_names))
        self.num_features, self.num_dropped = self._design.num_features, manifest.num_dropped
        self.notes = list(map(str, manifest.notes))
        super().__init__(manifest.num_rows, batch_size, shuffle=False, seed=0)

    def _under(self, design: Design) -> Self:
        view = copy.copy(self)
        view._design = design
        is_small = self.num_rows * self.num_features <= _KEPT_CELLS
        # The sampler of group effects reads the rows once, and keeps its own.
        if (
            isinstance(self._rows, np.ndarray)
            and is_small
            and (design.is_general or not design.blocks)
        ):
            view._whole = design.batch(self._rows)
        return view

    def read(self, rows: slice | np.ndarray) -> Batch:
        if self._whole is not None:
            return map_batch(lambda column: column[rows], self._whole)
        return self._design.batch(self._stored(rows))

    def _stored(self, rows: slice | np.ndarray) -> np.ndarray:
        if isinstance(self._rows, np.ndarray):
            return self._rows[rows].copy()
        return self._rows.read(rows)

    def close(self) -> None:
        """Delete the converted rows now, unless they are in a `cache`."""
        if self._cleanup:
            self._cleanup()

    def __getstate__(self) -> dict[str, object]:
        # Copies in loader workers read the folder, and only this object deletes it.
        return {**self.__dict__, "_cleanup": None}


def under(table: TableDataset, design: Design) -> TableDataset:
    """The same stored rows for a fit, as `design` expands them. `table` must outlive it."""
    return table._under(design)


def manifest_of(table: TableDataset) -> Manifest:
    return table._manifest


def origin_of(table: TableDataset) -> Origin:
    return table._origin


def sharing_of(table: TableDataset) -> dict[str, Any]:
    """The options with which a sampler takes the rows of a table that ranks share."""
    return table._sharing


def ranks_for(options: Mapping[str, Any]) -> Ranks:
    """For work on a table, which is on the CPU."""
    timeout = options.get("timeout", TIMEOUT)
    return join(options.get("distributed", False), torch.device("cpu"), timeout)


def count_all_rows(table: TableDataset) -> int:
    return table.num_rows + table._manifest.other_rows


def sample_of(table: TableDataset, size: int) -> np.ndarray:
    """Stored rows from all of the table, alike on all ranks."""
    return pooled(table._stored(slice(size)), table.num_rows, size, ranks_for(table._sharing))


def stored_of(table: TableDataset, rows: slice) -> np.ndarray:
    """`[rows, design.stored_width]`."""
    return table._stored(rows)


def _remove(folder: str, owner: int) -> None:
    if os.getpid() == owner:  # not a forked worker
        shutil.rmtree(folder, ignore_errors=True)

"""CSV, TSV and Parquet files as a dataset for a regression."""

import os
import shutil
import tempfile
import warnings
import weakref
from collections.abc import Iterable
from pathlib import Path
from typing import Any, Protocol, Self

import numpy as np
import torch

from torchsmc.data.batch import Batch
from torchsmc.data.npy import NpyFile
from torchsmc.data.store import RowStore
from torchsmc.errors import CheckpointError
from torchsmc.regression.convert import ROWS_FILE, Manifest, convert
from torchsmc.regression.design import Design
from torchsmc.runtime.storage import PathLike
from torchsmc.tables.files import Paths
from torchsmc.tables.options import MAX_COLUMNS, MAX_LEVELS, Reading, Request, spellings, words

Names = str | Iterable[str]


class _Encoded(Protocol):
    _design: Design


class TableDataset(RowStore):
    """Batches `(x, y)` from tables that may be larger than memory.

    The files are converted once to shuffled binary rows. In `x`, numbers are standardised and
    levels are centred dummies. `y` is 0 or 1, a count, or standardised, as the family needs.
    What was dropped or guessed is in `notes`, and each note is also a warning. Messages name
    the flags of `torchsmc fit`, which are these arguments.

    Args:
        paths: Files, folders or patterns such as `"sales/*.parquet"`.
        target: The column to predict.
        features: The columns to predict it from. By default, all but `exclude`.
        categorical: Columns of numbers that are codes. Words need no mention.
        family: "logistic", "probit", "poisson" or "linear". By default logistic if the target
            has two values, and otherwise linear.
        positive: The value of the target that counts as 1.
        like: A dataset or a `TableFit` whose columns, levels and scales to use instead.
        delimiter, encoding, decimal: Found from each file by default.
        missing, not_missing: Spellings to add to and take from those that mean missing, or a
            mapping from a column to its own.
        header, names: Whether a text file's first line names the columns, and names to use.
        skip_bad_rows: Drop and count rows with a word among numbers, in place of an error.
        cache: A folder that keeps the converted rows for later runs. By default they go to a
            temporary folder, and last as long as this object.
        seed: Fixes the shuffle.

    Example:
        >>> from torchsmc.data import TableDataset
        >>> with open("sales.csv", "w") as file:
        ...     print("size,town,sold\\n40,Oslo,yes\\n55,Bergen,no\\n90,Oslo,no", file=file)
        >>> table = TableDataset("sales.csv", "sold")
        >>> table.family, table.names, table.num_rows
        ('logistic', ['size', 'town[Oslo]'], 3)
    """

    def __init__(
        self,
        paths: Paths,
        target: str | None = None,
        *,
        features: Names | None = None,
        exclude: Names = (),
        categorical: Names = (),
        family: str | None = None,
        positive: str | None = None,
        like: "_Encoded | None" = None,
        delimiter: str | None = None,
        encoding: str | None = None,
        decimal: str | None = None,
        missing: Any = (),
        not_missing: Any = (),
        skip_bad_rows: bool = False,
        header: bool = True,
        names: Names = (),
        max_levels: int = MAX_LEVELS,
        max_columns: int = MAX_COLUMNS,
        cache: PathLike | None = None,
        batch_size: int = 65_536,
        seed: int = 0,
        progress: bool = True,
    ) -> None:
        reading = Reading(
            delimiter,
            encoding,
            decimal,
            spellings(missing),
            spellings(not_missing),
            skip_bad_rows,
            header,
            words(names),
        )
        plan: Request | Design
        if like is not None:
            if any([target, features, exclude, categorical, family, positive]):
                raise ValueError("`like` settles the columns and the family: do not name them too")
            plan, reading = like._design, like._design.extend(reading)
        elif target is None:
            raise ValueError("name the `target` column")
        else:
            plan = Request(
                target,
                None if features is None else words(features),
                words(exclude),
                words(categorical),
                family,
                None if positive is None else str(positive),
                max_levels,
                max_columns,
            )
        self._cleanup = None
        if cache is None:
            cache = tempfile.mkdtemp(prefix="torchsmc-")
            self._cleanup = weakref.finalize(self, _remove, cache, os.getpid())
        try:
            self._open(convert(paths, plan, reading, seed, Path(cache), progress), batch_size)
        except BaseException:
            self.close()
            raise
        for note in self.notes:
            warnings.warn(note, stacklevel=2)

    @classmethod
    def open(cls, folder: PathLike, batch_size: int = 65_536) -> Self:
        """A table that was converted before, from its `folder` alone."""
        dataset = cls.__new__(cls)
        dataset._cleanup = None
        dataset._open(Path(folder), batch_size)
        return dataset

    def _open(self, folder: Path, batch_size: int) -> None:
        manifest = Manifest.read(folder)
        self.folder, self._design, self._rows = folder, manifest.design, NpyFile(folder / ROWS_FILE)
        if self._rows.shape != (manifest.num_rows, 1 + len(manifest.design.features)):
            raise CheckpointError(f"{folder} is damaged: its rows do not match its description")
        self.family, self.names = manifest.design.family, [t.name for t in manifest.design.terms]
        self.num_features, self.num_dropped = len(self.names), manifest.num_dropped
        self.notes = manifest.notes
        super().__init__(manifest.num_rows, batch_size, shuffle=False, seed=0)

    def read(self, rows: slice | np.ndarray) -> Batch:
        stored = self._rows.read(rows)
        x, y = self._design.expand(stored[:, 1:]), stored[:, 0].copy()
        return torch.from_numpy(x), torch.from_numpy(y)

    def close(self) -> None:
        """Delete the converted rows now, unless they are in a `cache`."""
        if self._cleanup:
            self._cleanup()

    def __getstate__(self) -> dict[str, Any]:
        # Copies in loader workers read the folder, and only this object deletes it.
        return {**self.__dict__, "_cleanup": None}


def _remove(folder: str, owner: int) -> None:
    if os.getpid() == owner:  # not a forked worker
        shutil.rmtree(folder, ignore_errors=True)

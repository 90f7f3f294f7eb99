"""`torchsmc predict`."""

import csv
import math
import sys
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

from torchsmc.cli.arguments import check_output, reading_options
from torchsmc.errors import CheckpointError
from torchsmc.regression.fit import TableFit
from torchsmc.runtime import storage
from torchsmc.runtime.devices import resolve_device
from torchsmc.tables.files import list_files
from torchsmc.tables.options import Reading
from torchsmc.tables.output import spreadsheet_cell


def run(arguments: Namespace) -> None:
    try:
        result = TableFit.load(arguments.fit, resolve_device(arguments.device))
    except CheckpointError as error:
        raise CheckpointError(f"{error}. FIT is the file from `torchsmc fit --out`") from None
    check_output(arguments.out, [arguments.fit, *list_files(arguments.files)])
    chunks = result._predictions(
        arguments.files, Reading(**reading_options(arguments)), arguments.keep, not arguments.quiet
    )
    with _open_output(arguments.out) as file:
        writer, done = csv.writer(file, lineterminator="\n"), 0
        # The header waits for the first chunk, so that a refused table prints nothing.
        header = [["row", *map(spreadsheet_cell, arguments.keep), "prediction"]]
        for means, kept in chunks:
            writer.writerows(header)
            numbers = range(done + 1, done + len(means) + 1)
            cells = ["" if math.isnan(mean) else f"{mean:.15g}" for mean in means.tolist()]
            texts = (map(spreadsheet_cell, column) for column in kept)
            writer.writerows(zip(numbers, *texts, cells, strict=True))
            header, done = [], done + len(means)
        writer.writerows(header)


@contextmanager
def _open_output(path: Path | None) -> Iterator[TextIO]:
    """Standard output, or a file that appears only once it is whole."""
    if path is None:
        yield sys.stdout
        return
    with storage.replacing(path) as draft, draft.open("w", encoding="utf-8", newline="") as file:
        yield file

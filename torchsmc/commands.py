"""What `torchsmc fit` and `torchsmc predict` do."""

import csv
import json
import math
import os
import sys
import tempfile
import uuid
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import TextIO

from torchsmc.data import TableDataset
from torchsmc.devices import resolve_device
from torchsmc.errors import CheckpointError
from torchsmc.table_fit import TableFit
from torchsmc.tables.files import list_files
from torchsmc.tables.options import Reading
from torchsmc.tables.output import spreadsheet_cell


def fit(arguments: Namespace) -> None:
    device, inputs = resolve_device(arguments.device), list(list_files(arguments.files))
    _check_output(arguments.checkpoint, inputs)
    _check_output(arguments.out, [*inputs, *filter(None, [arguments.checkpoint])])
    table = TableDataset(
        arguments.files,
        arguments.target,
        features=arguments.features,
        exclude=arguments.exclude,
        categorical=arguments.categorical,
        family=arguments.family,
        positive=arguments.positive,
        max_levels=arguments.max_levels,
        max_columns=arguments.max_columns,
        cache=arguments.cache,
        progress=not arguments.quiet,
        **asdict(_reading(arguments)),
    )
    with closing(table):
        result = TableFit.fit(
            table,
            prior_scale=arguments.prior_scale,
            device=device,
            num_particles=arguments.particles,
            seed=arguments.seed,
            log_dir=arguments.log_dir,
            checkpoint=arguments.checkpoint,
            progress=not arguments.quiet,
        )
    try:
        if arguments.out:
            result.save(arguments.out)
    finally:  # a full disk must not cost the user the result
        print(_as_json(result) if arguments.json else result.summary())


def predict(arguments: Namespace) -> None:
    try:
        result = TableFit.load(arguments.fit, resolve_device(arguments.device))
    except CheckpointError as error:
        raise CheckpointError(f"{error}. FIT is the file from `torchsmc fit --out`") from None
    _check_output(arguments.out, [arguments.fit, *list_files(arguments.files)])
    chunks = result._predictions(
        arguments.files, _reading(arguments), arguments.keep, not arguments.quiet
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


def _reading(arguments: Namespace) -> Reading:
    return Reading(
        arguments.delimiter,
        arguments.encoding,
        arguments.decimal,
        tuple(arguments.missing),
        tuple(arguments.not_missing),
        arguments.skip_bad_rows,
    )


def _as_json(result: TableFit) -> str:
    posterior, design = result.posterior, result._design
    report = {
        "rows": posterior.num_rows,
        "log_evidence": result.log_evidence if math.isfinite(result.log_evidence) else None,
        "coefficients": result.coefficients,
        "dropped": result.num_dropped,
        "family": design.family,
        "target": design.target.name,
        "positive": design.positive,
        "references": design.references(),
        "ess": posterior.ess,
        "exact": posterior.exact,
        "accesses": posterior.accesses,
        "notes": result.notes,
    }
    return json.dumps(report, indent=2, allow_nan=False)


def _check_output(path: Path | None, inputs: Sequence[Path]) -> None:
    """Fail now, and not after the work, if the result could not be kept."""
    if path is None:
        return
    if path.resolve() in {source.resolve() for source in inputs}:
        raise ValueError(f"{path} is also an input, and would be overwritten")
    if path.exists() and not path.is_file():
        raise ValueError(f"{path} is a folder or a device: name a file to write")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=path.parent).close()
    except OSError as error:
        raise OSError(f"cannot write {path}: {error.strerror}") from None


@contextmanager
def _open_output(path: Path | None) -> Iterator[TextIO]:
    """Standard output, or a file that appears only once it is whole."""
    if path is None:
        yield sys.stdout
        return
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        with partial.open("w", encoding="utf-8", newline="") as file:
            yield file
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)

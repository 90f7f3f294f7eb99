"""`torchsmc compare`."""

import json
import warnings
from argparse import Namespace
from pathlib import Path

from torchsmc.cli.arguments import load_fit, reading_options
from torchsmc.errors import CheckpointError, warn
from torchsmc.results.loo.comparison import compare
from torchsmc.results.loo.result import Loo

_USAGE = "torchsmc compare FIT FIT... FILE"


def run(arguments: Namespace) -> None:
    names, files = arguments.paths, arguments.data
    if not files:
        names, files = names[:-1], names[-1:]
    if len(names) < 2:
        raise ValueError(f"name at least two fits, and then the rows that they fitted: {_USAGE}")
    if len({Path(name).resolve() for name in names}) < len(names):
        raise ValueError("a fit is named twice")
    # All are opened first, so that a wrong path does not wait for the others' work.
    try:
        fits = {n: load_fit(Namespace(fit=Path(n), device=arguments.device)) for n in names}
    except CheckpointError as error:
        hint = "" if arguments.data else ". Several files of rows go after --data"
        raise CheckpointError(f"{error}{hint}") from None
    results: dict[str, Loo] = {}
    notes: dict[str, list[str]] = {}
    for name, fit in fits.items():
        with warnings.catch_warnings(record=True) as caught:
            try:
                options = reading_options(arguments)
                results[name] = fit.loo(files, progress=not arguments.quiet, **options)
            except ValueError as error:
                raise ValueError(f"for {name}: {error}") from None
        notes[name] = [str(each.message) for each in caught]
        for note in notes[name]:
            warn(f"{name}: {note}")
    ranking = compare(results)
    report = [{"fit": name, **figures, "notes": notes[name]} for name, figures in ranking.items()]
    print(json.dumps(report, indent=2, allow_nan=False) if arguments.json else ranking)

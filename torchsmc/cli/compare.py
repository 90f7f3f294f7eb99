"""`torchsmc compare`."""

import json
import warnings
from argparse import Namespace
from dataclasses import replace
from pathlib import Path

from torchsmc.cli.arguments import load_fit, reading_options
from torchsmc.errors import (
    ArgumentError,
    CheckpointError,
    DataError,
    Reported,
    warn,
)
from torchsmc.problems import Problem, option
from torchsmc.regression.series.fit import SeriesFit
from torchsmc.results.loo.comparison import compare
from torchsmc.results.loo.result import Loo

_USAGE = "torchsmc compare FIT FIT... FILE"


def run(arguments: Namespace) -> None:
    names, files = arguments.paths, arguments.data
    if not files:
        names, files = names[:-1], names[-1:]
    if len(names) < 2:
        cause = f"name at least two fits, and then the rows that they fitted: {_USAGE}"
        raise ArgumentError(cause, kind="too-few-fits")
    if len({Path(name).resolve() for name in names}) < len(names):
        raise ArgumentError("a fit is named twice", kind="named-twice")
    # All are opened first, so that a wrong path does not wait for the others' work.
    try:
        fits = {n: load_fit(Namespace(fit=Path(n), device=arguments.device)) for n in names}
    except CheckpointError as error:
        if arguments.data:
            raise
        remedies = [error.remedy, f"Several files of rows go after {option('data')}"]
        remedy = ". ".join(filter(None, remedies))
        raise CheckpointError(replace(error.problem, remedy=remedy)) from None
    results: dict[str, Loo] = {}
    notes: dict[str, list[str]] = {}
    for name, fit in fits.items():
        with warnings.catch_warnings(record=True) as caught:
            try:
                options = reading_options(arguments)
                if isinstance(fit, SeriesFit):
                    results[name] = fit.one_step(files, **options)
                else:
                    results[name] = fit.loo(files, progress=not arguments.quiet, **options)
            except ValueError as error:
                raise DataError(_problem_in(error).after(f"for {name}: ")) from None
        notes[name] = [str(each.message) for each in caught]
        for each in caught:
            warn(_problem_in(each.message).after(f"{name}: "))
    ranking = compare(results)
    report = [{"fit": name, **figures, "notes": notes[name]} for name, figures in ranking.items()]
    print(json.dumps(report, indent=2, allow_nan=False) if arguments.json else ranking)


def _problem_in(raised: object) -> Problem:
    return raised.problem if isinstance(raised, Reported) else Problem("other", str(raised))

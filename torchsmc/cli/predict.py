"""`torchsmc predict`."""

from argparse import Namespace
from collections.abc import Iterator

import numpy as np

from torchsmc.cli.arguments import load_fit, reading_options
from torchsmc.cli.output import as_cells, check_output, write_csv
from torchsmc.errors import ArgumentError, warn
from torchsmc.problems import Problem, option
from torchsmc.regression.fit import answerers_of, asked
from torchsmc.regression.predictions import NewLevels, Predictions
from torchsmc.tables.files import list_files
from torchsmc.tables.options import reading_from
from torchsmc.tables.output import spreadsheet_cell


def run(arguments: Namespace) -> None:
    if arguments.interval_of and arguments.interval is None:
        cause = f"{option('interval_of')} needs {option('interval')}"
        remedy = f"Add one such as {option('interval', 0.9)}"
        raise ArgumentError(cause, kind="needs-option", parameter="interval_of", remedy=remedy)
    result = load_fit(arguments)
    check_output(arguments.out, [arguments.fit, *list_files(arguments.files)], is_csv=True)
    reading = reading_from(reading_options(arguments))
    design, posterior = asked(result, arguments.population)
    predictions, _ = answerers_of(result)
    chunks = predictions(
        design,
        posterior,
        arguments.files,
        reading,
        arguments.keep,
        not arguments.quiet,
        arguments.interval,
        arguments.interval_of or "outcome",
        # A file in another encoding or spelling would otherwise lose its levels' effects unseen.
        new_levels=NewLevels(least_share=0),
    )
    titles = ["row", *arguments.keep, *_titles(result.classes, chunks)]
    write_csv(arguments.out, titles, _lines(result.classes, chunks))
    if chunks.interval and chunks.of == "outcome" and design.likelihood.target == "trials":
        cause = (
            "prediction is the probability of each success, and lower and upper are numbers of "
            "successes"
        )
        remedy = f"For an interval of the probability, add {option('interval_of', 'mean')}"
        warn(Problem("interval-of-successes", cause, remedy))


def _titles(classes: list[str], chunks: Predictions) -> list[str]:
    titles = [f"prediction[{level}]" for level in classes] or ["prediction"]
    if chunks.interval is None:
        return titles
    labels = chunks.quantity.labels
    if chunks.of not in ("outcome", "mean"):
        labels = [f"{label}: {chunks.of}" for label in labels] or [chunks.of]
    parts = [f"[{label}]" for label in labels] or [""]
    return titles + [end + part for end in ("lower", "upper") for part in parts]


def _lines(classes: list[str], chunks: Predictions) -> Iterator[tuple[object, ...]]:
    done, classes_of_ends = 0, classes if chunks.of == "outcome" else []
    for (means, *ends), kept in chunks:
        numbers = range(done + 1, (done := done + len(means)) + 1)
        cells = [list(map(spreadsheet_cell, column)) for column in kept]
        cells += map(as_cells, np.atleast_2d(means.T))
        for end in ends:
            cells += (as_cells(column, classes_of_ends) for column in np.atleast_2d(end.T))
        yield from zip(numbers, *cells, strict=True)

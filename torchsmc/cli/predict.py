"""`torchsmc predict`."""

import csv
import math
from argparse import Namespace

import numpy as np

from torchsmc.cli.arguments import check_output, load_fit, open_output, reading_options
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
    check_output(arguments.out, [arguments.fit, *list_files(arguments.files)])
    reading = reading_from(reading_options(arguments))
    design, posterior = asked(result, arguments.population)
    chunks = answerers_of(result)[0](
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
    with open_output(arguments.out) as file:
        writer, done = csv.writer(file, lineterminator="\n"), 0
        # The header waits for the first chunk, so that a refused table prints nothing.
        titles = _titles(result.classes, chunks)
        header = [["row", *map(spreadsheet_cell, [*arguments.keep, *titles])]]
        for parts, kept in chunks:
            writer.writerows(header)
            numbers = range(done + 1, done + len(parts[0]) + 1)
            columns = np.column_stack(parts).T.tolist()
            if result.classes and chunks.interval and chunks.of == "outcome":
                cells = [
                    *map(as_numbers, columns[:-2]),
                    *(as_classes(c, result.classes) for c in columns[-2:]),
                ]
            else:
                cells = [*map(as_numbers, columns)]
            texts = (map(spreadsheet_cell, column) for column in kept)
            writer.writerows(zip(numbers, *texts, *cells, strict=True))
            header, done = [], done + len(numbers)
        writer.writerows(header)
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


def as_numbers(column: list[float]) -> list[str]:
    return ["" if math.isnan(number) else f"{number:.15g}" for number in column]


def as_classes(column: list[float], classes: list[str]) -> list[str | None]:
    return ["" if math.isnan(code) else spreadsheet_cell(classes[int(code)]) for code in column]

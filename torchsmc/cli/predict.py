"""`torchsmc predict`."""

import csv
import math
from argparse import Namespace

from torchsmc.cli.arguments import check_output, load_fit, open_output, reading_options
from torchsmc.regression.notes import warn
from torchsmc.regression.predictions import Predictions
from torchsmc.tables.cells import count
from torchsmc.tables.files import list_files
from torchsmc.tables.options import Reading
from torchsmc.tables.output import spreadsheet_cell


def run(arguments: Namespace) -> None:
    result = load_fit(arguments)
    check_output(arguments.out, [arguments.fit, *list_files(arguments.files)])
    reading = Reading(**reading_options(arguments))
    chunks = Predictions(
        result._design,
        result.posterior,
        arguments.files,
        reading,
        arguments.keep,
        not arguments.quiet,
    )
    with open_output(arguments.out) as file:
        writer, done = csv.writer(file, lineterminator="\n"), 0
        # The header waits for the first chunk, so that a refused table prints nothing.
        titles = [f"prediction[{level}]" for level in result.classes] or ["prediction"]
        header = [["row", *map(spreadsheet_cell, [*arguments.keep, *titles])]]
        for means, kept in chunks:
            writer.writerows(header)
            numbers = range(done + 1, done + len(means) + 1)
            columns = means.reshape(len(means), len(titles)).T.tolist()
            cells = (["" if math.isnan(m) else f"{m:.15g}" for m in column] for column in columns)
            texts = (map(spreadsheet_cell, column) for column in kept)
            writer.writerows(zip(numbers, *texts, *cells, strict=True))
            header, done = [], done + len(means)
        writer.writerows(header)
    # A file in another encoding or spelling would otherwise lose its levels' effects unseen.
    for name, rows in chunks.new_levels.items():
        warn(
            f"averaged over the population for {count(rows, 'row')} with a level of {name!r} that "
            "the fit never saw"
        )

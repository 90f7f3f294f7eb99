"""`torchsmc simulate`."""

import csv
from argparse import Namespace

from torchsmc.cli.arguments import check_output, load_fit, open_output, reading_options
from torchsmc.cli.predict import as_classes, as_numbers
from torchsmc.regression.fit import answerers_of, asked
from torchsmc.regression.quantities import Quantity
from torchsmc.results.posterior import generator_for
from torchsmc.tables.files import list_files
from torchsmc.tables.options import reading_from
from torchsmc.tables.output import spreadsheet_cell


def run(arguments: Namespace) -> None:
    fit, of, keep = load_fit(arguments), arguments.of, arguments.keep
    check_output(arguments.out, [arguments.fit, *list_files(arguments.files)])
    design, posterior = asked(fit, arguments.population)
    rows = arguments.files, reading_from(reading_options(arguments))
    generator, progress = generator_for(posterior, arguments.seed), not arguments.quiet
    simulate = answerers_of(fit)[1]
    draws, kept = simulate(design, posterior, *rows, arguments.draws, of, generator, progress, keep)
    labels = [f"[{label}]" for label in Quantity(design, of).labels] or [""]
    titles = [f"draw{k + 1}{label}" for k in range(len(draws)) for label in labels]
    with open_output(arguments.out) as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(["row", *map(spreadsheet_cell, [*keep, *titles])])
        for row in range(draws.shape[1]):
            values = draws[:, row].flatten().tolist()
            cells = (
                as_classes(values, fit.classes)
                if fit.classes and of == "outcome"
                else as_numbers(values)
            )
            writer.writerow([row + 1, *(spreadsheet_cell(column[row]) for column in kept), *cells])

"""`torchsmc simulate`."""

from argparse import Namespace

from torchsmc.cli.arguments import load_fit, reading_options
from torchsmc.cli.output import as_cells, check_output, write_csv
from torchsmc.regression.fit import answerers_of, asked
from torchsmc.regression.quantities import Quantity
from torchsmc.results.posterior import generator_for
from torchsmc.tables.files import list_files
from torchsmc.tables.options import reading_from
from torchsmc.tables.output import spreadsheet_cell


def run(arguments: Namespace) -> None:
    fit, of, keep = load_fit(arguments), arguments.of, arguments.keep
    check_output(arguments.out, [arguments.fit, *list_files(arguments.files)], is_csv=True)
    design, posterior = asked(fit, arguments.population)
    rows = arguments.files, reading_from(reading_options(arguments))
    generator, progress = generator_for(posterior, arguments.seed), not arguments.quiet
    _, simulate = answerers_of(fit)
    draws, kept = simulate(design, posterior, *rows, arguments.draws, of, generator, progress, keep)
    labels = [f"[{label}]" for label in Quantity(design, of).labels] or [""]
    titles = [f"draw{k + 1}{label}" for k in range(len(draws)) for label in labels]
    classes = fit.classes if of == "outcome" else []

    def line(row: int) -> list[object]:
        texts = (spreadsheet_cell(column[row]) for column in kept)
        return [row + 1, *texts, *as_cells(draws[:, row].flatten().numpy(), classes)]

    write_csv(arguments.out, ["row", *keep, *titles], map(line, range(draws.shape[1])))

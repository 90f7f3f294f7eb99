"""What `average` and `effect-of` share."""

from argparse import Namespace
from collections.abc import Sequence

from torchsmc.cli.arguments import load_fit
from torchsmc.cli.output import check_output, write_csv
from torchsmc.regression.cells import Line
from torchsmc.regression.fit import TableFit
from torchsmc.regression.groups.effects import SUMMARIES
from torchsmc.regression.summary import Entries
from torchsmc.results.posterior import Posterior
from torchsmc.results.predictive import tails_of
from torchsmc.tables.files import list_files
from torchsmc.tables.output import spreadsheet_cell


def checked_fit(arguments: Namespace) -> TableFit:
    tails_of(arguments.interval)
    fit, inputs = load_fit(arguments), [arguments.fit, *list_files(arguments.files)]
    check_output(arguments.out, inputs, is_csv=True)
    check_output(arguments.posterior, [*inputs, *filter(None, [arguments.out])])
    return fit


def write(
    arguments: Namespace, posterior: Posterior, lines: Sequence[Line], entries: Entries
) -> None:
    titles = [*(title for title, _ in _labels(lines[0])), *SUMMARIES]
    write_csv(arguments.out, titles, (_cells(line, entries[line.name]) for line in lines))
    if arguments.posterior:
        posterior.save(arguments.posterior)


def _cells(line: Line, entry: dict[str, float]) -> list[str]:
    labels = (spreadsheet_cell(label) for _, label in _labels(line))
    return [*labels, *(f"{entry[key]:.15g}" for key in SUMMARIES)]


def _labels(line: Line) -> list[tuple[str, str]]:
    """With the titles of their columns."""
    pairs = ("class", line.level), ("effect", line.change)
    return [*(pair for pair in pairs if pair[1]), *line.cell]

"""`torchsmc components`."""

import csv
from argparse import Namespace

import numpy as np

from torchsmc.cli.arguments import check_output, load_fit, open_output, reading_options
from torchsmc.cli.predict import as_numbers
from torchsmc.plots.table_series import components_from
from torchsmc.regression.series.fit import in_time
from torchsmc.runtime.files import replacing
from torchsmc.tables.dates import day_labels
from torchsmc.tables.files import list_files
from torchsmc.tables.output import spreadsheet_cell


def run(arguments: Namespace) -> None:
    fit, inputs = in_time(load_fit(arguments)), [arguments.fit, *list_files(arguments.files)]
    check_output(arguments.out, inputs)
    check_output(arguments.plot, [*inputs, *filter(None, [arguments.out])])
    options = {"progress": not arguments.quiet, **reading_options(arguments)}
    components = fit.components(arguments.files, **options)
    if arguments.plot:
        figure = components_from(components, arguments.series)
        with replacing(arguments.plot) as draft:
            figure.savefig(draft, format=arguments.plot.suffix[1:] or "png", dpi=150)
    columns = components.to_columns()
    with open_output(arguments.out) as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(map(spreadsheet_cell, columns))
        writer.writerows(zip(*map(_cells, columns.values()), strict=True))


def _cells(column: np.ndarray) -> list[str | None]:
    if column.dtype == object:
        return list(map(spreadsheet_cell, column))
    if column.dtype.kind != "M":
        return list(as_numbers(column.tolist()))
    days = (column - np.datetime64(0, "D")) / np.timedelta64(1, "D")
    labels = day_labels(np.nan_to_num(days))
    return ["" if np.isnan(day) else label for day, label in zip(days, labels, strict=True)]

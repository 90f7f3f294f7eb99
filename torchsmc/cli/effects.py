"""`torchsmc effects`."""

import csv
from argparse import Namespace

from torchsmc.cli.arguments import check_output, load_fit, open_output
from torchsmc.tables.output import spreadsheet_cell


def run(arguments: Namespace) -> None:
    check_output(arguments.out, [arguments.fit])
    columns = load_fit(arguments).effects(arguments.group).to_columns()
    cells = [
        map(spreadsheet_cell if column.dtype == object else "{:.15g}".format, column)
        for column in columns.values()
    ]
    with open_output(arguments.out) as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(columns)
        writer.writerows(zip(*cells, strict=True))

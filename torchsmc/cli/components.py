"""`torchsmc components`."""

from argparse import Namespace

from torchsmc.cli.arguments import load_fit, reading_options
from torchsmc.cli.output import check_output, save_figure, write_columns
from torchsmc.plots.table_series import components_from
from torchsmc.regression.series.fit import in_time
from torchsmc.tables.files import list_files


def run(arguments: Namespace) -> None:
    fit, inputs = in_time(load_fit(arguments)), [arguments.fit, *list_files(arguments.files)]
    check_output(arguments.out, inputs, is_csv=True)
    check_output(arguments.plot, [*inputs, *filter(None, [arguments.out])])
    options = {"progress": not arguments.quiet, **reading_options(arguments)}
    components = fit.components(arguments.files, **options)
    if arguments.plot:
        save_figure(components_from(components, arguments.series), arguments.plot)
    write_columns(arguments.out, components.to_columns())

"""`torchsmc plot`."""

from argparse import Namespace
from typing import cast

from torchsmc.cli.arguments import load_fit, reading_options
from torchsmc.cli.output import check_output, save_figure
from torchsmc.errors import ArgumentError
from torchsmc.plots.predictions import prediction
from torchsmc.plots.table_series import forecast
from torchsmc.regression.design import design_of
from torchsmc.regression.series.design import SeriesDesign
from torchsmc.regression.series.fit import SeriesFit
from torchsmc.tables.cells import fold
from torchsmc.tables.files import list_files


def run(arguments: Namespace) -> None:
    fit, out = load_fit(arguments), arguments.out
    check_output(out, [arguments.fit, *list_files(arguments.files)])
    options = {name: getattr(arguments, name) for name in ("by", "of", "interval", "show_rows")}
    reading = reading_options(arguments)
    if isinstance(fit, SeriesFit):
        _require_time(fit, arguments)
        shown = {"series": arguments.series, "interval": arguments.interval}
        figure = forecast(fit, arguments.files, **shown, **reading)
    else:
        options |= {"progress": not arguments.quiet, **reading}
        figure = prediction(fit, arguments.files, arguments.column, **options)
    save_figure(figure, out)


def _require_time(fit: SeriesFit, arguments: Namespace) -> None:
    time = cast(SeriesDesign, design_of(fit)).stamps.time
    is_plain = not arguments.by and arguments.of in ("mean", "outcome")
    if fold(arguments.column) != fold(time) or not is_plain:
        cause = f"a fit with --time draws its outcome against {time!r}, and takes no --by or --of"
        raise ArgumentError(cause, kind="rows-carry-state", parameter="column")

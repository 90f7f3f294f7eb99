"""`torchsmc plot`."""

from argparse import Namespace

from torchsmc.cli.arguments import check_output, load_fit, reading_options
from torchsmc.plots.predictions import prediction
from torchsmc.runtime.files import replacing
from torchsmc.tables.files import list_files


def run(arguments: Namespace) -> None:
    fit, out = load_fit(arguments), arguments.out
    check_output(out, [arguments.fit, *list_files(arguments.files)])
    options = {name: getattr(arguments, name) for name in ("by", "of", "interval", "show_rows")}
    options |= reading_options(arguments)
    figure = prediction(
        fit, arguments.files, arguments.column, progress=not arguments.quiet, **options
    )
    with replacing(out) as draft:
        figure.savefig(draft, format=out.suffix[1:] or "png", dpi=150)

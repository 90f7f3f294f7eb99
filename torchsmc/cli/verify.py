"""`torchsmc verify`."""

from argparse import Namespace

from torchsmc.cli.arguments import reading_options
from torchsmc.cli.revise import revise


def run(arguments: Namespace) -> None:
    options = {"log_dir": arguments.log_dir, "progress": not arguments.quiet}
    revise(
        arguments, lambda fit: fit.verify(arguments.files, **options, **reading_options(arguments))
    )

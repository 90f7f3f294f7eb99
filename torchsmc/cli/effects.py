"""`torchsmc effects`."""

from argparse import Namespace

from torchsmc.cli.arguments import load_fit
from torchsmc.cli.output import check_output, write_columns


def run(arguments: Namespace) -> None:
    check_output(arguments.out, [arguments.fit], is_csv=True)
    write_columns(arguments.out, load_fit(arguments).effects(arguments.group).to_columns())

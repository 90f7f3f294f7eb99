"""`torchsmc summary`."""

from argparse import Namespace

from torchsmc.cli.arguments import load_fit
from torchsmc.cli.report import report


def run(arguments: Namespace) -> None:
    print(report(load_fit(arguments), arguments.json, arguments.interval, arguments.exponentiate))

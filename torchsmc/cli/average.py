"""`torchsmc average`."""

from argparse import Namespace

from torchsmc.cli import answers
from torchsmc.cli.arguments import reading_options
from torchsmc.regression.averages import average
from torchsmc.regression.fit import asked
from torchsmc.regression.summary import coefficients
from torchsmc.tables.options import reading_from


def run(arguments: Namespace) -> None:
    fitted = asked(answers.checked_fit(arguments), arguments.population)
    rows = arguments.files, reading_from(reading_options(arguments))
    posterior, lines = average(*fitted, *rows, arguments.by, arguments.weights, not arguments.quiet)
    answers.write(arguments, posterior, lines, coefficients(posterior, arguments.interval))

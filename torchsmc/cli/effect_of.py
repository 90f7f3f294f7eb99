"""`torchsmc effect-of`."""

from argparse import Namespace

from torchsmc.cli import answers
from torchsmc.cli.arguments import reading_options
from torchsmc.regression.changes import Question, effect_of
from torchsmc.regression.design import design_of
from torchsmc.tables.options import reading_from


def run(arguments: Namespace) -> None:
    fit, change = answers.checked_fit(arguments), (arguments.step, arguments.between)
    question = Question(
        arguments.column, *change, arguments.interval, arguments.by, arguments.ratio
    )
    rows = arguments.files, reading_from(reading_options(arguments)), None
    found, lines = effect_of(design_of(fit), fit.posterior, question, *rows, not arguments.quiet)
    answers.write(arguments, found.posterior, lines, found)

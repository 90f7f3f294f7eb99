"""`torchsmc update`."""

from argparse import Namespace

from torchsmc.cli.arguments import reading_options
from torchsmc.cli.revise import revise
from torchsmc.errors import warn
from torchsmc.regression.fit import TableFit
from torchsmc.regression.runs import approximate


def run(arguments: Namespace) -> None:
    def update(before: TableFit) -> TableFit:
        options = {"log_dir": arguments.log_dir, "progress": not arguments.quiet}
        result = before.update(
            arguments.files, arguments.discount, **options, **reading_options(arguments)
        )
        if not result.posterior.exact:
            warn(approximate(result.posterior))
        return result

    revise(arguments, update)

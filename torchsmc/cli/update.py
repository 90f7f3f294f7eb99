"""`torchsmc update`."""

import warnings
from argparse import Namespace

from torchsmc.cli.arguments import check_output, load_fit, reading_options
from torchsmc.cli.report import save_and_print
from torchsmc.errors import CheckpointError
from torchsmc.regression.fit import APPROXIMATE
from torchsmc.tables.files import list_files


def run(arguments: Namespace) -> None:
    before, out = load_fit(arguments), arguments.out or arguments.fit
    check_output(out, list(list_files(arguments.files)))
    options = {"log_dir": arguments.log_dir, "progress": not arguments.quiet}
    try:
        result = before.update(arguments.files, **options, **reading_options(arguments))
    except CheckpointError as error:
        raise CheckpointError(f"{arguments.fit}: {error}") from None
    if not result.posterior.exact:
        warnings.warn(APPROXIMATE, stacklevel=1)
    save_and_print(result, out, True, arguments.json)

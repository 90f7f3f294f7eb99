"""What the subcommands that change a saved fit share."""

from argparse import Namespace
from collections.abc import Callable

from torchsmc.cli.arguments import load_fit
from torchsmc.cli.output import check_output
from torchsmc.cli.report import save_and_print
from torchsmc.errors import CheckpointError, warn
from torchsmc.problems import Problem
from torchsmc.regression.fit import TableFit
from torchsmc.runtime.files import in_turn, version_of
from torchsmc.tables.files import list_files


def revise(arguments: Namespace, change: Callable[[TableFit], TableFit]) -> None:
    """Runs on one file take turns, so that each starts from what the one before it saved."""
    out = arguments.out or arguments.fit
    waiting = Problem("waiting", f"waiting for another run to finish with {out}")
    # Where there are no locks, or for a run that takes none, a change at least gets noticed.
    is_in_place, version = out.resolve() == arguments.fit.resolve(), version_of(out)
    with in_turn(out, lambda: warn(waiting)):
        version = version_of(out) if is_in_place else version
        before = load_fit(arguments)
        check_output(out, list(list_files(arguments.files)))
        try:
            result = change(before)
        except CheckpointError as error:
            raise CheckpointError(error.problem.after(f"{arguments.fit}: ")) from None
        if version_of(out) != version:
            raise CheckpointError(
                f"another run wrote {out} while this one was at work, so nothing was saved",
                kind="changed-meanwhile",
                remedy="Run it again",
            )
        save_and_print(result, out, None, arguments.json)  # updatable if it was

"""Whatever follows a run of chains as it goes."""

from collections.abc import Mapping
from contextlib import ExitStack, closing
from typing import Protocol

from torchsmc.gibbs.chains import Chains
from torchsmc.gibbs.progress import ChainProgress
from torchsmc.gibbs.run import Run
from torchsmc.results.posterior import Posterior
from torchsmc.runtime.storage import PathLike


class ChainMonitor(Protocol):
    def on_step(self, run: Run, chains: Chains, num_draws: int) -> None: ...

    def on_end(self, posterior: Posterior) -> None: ...


def open_monitors(
    stack: ExitStack,
    log_dir: PathLike | None,
    progress: bool,
    described: Mapping[str, str | float | bool],
    num_draws: int,
) -> list[ChainMonitor]:
    """`num_draws` have been made already. The stack closes them."""
    monitors: list[ChainMonitor] = []
    if log_dir is not None:
        from torchsmc.gibbs.board import ChainBoard  # TensorBoard is slow to import

        monitors.append(stack.enter_context(closing(ChainBoard(log_dir, described, num_draws))))
    if progress:
        monitors.append(stack.enter_context(closing(ChainProgress())))
    return monitors

"""Listeners to a run: the progress bar and TensorBoard."""

from collections.abc import Callable, Mapping
from contextlib import ExitStack, closing
from typing import Protocol

from torchsmc.core.model import Theta
from torchsmc.monitor.log import Log
from torchsmc.monitor.progress import ProgressBar
from torchsmc.results.history import Step
from torchsmc.results.posterior import Posterior
from torchsmc.runtime.storage import PathLike


class Monitor(Protocol):
    def on_step(self, step: Step, posterior: Callable[[], Posterior]) -> None: ...

    def on_beat(self, so_far: Step, gauges: Mapping[str, float], seconds: int) -> None:
        """Called about once a second within a long step. `seconds` is the run's age."""

    def on_slow(self, reason: str, seconds: int) -> None:
        """Called once for each reason why the fit is taking long."""

    def on_end(self, posterior: Callable[[], Posterior], /) -> None: ...


def open_monitors(
    stack: ExitStack,
    log_dir: PathLike | None,
    progress: bool,
    hyperparameters: Mapping[str, str | float | bool],
    start_rows: int,
    total_rows: int | None,
    view: Callable[[Theta], Theta] | None = None,
    is_update: bool = False,
) -> list[Monitor]:
    monitors: list[Monitor] = []
    if log_dir is not None:
        from torchsmc.monitor.board import FilterBoard  # TensorBoard is slow to import

        board = FilterBoard(log_dir, hyperparameters, start_rows, view)
        monitors.append(stack.enter_context(closing(board)))
    if progress:
        monitors.append(
            stack.enter_context(closing(ProgressBar(start_rows, total_rows, is_update)))
        )
    else:
        monitors.append(Log())
    return monitors

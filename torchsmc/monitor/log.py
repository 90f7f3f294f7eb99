"""What a run says through `logging`, where it has no progress bar."""

import logging
from collections.abc import Callable, Mapping

from torchsmc.results.history import Step
from torchsmc.results.posterior import Posterior

_logger = logging.getLogger("torchsmc")


class Log:
    def on_step(self, step: Step, posterior: Callable[[], Posterior]) -> None:
        """A line for each step would drown the user's own."""

    def on_beat(self, so_far: Step, gauges: Mapping[str, float], seconds: int) -> None:
        """As for a step."""

    def on_slow(self, reason: str, seconds: int) -> None:
        _logger.info(reason)

    def on_end(self, posterior: Callable[[], Posterior]) -> None:
        """The caller has the posterior."""

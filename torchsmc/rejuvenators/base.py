"""What the filter asks of a move."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Literal

from torch import Generator, Tensor

from torchsmc.core.model import Model
from torchsmc.density.cloud import Cloud
from torchsmc.density.target import Target


@dataclass(frozen=True)
class Move:
    """New positions, with whatever the rejuvenator learned on the way."""

    positions: Tensor
    #: The target's log density there. Giving it saves the filter a sweep.
    log_density: Tensor | None = None
    acceptance: float | None = None
    num_steps: int = 1
    #: Handed back as `cloud.tuning` at the next move, and logged.
    tuning: dict[str, float] = field(default_factory=dict)
    #: Why the result may be wrong. The filter warns once, at the end of the fit.
    warning: str | None = None


class Rejuvenator(ABC):
    """Restores diversity after resampling. Subclasses write `move`, and keep no state."""

    #: "log_density": only `target.log_prob`, so the filter may temper and use its surrogate.
    #: "rows": sweeps over all absorbed rows. "cloud": no rows at all; the result is approximate.
    needs: Literal["log_density", "rows", "cloud"] = "log_density"
    #: The default for the filter's `start_rows`.
    start_rows: int = 0

    @abstractmethod
    def move(self, cloud: Cloud, target: Target, generator: Generator) -> Tensor | Move:
        """Move an equally weighted cloud, leaving `target` invariant.

        Return the new positions, and the filter repeats the call until the cloud has mixed; or
        a `Move`, which it takes as final.
        """

    def check(self, model: Model, num_particles: int, dimension: int) -> None:  # noqa: B027
        """Raise or warn, when the filter is built, if this move does not suit the model."""

"""What the filter asks of a move."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Literal

from torch import Generator, Tensor

from torchsmc.core.model import Model
from torchsmc.density.cloud import Cloud
from torchsmc.density.target import Target
from torchsmc.errors import ArgumentError
from torchsmc.problems import Problem


@dataclass(frozen=True)
class Move:
    """New positions, with whatever the rejuvenator learned on the way.

    Args:
        positions: Unconstrained, `[particles, dimension]`.
        log_density: The target's log density there. Giving it saves the filter a sweep.
        acceptance: The share of proposals that were accepted, for the log.
        num_steps: How many steps each particle took.
        tuning: Handed back as `cloud.tuning` at the next move, and logged.
        warning: Why the result may be wrong. The filter warns once, at the end of the fit.

    Example:
        >>> import torch
        >>> from torchsmc.rejuvenators import Move
        >>> move = Move(torch.zeros(100, 2), acceptance=0.3, tuning={"scale": 0.5})
        >>> move.tuning
        {'scale': 0.5}
    """

    positions: Tensor
    log_density: Tensor | None = None
    acceptance: float | None = None
    num_steps: int = 1
    tuning: dict[str, float] = field(default_factory=dict)
    warning: Problem | str | None = None


class Rejuvenator(ABC):
    """Restores diversity after resampling. Subclasses write `move`, and keep no state.

    Example:
        A random walk with a fixed scale. The filter repeats the step until the cloud has mixed.

        >>> import torch, torchsmc
        >>> from torch.distributions import Normal
        >>> from torchsmc.rejuvenators import Rejuvenator
        >>> class Walk(Rejuvenator):
        ...     def move(self, cloud, target, generator):
        ...         proposed = cloud.positions + torch.randn_like(cloud.positions)
        ...         ratio = (target.log_prob(proposed) - cloud.log_density).exp()
        ...         accepted = torch.rand_like(ratio) < ratio
        ...         return proposed.where(accepted[:, None], cloud.positions)
        >>> class Mean(torchsmc.Model):
        ...     def log_prob(self, theta, y):
        ...         return Normal(theta["mean"][:, None], 1.0).log_prob(y)
        >>> model = Mean({"mean": Normal(0.0, 3.0)})
        >>> pf = torchsmc.ParticleFilter(model, rejuvenator=Walk(), seed=0, progress=False)
        >>> round(float(pf.fit(torch.tensor([1.0, 2.0, 3.0])).mean["mean"]))
        2
    """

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


def check_steps(num_steps: int | None, max_steps: int) -> None:
    for name, value in {"num_steps": num_steps, "max_steps": max_steps}.items():
        if value is not None and value < 1:
            cause = f"{name} must be at least 1, got {value}"
            raise ArgumentError(cause, kind="out-of-range", parameter=name)

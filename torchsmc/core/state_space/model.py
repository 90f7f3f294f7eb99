"""Series whose state is random, and hidden."""

from collections.abc import Mapping
from typing import Any

from torch.distributions import Distribution

from torchsmc.core.hints import undefined
from torchsmc.core.model import Theta
from torchsmc.core.series import Scanner, SeriesModel
from torchsmc.core.state_space.scanner import FilterScanner
from torchsmc.data.batch import Batch


class StateSpaceModel(SeriesModel):
    """A model of a series whose hidden state takes random steps.

    Each particle of parameters carries an inner particle filter over the states, whose size adapts
    (SMC²: Chopin, Jacob and Papaspiliopoulos, 2013). The posterior and the evidence are exact at
    any size. On a CPU, the three methods are traced into a compiled loop.

    Subclasses write `initial`, `transition` and `observation`. In these, the parameters, the state
    and the row share one leading axis. A state is a tensor, or a tuple or dict of them, and may
    hold whole numbers. A NaN outcome is a gap, over which the state still takes its step.

    Args:
        priors: As for `Model`.

    Attributes:
        min_inner_particles: The size at which each inner filter starts.
        max_inner_particles: The most to which it grows. A fit warns if that is too few.

    Example:
        Counts whose log rate is a random walk.

        >>> import torch, torchsmc
        >>> from torch.distributions import HalfNormal, Normal, Poisson
        >>> class Drifting(torchsmc.StateSpaceModel):
        ...     def initial(self, theta, row):
        ...         return Normal(2.0, 1.0)
        ...     def transition(self, theta, log_rate, row):
        ...         return Normal(log_rate, theta["step"])
        ...     def observation(self, theta, log_rate, row):
        ...         return Poisson(log_rate.exp())
        >>> counts = torch.tensor([6.0, 8, 7, 12, 15, torch.nan, 19, 24, 22, 30])
        >>> model = Drifting({"step": HalfNormal(0.5)})
        >>> posterior = torchsmc.ParticleFilter(model, 200, seed=0, progress=False).fit(counts)
        >>> round(float(posterior.smoothed(counts).mean[5])), posterior.forecast(3, 100).shape
        (3, torch.Size([100, 3]))
    """

    min_inner_particles: int = 64
    max_inner_particles: int = 8192
    _is_noisy = True

    def initial(self, theta: Theta, row: Batch) -> Any:
        """The state at a series' first row, in any form that `transition` may give."""
        raise undefined(self, "initial", "theta, row", "the state at the first row")

    def transition(self, theta: Theta, state: Batch, row: Batch) -> Any:
        """The state at `row`, given the one at the row before.

        It is a distribution, anything else with `sample()`, or a draw from torch's global RNG. A
        state of several parts is a tuple or dict of these.
        """
        raise undefined(self, "transition", "theta, state, row", "the next state")

    def observation(self, theta: Theta, state: Batch, row: Batch) -> Distribution:
        """The distribution of the outcome, which is the row, or its last part or "y"."""
        raise undefined(self, "observation", "theta, state, row", "the outcome's distribution")

    def _scanner(self, tuning: Mapping[str, float]) -> Scanner:
        return FilterScanner(self, tuning.get("inner_particles"))

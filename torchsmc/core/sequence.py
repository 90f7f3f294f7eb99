"""Series whose state follows from the rows so far."""

from collections.abc import Mapping

from torch import Tensor

from torchsmc.core.hints import undefined
from torchsmc.core.model import Theta
from torchsmc.core.sequence_scanner import SequenceScanner
from torchsmc.core.series import Scanner, SeriesModel
from torchsmc.core.stepping import Hindsight, Loop
from torchsmc.data.batch import Batch


class SequenceModel(SeriesModel):
    """A model of a series whose state follows from the rows so far, so its likelihood is exact.

    Subclasses write `start` and `step`, and `draw` for forecasts. In these, the parameters, the
    state and the row share one leading axis, and are float64. A state is a tensor, or a tuple or
    dict of them. On a CPU, `start` and `step` are traced into a compiled loop over time.

    NaN is a gap. A row with no outcome counts for nothing. If `step` gives NaN for a row that has
    a NaN, that row counts for nothing too, and the state stays as it was.

    Args:
        priors: As for `Model`.

    Example:
        Exponential smoothing, whose state is the forecast of the next row.

        >>> import torch, torchsmc
        >>> from torch.distributions import Beta, LogNormal, Normal
        >>> class Smoothing(torchsmc.SequenceModel):
        ...     def start(self, theta, row):
        ...         return theta["first"]
        ...     def step(self, theta, level, row):
        ...         after = level + theta["gain"] * (row - level)
        ...         return after, Normal(level, theta["sigma"]).log_prob(row)
        ...     def draw(self, theta, level, row):
        ...         return Normal(level, theta["sigma"]).sample()
        >>> priors = {"first": Normal(0, 5.0), "gain": Beta(1.0, 1.0), "sigma": LogNormal(0, 1.0)}
        >>> walk = torch.randn(300, generator=torch.Generator().manual_seed(0)).cumsum(0)
        >>> pf = torchsmc.ParticleFilter(Smoothing(priors), 200, seed=0, progress=False)
        >>> posterior = pf.fit(walk)
        >>> round(float(posterior.mean["gain"])), posterior.forecast(7, num_draws=100).shape
        (1, torch.Size([100, 7]))
    """

    #: Whether `filtered` gives the state that `step` returns for a row, or the one that it takes.
    _reports_after = True

    def start(self, theta: Theta, row: Batch) -> Batch:
        """The state before a series' first row, which is `row`."""
        raise undefined(self, "start", "theta, row", "the state before the first row")

    def step(self, theta: Theta, state: Batch, row: Batch) -> tuple[Batch, Tensor]:
        """The state after `row`, and the log density of `row` given the state before it."""
        raise undefined(self, "step", "theta, state, row", "the next state and the row's log_prob")

    def draw(self, theta: Theta, state: Batch, row: Batch) -> Batch:
        """An outcome given the state before it, from the global RNG.

        The outcome is the row, or its last part or "y". `row` has the covariates.
        """
        raise undefined(self, "draw", "theta, state, row", "a random outcome, for a forecast")

    def _scanner(self, tuning: Mapping[str, float]) -> Scanner:
        return SequenceScanner(self, self._loop(), self._hindsight(), self._reports_after)

    def _loop(self) -> Loop | None:
        """A compiled loop of the model's own, in place of a trace."""
        return None

    def _hindsight(self) -> Hindsight | None:
        """None if the state itself is what users want, and not what it says of a hidden one."""
        return None

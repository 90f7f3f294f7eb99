"""Models with a local latent variable for each row, and Gibbs conditionals."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

from torch import Generator, Tensor

from torchsmc.data.batch import Batch
from torchsmc.model import Model, Theta, count_particles

Statistics = dict[str, Tensor]


class Chain(ABC):
    """One Markov chain that holds the latents of all rows: a model's compiled sampler.

    Its draws depend only on its seed and on the calls made to it.
    """

    num_rows: int
    #: Rough nanoseconds for one row (0 if rows are never read) and for one global draw. They
    #: size calls and a seeded search. None is 50 a row, and 100 for each number in a draw.
    costs: tuple[float, float] | None = None

    #: The default gap between draws, for a chain whose sweeps cost far less than keeping a draw.
    sweeps_per_draw: int = 1

    @property
    def extra_rows(self) -> int:
        """A running total of the rows read outside the batches, as in a start or a proposal."""
        return 0

    @abstractmethod
    def advance(self, num_draws: int, rows: int, global_draws: int = 1, thin: int = 1) -> Theta:
        """Run `num_draws * thin` iterations and return the globals after every `thin`-th.

        An iteration redraws the latents of the next `rows` rows, wrapping round at the end,
        and then draws the globals `global_draws` times. The result has draws on axis 0.
        """

    @abstractmethod
    def state_dict(self) -> dict[str, Any]:
        """A copy of all that a chain on the same rows needs to go on alike: tensors, numbers."""

    @abstractmethod
    def load_state_dict(self, state: dict[str, Any]) -> None: ...


class LatentModel(Model):
    """A model that `GibbsSampler` and `AdaptiveBatchGibbs` can run.

    `log_prob` has the latents summed out. Every method works on all particles (or chains) at
    once, with them on axis 0, and draws from `generator` alone.
    """

    #: Whether `GibbsSampler` runs the collapsed sampler unless told otherwise.
    _collapsed_by_default: bool = False
    #: Whether `sample_latents` is only a start, which `_update_latents` must then move.
    _latents_have_memory: bool = False

    def sample_latents(self, theta: Theta, batch: Batch, generator: Generator) -> Tensor:
        """Draw each row's latent given the globals: `[particles, rows, ...]`."""
        raise NotImplementedError

    def statistics(self, latents: Tensor, batch: Batch) -> Statistics:
        """Float64 sufficient statistics, each `[particles, ...]`, that add up over rows."""
        raise NotImplementedError

    def sample_globals(self, statistics: Statistics, theta: Theta, generator: Generator) -> Theta:
        """Draw the globals given the statistics of all rows. `theta` is their current value."""
        raise NotImplementedError

    def _sample_statistics(self, theta: Theta, batch: Batch, generator: Generator) -> Statistics:
        """The statistics of fresh latents, a tile at a time. Fused kernels override this."""
        theta = self._cast(theta, batch)
        total: Statistics = {}
        for tile in self._tiles(count_particles(theta), batch):
            latents = self.sample_latents(theta, tile, generator)
            total = add_statistics(total, self.statistics(latents, tile))
        return total

    def _update_latents(
        self, theta: Theta, batch: Batch, latents: Tensor, generator: Generator
    ) -> Tensor:
        """A Markov step from `latents` that leaves their conditional invariant."""
        return self.sample_latents(theta, batch, generator)

    def _recorded(self, statistics: Statistics) -> Theta:
        """What a torch chain keeps with each draw, beside the parameters."""
        return {}

    def _as_data(self, data: Any) -> Any:
        """Turn forms of data that only this model knows into batches."""
        return data

    def _chain(self, batches: Sequence[Batch], seed: int, collapsed: bool) -> Chain | None:
        """A compiled CPU chain on these rows. None leaves it to the three methods above.

        `collapsed` asks for the sampler that has the globals integrated out.
        """
        return None

    def _monitored(self, draws: Theta) -> Theta:
        """Quantities whose mixing stands for the chain's. They must not depend on labels."""
        return draws


def add_statistics(total: Statistics, part: Statistics) -> Statistics:
    """The sum of two sets of statistics. An empty dict is zero."""
    return {name: total[name] + value if total else value for name, value in part.items()} or total


def require_conditionals(model: Model, sampler: str) -> None:
    name, methods = type(model).__name__, ("sample_latents", "statistics", "sample_globals")
    if not isinstance(model, LatentModel):
        raise TypeError(
            f"{sampler} needs a torchsmc.LatentModel, and {name} is not one: "
            "use ParticleFilter with its default rejuvenator"
        )
    if missing := [m for m in methods if getattr(type(model), m) is getattr(LatentModel, m)]:
        raise TypeError(f"{sampler} needs {name} to define {', '.join(missing)}")


def checked_globals(
    model: LatentModel, statistics: Statistics, theta: Theta, generator: Generator
) -> Theta:
    """`sample_globals` in float64, refusing a draw that leaves out or reshapes a parameter."""
    drawn = model.sample_globals(statistics, theta, generator)
    expected = {name: list(value.shape) for name, value in theta.items()}
    if (shapes := {name: list(value.shape) for name, value in drawn.items()}) != expected:
        raise ValueError(
            f"{type(model).__name__}.sample_globals must return shapes {expected}, got {shapes}"
        )
    return {name: drawn[name].double() for name in theta}

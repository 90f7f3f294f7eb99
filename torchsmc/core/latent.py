"""Models with a local latent variable for each row, and Gibbs conditionals."""

from torch import Generator, Tensor

from torchsmc.core.abilities import abilities_of
from torchsmc.core.agreement import try_agreement
from torchsmc.core.evaluation import in_working_dtype
from torchsmc.core.model import Model, Theta, count_particles
from torchsmc.core.overrides import CONDITIONALS
from torchsmc.core.protocols import SelfTuningChains, Statistics
from torchsmc.data.batch import Batch
from torchsmc.errors import ArgumentError, ArgumentTypeError, brief
from torchsmc.runtime import heartbeat


class LatentModel(Model):
    """A model that `GibbsSampler` and `AdaptiveBatchGibbs` can run.

    `log_prob` has the latents summed out. Every method works on all particles (or chains) at
    once, with them on axis 0, and draws from `generator` alone.

    Args:
        priors: As for `Model`. The conditionals must agree with them.

    Example:
        Each y is z plus unit noise, with z ~ N(mu, 1) and mu ~ N(0, 1):

        >>> import torch, torchsmc
        >>> class Noisy(torchsmc.LatentModel):
        ...     def sample_latents(self, theta, y, generator):
        ...         mean = (theta["mu"][:, None] + y) / 2
        ...         return torch.normal(mean, 0.5**0.5, generator=generator)
        ...     def statistics(self, z, y):
        ...         return {"sum": z.double().sum(1), "count": torch.ones_like(z).double().sum(1)}
        ...     def sample_globals(self, statistics, theta, generator):
        ...         precision = statistics["count"] + 1
        ...         mean = statistics["sum"] / precision
        ...         return {"mu": torch.normal(mean, precision**-0.5, generator=generator)}
        >>> model = Noisy({"mu": torch.distributions.Normal(0.0, 1.0)})
        >>> sampler = torchsmc.GibbsSampler(model, batch_size="full", seed=0, progress=False)
        >>> posterior = sampler.fit(torch.full((98,), 5.0), num_draws=400, burn_in=20)
        >>> print(f"{posterior.mean['mu']:.1f}")
        4.9
    """

    def sample_latents(self, theta: Theta, batch: Batch, generator: Generator) -> Tensor:
        """Draw each row's latent given the globals: `[particles, rows, ...]`."""
        raise NotImplementedError

    def statistics(self, latents: Tensor, batch: Batch) -> Statistics:
        """Float64 sufficient statistics, each `[particles, ...]`, that add up over rows."""
        raise NotImplementedError

    def sample_globals(self, statistics: Statistics, theta: Theta, generator: Generator) -> Theta:
        """Draw the globals given the statistics of all rows. `theta` is their current value."""
        raise NotImplementedError


def sample_statistics(
    model: LatentModel, theta: Theta, batch: Batch, generator: Generator
) -> Statistics:
    """The statistics of fresh latents."""
    heartbeat.beat()
    abilities = abilities_of(model)
    path = abilities.fused_statistics
    if path is not None and (fused := path.fused_statistics(theta, batch, generator)):
        return fused
    theta = in_working_dtype(model, theta, batch)
    total: Statistics = {}
    for tile in abilities.tiles(count_particles(theta), batch):
        latents = model.sample_latents(theta, tile, generator)
        total = add_statistics(total, model.statistics(latents, tile))
    return total


def add_statistics(total: Statistics, part: Statistics) -> Statistics:
    """The sum of two sets of statistics. An empty dict is zero."""
    return {name: total[name] + value if total else value for name, value in part.items()} or total


def require_conditionals(model: Model, sampler: str) -> None:
    name, abilities = type(model).__name__, abilities_of(model)
    if isinstance(model, SelfTuningChains) and abilities.tuned_chains is None:
        raise ArgumentTypeError(
            f"{name} replaces a density of a built-in model, whose chains would ignore that",
            kind="outdated-conditionals",
            remedy="Use ParticleFilter with its default rejuvenator",
        )
    if not isinstance(model, LatentModel):
        raise ArgumentTypeError(
            f"{sampler} needs a torchsmc.LatentModel, and {name} is not one",
            kind="no-conditionals",
            parameter="model",
            remedy="Use ParticleFilter with its default rejuvenator",
        )
    if missing := [method for method in CONDITIONALS if not getattr(abilities.defined, method)]:
        raise ArgumentTypeError(
            f"{sampler} needs {name} to define {', '.join(missing)}",
            kind="no-conditionals",
            parameter="model",
        )
    if part := abilities.outdated_density:
        raise ArgumentTypeError(
            f"{name} replaces the {part} of a built-in model but keeps its Gibbs conditionals, "
            f"so {sampler} would sample the built-in posterior",
            kind="outdated-conditionals",
            parameter=part,
            remedy="Write conditionals to match, or use ParticleFilter with its default "
            "rejuvenator",
        )


def try_conditionals(model: Model, batch: Batch | None = None) -> None:
    """Note if a built-in model's conditionals fail a user's prior, or likelihood on these rows."""
    if isinstance(model, LatentModel):
        try_agreement(model, batch)


def checked_globals(
    model: LatentModel, statistics: Statistics, theta: Theta, generator: Generator
) -> Theta:
    """`sample_globals` in float64, refusing a draw that leaves out or reshapes a parameter."""
    drawn = model.sample_globals(statistics, theta, generator)
    expected = {name: list(value.shape) for name, value in theta.items()}
    if (shapes := {name: list(value.shape) for name, value in drawn.items()}) != expected:
        raise ArgumentError(
            f"{type(model).__name__}.sample_globals must return shapes {brief(expected)}, "
            f"got {brief(shapes)}",
            kind="wrong-shape",
            parameter="sample_globals",
        )
    return {name: drawn[name].double() for name in theta}

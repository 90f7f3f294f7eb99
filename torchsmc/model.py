"""The base class of all models."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import reduce
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from torchsmc import priors as prior_tools
from torchsmc.data.batch import Batch, count_rows, leaves, map_batch, refuse_nonfinite, split

Theta = dict[str, Tensor]

# Particles × rows in one call of `log_prob`: a few such tensors fit in cache, or fill a GPU.
CPU_TILE = 2**18
GPU_TILE = 2**24


def count_particles(theta: Theta) -> int:
    return next(iter(theta.values())).shape[0]


class Model(nn.Module):
    """Priors, and a log-probability over particles × rows.

    Subclasses write `log_prob`. A hierarchical model also overrides `log_prior` and
    `sample_prior`; its `priors` then give only the shape and support of each parameter.
    """

    #: Numbers that `log_prob` holds for each particle and row. Tiles shrink by this factor.
    tile_cost: int = 1
    #: Parameters that `log_prob` ignores, so that moving them needs no rows.
    _hyperparameters: tuple[str, ...] = ()
    #: Whether `_preview` has yet to be called.
    _wants_preview: bool = False
    #: Whether the filter's default move is Gibbs, as Metropolis-Hastings mixes too slowly.
    _prefers_gibbs: bool = False
    _anchor: Tensor

    def __init__(self, priors: Mapping[str, Distribution]) -> None:
        super().__init__()
        if not priors:
            raise ValueError("a model needs at least one prior")
        for name, prior in priors.items():
            if not isinstance(prior, Distribution):
                raise TypeError(f"the prior of {name!r} is not a torch Distribution: {prior!r}")
            if prior.support is None or prior.support.is_discrete:
                raise ValueError(f"the prior of {name!r} is discrete: sum it out in log_prob")
        tensors = [tensor for prior in priors.values() for tensor in prior_tools.tensors_of(prior)]
        dtype = reduce(torch.promote_types, (t.dtype for t in tensors), torch.float32)
        device = next((t.device for t in tensors if t.device.type != "cpu"), torch.device("cpu"))
        self.register_buffer("_anchor", torch.empty(0, dtype=dtype, device=device), False)
        self.priors = dict(priors)
        self._place_priors()

    @property
    def device(self) -> torch.device:
        return self._anchor.device

    @property
    def dtype(self) -> torch.dtype:
        """The least precision of `log_prob`'s inputs. Float64 rows raise it."""
        return self._anchor.dtype

    def log_prob(self, theta: Theta, batch: Batch) -> Tensor:
        """The log-likelihood of each row under each particle: `[particles, rows]`."""
        raise NotImplementedError(f"{type(self).__name__} must define log_prob(theta, batch)")

    def forward(self, theta: Theta, batch: Batch) -> Tensor:
        return self.log_prob(theta, batch)

    def log_prior(self, theta: Theta) -> Tensor:
        """The normalised log prior density of each particle: `[particles]`."""
        terms = (prior.log_prob(theta[name]) for name, prior in self.priors.items())
        return reduce(torch.add, (term.reshape(len(term), -1).sum(1) for term in terms))

    def sample_prior(self, num_particles: int) -> Theta:
        """Draws from the prior. Use the global RNG: samplers seed it and then restore it."""
        return {name: prior_tools.sample(p, num_particles) for name, p in self.priors.items()}

    def predict(self, theta: Theta, x: Any) -> Tensor:
        """What `Posterior.predict` averages: `[particles, rows, ...]`."""
        raise NotImplementedError(f"{type(self).__name__} does not define predict(theta, x)")

    def check(self, batch: Batch) -> None:
        """Refuse bad rows. Called once on each row, as the user gave it."""
        refuse_nonfinite(batch)

    # The rest are hooks for built-in models, and not a public promise.

    def _prepare(self, batch: Batch) -> Batch:
        """Checked rows, cast for `log_prob`. Runs on every read, so it is cheap and idempotent."""
        dtype = self._working_dtype(batch)
        return map_batch(lambda x: x.to(dtype) if x.is_floating_point() else x, batch)

    def _log_likelihood(self, theta: Theta, batch: Batch) -> Tensor:
        """Float64 `log_prob` summed over rows, `[particles]`. Fused kernels override this."""
        theta = self._cast(theta, batch)
        total = self._anchor.new_zeros(count_particles(theta), dtype=torch.float64)
        for tile in self._tiles(count_particles(theta), batch):
            total = total + sum_rows(self._checked_log_prob(theta, tile))
        return total

    def _gradient(self, theta: Theta, batch: Batch) -> tuple[Tensor, Theta] | None:
        """`_log_likelihood` and its gradient in closed form. None leaves it to autograd."""
        return None

    def _expansion(self, theta: Theta, batch: Batch) -> tuple[Tensor, Tensor] | None:
        """Closed-form gradient and Hessian of `_log_likelihood` at a single particle.

        They are taken in unconstrained space, with the parameters in the order of `priors`.
        None leaves them to autograd.
        """
        return None

    def _averaged_log_prob(self, theta: Theta, log_weights: Tensor, batch: Batch) -> Tensor:
        """`Posterior.log_predictive`, for checked and prepared rows."""
        theta = self._cast(theta, batch)
        return torch.cat([
            (self._checked_log_prob(theta, tile) + log_weights[:, None]).logsumexp(0)
            for tile in self._tiles(len(log_weights), batch)
        ])  # fmt: skip

    def _averaged_prediction(self, theta: Theta, log_weights: Tensor, x: Batch) -> Tensor:
        """`Posterior.predict`."""
        refuse_nonfinite(x)
        x = Model._prepare(self, x)
        theta, weights = self._cast(theta, x), log_weights.exp()
        return torch.cat([
            torch.tensordot(weights, self.predict(theta, tile).double(), 1)
            for tile in self._tiles(len(weights), x)
        ])  # fmt: skip

    def _warnings(self, theta: Theta, log_weights: Tensor, num_rows: int) -> list[str]:
        """Reasons of the model's own to doubt a finished posterior."""
        return []

    def _settings(self) -> dict[str, Any]:
        """Numbers and strings beyond priors and buffers that a checkpoint must match."""
        return {}

    def _preview(self, batches: Sequence[Batch]) -> None:
        """Set a prior that follows the units of the rows, which may be unchecked."""

    def _adopt(self, settings: dict[str, Any]) -> None:
        """Take from saved `_settings` what a preview would have set."""

    def _working_dtype(self, batch: Batch) -> torch.dtype:
        floats = (leaf.dtype for leaf in leaves(batch) if leaf.is_floating_point())
        return reduce(torch.promote_types, floats, torch.promote_types(self.dtype, torch.float32))

    def _cast(self, theta: Theta, batch: Batch) -> Theta:
        dtype = self._working_dtype(batch)
        return {name: value.to(dtype) for name, value in theta.items()}

    def _tiles(self, num_particles: int, batch: Batch) -> Iterator[Batch]:
        budget = CPU_TILE if self.device.type == "cpu" else GPU_TILE
        rows = max(1, budget // (num_particles * self.tile_cost))
        return split(batch, rows - rows % 16 if rows > 16 else rows)

    def _checked_log_prob(self, theta: Theta, batch: Batch) -> Tensor:
        values = self.log_prob(theta, batch)
        expected = (count_particles(theta), count_rows(batch))
        if not isinstance(values, Tensor) or values.shape != expected:
            got = list(values.shape) if isinstance(values, Tensor) else type(values).__name__
            raise ValueError(
                f"{type(self).__name__}.log_prob must return shape [particles, rows] = "
                f"{list(expected)}, got {got}"
            )
        return values

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        super()._apply(fn, recurse)
        self._place_priors()
        return self

    def _place_priors(self) -> None:
        # Priors are cheap, so they stay float64 whatever the precision of the likelihood.
        def place(tensor: Tensor) -> Tensor:
            dtype = torch.float64 if tensor.is_floating_point() else tensor.dtype
            return tensor.detach().to(self.device, dtype)

        self.priors = {name: prior_tools.map_tensors(place, p) for name, p in self.priors.items()}


def sum_rows(values: Tensor) -> Tensor:
    """Sum the last axis in float64. Groups of 16 go first, which saves most of the casting."""
    if values.dtype == torch.float32 and values.shape[-1] % 256 == 0:
        values = values.unflatten(-1, (16, -1)).sum(-2)
    return values.sum(-1, dtype=torch.float64)

"""The map between a model's parameters and one unconstrained vector.

Checkpoints hold unconstrained positions, so these maps are part of the file format.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property, partial, reduce

import torch
from torch import Generator, Tensor
from torch.distributions import Dirichlet, ExpTransform, Transform, biject_to, constraints

from torchsmc.core import priors as prior_tools
from torchsmc.core import tails
from torchsmc.core.abilities import abilities_of
from torchsmc.core.closed_priors import ClosedPriors
from torchsmc.core.correlations import FromPartials, correlations
from torchsmc.core.evaluation import require_shape
from torchsmc.core.failures import surviving
from torchsmc.core.hints import add_hints
from torchsmc.core.model import Model, Theta, count_particles
from torchsmc.core.ordering import Gaps, increasing
from torchsmc.core.overrides import built_in
from torchsmc.core.priors import log_shares, middle_of_turn, support_of
from torchsmc.core.shrinkage import Scaling
from torchsmc.errors import ArgumentError
from torchsmc.runtime import heartbeat, rng
from torchsmc.runtime.compiled import compiled_if_possible
from torchsmc.runtime.rng import TINY
from torchsmc.runtime.supports import ends_of, guarded


class _LogRatio(Transform):
    """R^(k-1) to the simplex. Unlike stick-breaking, it keeps entries of 1e-300 exact."""

    domain, codomain, bijective = constraints.real_vector, constraints.simplex, True

    def _call(self, x: Tensor) -> Tensor:
        return log_shares(x).exp().clamp_min(TINY)

    def _inverse(self, y: Tensor) -> Tensor:
        log = y.clamp_min(TINY).log()
        return log[..., :-1] - log[..., -1:]

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        return log_shares(x).sum(-1)

    def inverse_shape(self, shape: torch.Size) -> tuple[int, ...]:
        return (*shape[:-1], shape[-1] - 1)


class _LogCholesky(Transform):
    """R^(k(k+1)/2) to positive definite matrices: the factor's log diagonal, then the rest."""

    domain, codomain, bijective = constraints.real_vector, constraints.positive_definite, True

    def _call(self, x: Tensor) -> Tensor:
        size = math.isqrt(2 * x.shape[-1])
        rows, columns = torch.tril_indices(size, size, -1, device=x.device)
        below = x.new_zeros(*x.shape[:-1], size, size)
        below[..., rows, columns] = x[..., size:]
        factor = below + x[..., :size].exp().diag_embed()
        return factor @ factor.mT

    def _inverse(self, y: Tensor) -> Tensor:
        factor = torch.linalg.cholesky_ex(y).L
        rows, columns = torch.tril_indices(y.shape[-1], y.shape[-1], -1, device=y.device)
        return torch.cat([factor.diagonal(0, -2, -1).log(), factor[..., rows, columns]], -1)

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        size = y.shape[-1]
        powers = torch.arange(size + 1, 1, -1, device=x.device)
        return size * math.log(2) + (powers * x[..., :size]).sum(-1)

    def inverse_shape(self, shape: torch.Size) -> tuple[int, ...]:
        return (*shape[:-2], shape[-1] * (shape[-1] + 1) // 2)


@dataclass(frozen=True)
class Block:
    """One parameter's place in the unconstrained vector."""

    shape: torch.Size
    support: constraints.Constraint
    transform: Transform | None
    free_shape: tuple[int, ...]
    columns: slice
    #: An angle keeps within π of this.
    middle: Tensor | None = None

    def unconstrain(self, value: Tensor) -> Tensor:
        if self.transform is None:
            return self.wrapped(value.double())
        # A draw that rounded onto the edge of its support would map to infinity.
        return self.transform.inv(value.double()).nan_to_num(math.nan, 700.0, -700.0)

    def wrapped(self, free: Tensor) -> Tensor:
        if self.middle is None:
            return free
        return free - math.tau * ((free - self.middle) / math.tau).round()


def _summed(terms: Tensor) -> Tensor:
    return terms.reshape(len(terms), -1).sum(1)


def _transform_to(name: str, support: constraints.Constraint) -> Transform | None:
    if support is constraints.real:
        return None
    if support is constraints.positive or support is constraints.nonnegative:
        return ExpTransform()  # torch's own goes on to add 0 and multiply by 1
    if support is constraints.simplex:
        return _LogRatio()
    if support is increasing:
        return Gaps()
    if support is correlations:
        return FromPartials()
    if support is constraints.positive_definite:
        return _LogCholesky()
    try:
        return biject_to(support)
    except NotImplementedError:
        raise ArgumentError(
            f"the support of {name!r}, {support}, has no bijection",
            kind="unsupported-prior",
            parameter=name,
        ) from None


class Space:
    def __init__(self, model: Model) -> None:
        self.model = model
        self.blocks: dict[str, Block] = {}
        self.dimension = 0
        for name, prior in model.priors.items():
            support = support_of(prior)
            shape, transform = prior.batch_shape + prior.event_shape, _transform_to(name, support)
            free_shape = tuple(shape if transform is None else transform.inverse_shape(shape))
            columns = slice(self.dimension, self.dimension + math.prod(free_shape))
            self.blocks[name] = Block(
                shape, support, transform, free_shape, columns, middle_of_turn(prior)
            )
            self.dimension = columns.stop

    def constrain(self, positions: Tensor) -> Theta:
        """`[particles, dimension]` to named parameters."""
        return {
            name: free if block.transform is None else block.transform(free)
            for name, block, free in self._pieces(positions)
        }

    def unconstrain(self, theta: Theta) -> Tensor:
        return self._joined(block.unconstrain(theta[name]) for name, block in self.blocks.items())

    def wrapped(self, positions: Tensor) -> Tensor:
        """The same positions, with each angle moved into its turn."""
        return self._joined(block.wrapped(free) for _, block, free in self._pieces(positions))

    def sample_declared(self, count: int, generator: Generator) -> Tensor:
        """Positions drawn from the declared priors."""
        with rng.borrowed_global_rng(generator):
            return self._joined(
                tails.sample(prior, count, rng.from_global(self.model.device))
                if tails.are_known(prior)
                else self.blocks[name].unconstrain(prior_tools.sample(prior, count))
                for name, prior in self.model.priors.items()
            )

    def log_prior(self, positions: Tensor, declared: bool = False) -> Tensor:
        """The prior's log density over positions.

        `declared` asks for the one that an inherited `sample_prior` draws from.
        """
        heartbeat.beat()
        total = self.periodic_log_prior(positions, declared)
        for block in self.blocks.values():
            if block.middle is not None:
                offsets = positions[:, block.columns] - block.middle.flatten()
                total = total.masked_fill((offsets.abs() > math.pi).any(1), -math.inf)
        return total

    def periodic_log_prior(self, positions: Tensor, declared: bool = False) -> Tensor:
        """The same, with no angle kept to one turn."""
        model = self.model
        method = built_in(model, "log_prior") if declared else None
        if method is Model.log_prior or not abilities_of(model).defined.log_prior:
            return self._all_declared(positions)
        if (scaled := abilities_of(model).scaled_prior) and self.scaling:
            standard, total, _ = self.scaling.standardised(positions)
            if correlated := [each for each in scaled.shrinkages if each.correlations]:
                scores = Space.constrain(self, standard)
                total = sum((each.log_copula(scores) for each in correlated), total)
            return total + self._all_declared(standard)

        own = partial(method, model) if method else model.log_prior

        def log_prior(theta: Theta) -> Tensor:
            try:
                values = compiled_if_possible(
                    partial(own, theta), len(positions), lambda: 8 * self.dimension
                )
            except Exception as error:
                add_hints(error)
                raise
            return require_shape(
                values, [count_particles(theta)], model, "log_prior", "[particles]"
            )

        theta = self.constrain(positions)
        cast = {name: value.to(model.dtype) for name, value in theta.items()}
        total = surviving(lambda theta: guarded(partial(log_prior, theta)), cast).double()
        for name, block, free in self._pieces(positions):
            if block.transform is not None:
                total = total + _summed(block.transform.log_abs_det_jacobian(free, theta[name]))
        return total

    def closed_prior_gradient(self, positions: Tensor) -> tuple[Tensor, Tensor] | None:
        """`log_prior` and its gradient. None unless both have a closed form."""
        closed, abilities = self._closed_priors, abilities_of(self.model)
        is_declared = not (self.scaling.correlated if self.scaling else abilities.defined.log_prior)
        if len(closed.covers) < len(self.blocks) or not is_declared:
            return None
        heartbeat.beat()
        if self.scaling is None:
            return closed.log_prob_and_gradient(positions)
        standard, log_jacobian, pull_back = self.scaling.standardised(positions)
        total, slopes = closed.log_prob_and_gradient(standard)
        return total + log_jacobian, pull_back(slopes)

    @cached_property
    def scaling(self) -> Scaling | None:
        """Of a model that declares its scales."""
        if (scaled := abilities_of(self.model).scaled_prior) is None:
            return None
        with torch.inference_mode(False):
            numbers = torch.arange(self.dimension, device=self.model.device)
            own = {name: free[0] for name, _, free in self._pieces(numbers[None])}
            return Scaling.of(scaled.shrinkages, own)

    @cached_property
    def _closed_priors(self) -> ClosedPriors:
        columns = {name: block.columns for name, block in self.blocks.items()}
        with torch.inference_mode(False):  # autograd refuses a tensor that was made in it
            return ClosedPriors.of(self.model.priors, columns, self.model.device)

    def _all_declared(self, positions: Tensor) -> Tensor:
        closed = self._closed_priors
        pieces = (piece for piece in self._pieces(positions) if piece[0] not in closed.covers)
        start = closed.log_prob_and_gradient(positions)[0]
        return reduce(torch.add, (self._declared(*piece) for piece in pieces), start)

    def _declared(self, name: str, block: Block, free: Tensor) -> Tensor:
        prior = self.model.priors[name]
        if type(law := prior_tools.entrywise(prior)) is Dirichlet:
            return _summed(tails.dirichlet_density(law, free))
        if block.transform is None:
            return _summed(prior.log_prob(free))
        value = block.transform(free)
        total = surviving(lambda theta: _summed(prior.log_prob(theta[name])), {name: value})
        return total + _summed(block.transform.log_abs_det_jacobian(free, value))

    @property
    def ends(self) -> dict[str, tuple[float, float]]:
        """Of each parameter's support."""
        return {name: ends_of(block.support) for name, block in self.blocks.items()}

    def landmarks(self, count: int) -> Tensor:
        """Fixed, unremarkable positions at which to try a model out."""
        steps = torch.arange(count * self.dimension, dtype=torch.float64, device=self.model.device)
        return (steps + 1).sin().reshape(count, -1) / 2

    def _pieces(self, positions: Tensor) -> list[tuple[str, Block, Tensor]]:
        return [
            (name, block, positions[:, block.columns].reshape(len(positions), *block.free_shape))
            for name, block in self.blocks.items()
        ]

    @staticmethod
    def _joined(pieces: Iterable[Tensor]) -> Tensor:
        return torch.cat([piece.reshape(len(piece), -1) for piece in pieces], 1)

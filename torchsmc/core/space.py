"""The map between a model's parameters and one unconstrained vector.

Checkpoints hold unconstrained positions, so these maps are part of the file format.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.distributions import Transform, biject_to, constraints

from torchsmc.core.model import Model, Theta
from torchsmc.core.overrides import built_in, is_custom, overrides
from torchsmc.core.priors import support_of
from torchsmc.runtime.rng import TINY


class _LogRatio(Transform):
    """R^(k-1) to the simplex. Unlike stick-breaking, it keeps entries of 1e-300 exact."""

    domain, codomain, bijective = constraints.real_vector, constraints.simplex, True

    def _call(self, x: Tensor) -> Tensor:
        return self._logs(x).exp().clamp_min(TINY)

    def _inverse(self, y: Tensor) -> Tensor:
        log = y.clamp_min(TINY).log()
        return log[..., :-1] - log[..., -1:]

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        return self._logs(x).sum(-1)

    @staticmethod
    def _logs(x: Tensor) -> Tensor:
        # On a short last axis, torch's softmax is many times slower than on the first.
        padded = torch.nn.functional.pad(x, (0, 1)).movedim(-1, 0)
        return padded.log_softmax(0).movedim(0, -1).contiguous()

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


def _transform_to(name: str, support: constraints.Constraint) -> Transform | None:
    if support is constraints.real:
        return None
    if support is constraints.simplex:
        return _LogRatio()
    if support is constraints.positive_definite:
        return _LogCholesky()
    try:
        return biject_to(support)
    except NotImplementedError:
        raise ValueError(f"the support of {name!r}, {support}, has no bijection") from None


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
            self.blocks[name] = Block(shape, support, transform, free_shape, columns)
            self.dimension = columns.stop

    def constrain(self, positions: Tensor) -> Theta:
        """`[particles, dimension]` to named parameters."""
        return {
            name: free if block.transform is None else block.transform(free)
            for name, block, free in self._pieces(positions)
        }

    def unconstrain(self, theta: Theta) -> Tensor:
        pieces = []
        for name, block in self.blocks.items():
            value = theta[name].double()
            if block.transform is not None:
                # A draw that rounded onto the edge of its support would map to infinity.
                value = block.transform.inv(value).nan_to_num(math.nan, 700.0, -700.0)
            pieces.append(value.reshape(len(value), -1))
        return torch.cat(pieces, 1)

    def log_prior(self, positions: Tensor, declared: bool = False) -> Tensor:
        """The prior's log density over positions.

        `declared` asks for the one that an inherited `sample_prior` draws from.
        """
        model, theta = self.model, self.constrain(positions)
        if declared and is_custom(model, "log_prior"):
            total = built_in(model, "log_prior")(model, theta)
        elif declared or not overrides(model, "log_prior"):
            total = Model.log_prior(model, theta)
        else:
            total = model.log_prior({k: v.to(model.dtype) for k, v in theta.items()})
            if total.shape != (len(positions),):
                raise ValueError(
                    f"{type(self.model).__name__}.log_prior must return shape [particles] = "
                    f"[{len(positions)}], got {list(total.shape)}"
                )
        total = total.double()
        for name, block, free in self._pieces(positions):
            if block.transform is not None:
                log_det = block.transform.log_abs_det_jacobian(free, theta[name])
                total = total + log_det.reshape(len(free), -1).sum(1)
        return total

    def landmarks(self, count: int) -> Tensor:
        """Fixed, unremarkable positions at which to try a model out."""
        steps = torch.arange(count * self.dimension, dtype=torch.float64, device=self.model.device)
        return (steps + 1).sin().reshape(count, -1) / 2

    def _pieces(self, positions: Tensor) -> list[tuple[str, Block, Tensor]]:
        return [
            (name, block, positions[:, block.columns].reshape(len(positions), *block.free_shape))
            for name, block in self.blocks.items()
        ]

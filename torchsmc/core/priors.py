"""Operations on `torch.distributions` objects that torch leaves out."""

import copy
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.distributions import (
    ComposeTransform,
    Dirichlet,
    Distribution,
    Gamma,
    Independent,
    LKJCholesky,
    MixtureSameFamily,
    MultivariateNormal,
    Normal,
    Transform,
    TransformedDistribution,
    VonMises,
    constraints,
)

from torchsmc.runtime import private, rng


def map_tensors(function: Callable[[Tensor], Tensor], prior: Distribution) -> Distribution:
    """A copy of a distribution with `function` applied to its tensors, and validation off."""
    copies: dict[int, object] = {}

    def visit(value: Any) -> Any:
        if isinstance(value, Tensor):
            return function(value)
        if type(value) in (list, tuple):
            return type(value)(visit(item) for item in value)
        if not isinstance(value, Distribution | Transform | constraints.Constraint):
            return value
        if id(value) not in copies:
            clone = (
                private.copy_transform(value) if isinstance(value, Transform) else copy.copy(value)
            )
            copies[id(value)] = clone
            for name, item in list(vars(clone).items()):
                vars(clone)[name] = visit(item)
            if isinstance(clone, Distribution):
                private.stop_validating(clone)
        return copies[id(value)]

    return visit(prior)


def tensors_of(prior: Distribution) -> list[Tensor]:
    found: list[Tensor] = []

    def note(tensor: Tensor) -> Tensor:
        found.append(tensor)
        return tensor

    map_tensors(note, prior)
    return found


def entrywise(prior: Distribution) -> Distribution:
    return entrywise(prior.base_dist) if isinstance(prior, Independent) else prior


def is_normal(prior: Distribution) -> bool:
    return type(entrywise(prior)) in (Normal, MultivariateNormal)


def log_shares(log_ratios: Tensor) -> Tensor:
    """The logs of a simplex, from the logs of its entries over the last one."""
    # On a short last axis, torch's softmax is many times slower than on the first.
    padded = torch.nn.functional.pad(log_ratios, (0, 1)).movedim(-1, 0)
    return padded.log_softmax(0).movedim(0, -1).contiguous()


def middle_of_turn(prior: Distribution) -> Tensor | None:
    """For an angle, whose density repeats for ever: the middle of the one turn that it keeps to."""
    law = entrywise(prior)
    if isinstance(law, MixtureSameFamily):
        middles = middle_of_turn(law.component_distribution)
        return None if middles is None else middles.new_zeros(())
    return law.loc if isinstance(law, VonMises) else None


def support_of(prior: Distribution) -> constraints.Constraint:
    """The support of one entry, or of one simplex or matrix."""
    prior = entrywise(prior)
    support = prior.support
    assert support is not None
    while isinstance(support, constraints.independent | constraints.MixtureSameFamilyConstraint):
        support = support.base_constraint
    if type(prior) is not TransformedDistribution or any(
        t.domain.event_dim for t in prior.transforms
    ):
        return support
    # torch reports the last transform's range, so 2 + Exponential would cover the whole line.
    base = support_of(prior.base_dist)
    if base.event_dim:
        return support
    shape = prior.batch_shape + prior.event_shape
    like = next(iter(tensors_of(prior)), torch.empty(0, device="cpu")).new_zeros(shape).double()
    ends = [
        like + getattr(base, "lower_bound", -math.inf),
        like + getattr(base, "upper_bound", math.inf),
    ]
    transform = ComposeTransform(prior.transforms)
    low, high = torch.stack([transform(end) for end in ends]).aminmax(dim=0)
    if low.isfinite().all():
        if high.isfinite().all():
            return constraints.interval(low, high)
        if high.isposinf().all():
            return constraints.greater_than(low) if low.any() else constraints.positive
    return (
        constraints.less_than(high) if high.isfinite().all() and low.isneginf().all() else support
    )


def sample(prior: Distribution, count: int) -> Tensor:
    """Draws from the global RNG: torch's own, except where those underflow or are wrong."""
    if type(prior) not in (Dirichlet, Gamma, LKJCholesky):
        return prior.sample(torch.Size([count]))
    assert isinstance(prior, Dirichlet | Gamma | LKJCholesky)
    concentration = prior.concentration.expand(count, *prior.concentration.shape)
    device = concentration.device
    generator = rng.from_global(device)
    if isinstance(prior, Dirichlet):
        return rng.dirichlet(concentration, generator)
    if isinstance(prior, Gamma):
        return (rng.log_gamma(concentration, generator).exp() / prior.rate).clamp_min(rng.TINY)
    # Bartlett's factor of a Wishart, with unit rows. torch's draws miss the density above 2 × 2.
    rows = torch.arange(prior.dim, device=device)
    shapes = concentration[..., None] + (prior.dim - 1 - rows) / 2
    diagonal = ((rng.log_gamma(shapes, generator) + math.log(2)) / 2).exp().clamp_min(1e-100)
    factor = rng.normal((*shapes.shape, prior.dim), generator).tril(-1) + diagonal.diag_embed()
    return factor / factor.norm(dim=-1, keepdim=True)

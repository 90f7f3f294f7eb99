"""Giving the components of a mixture the same labels in every draw."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeGuard

import torch
from torch import Tensor

from torchsmc.core import evaluation
from torchsmc.core.abilities import abilities_of, note_finding
from torchsmc.core.model import Model, Theta, count_particles
from torchsmc.data.batch import Batch, take
from torchsmc.kernels.assignment import assign
from torchsmc.runtime import rng

# Alignment ends when no label changes. This is for cycles, and for many components that are
# alike, such as empty ones. Not sensitive.
MAX_ROUNDS = 30
# More groups steady the estimate of alignment's noise, and make each noisier. A judgement.
_NUM_GROUPS = 8
# More draws notice a smaller region where a prior is not symmetric. A judgement.
_NUM_TRIAL_DRAWS = 256
# A variance this small beside the mean square is rounding.
_CANCELLED = 1e-13
# Sorting that multiplies a variance by more than this has mixed up components. A judgement.
_MIXED_UP = 4.0


class Exchangeable:
    """Mixin for a model whose prior and likelihood ignore the order of its components."""

    #: The parameters that have components on axis 1, after the particles.
    component_parameters: tuple[str, ...]

    def signature(self, theta: Theta) -> Tensor:
        """`[particles, components, features]`: near in Euclidean distance if alike."""
        raise NotImplementedError

    def label_free(self, draws: Theta) -> Theta:
        """Quantities that ignore the labels, and whose mixing stands for a chain's."""
        raise NotImplementedError

    def _reordered(self, theta: Theta, order: Tensor) -> Theta:
        names = self.component_parameters
        return {name: reorder(v, order) if name in names else v for name, v in theta.items()}

    def _best_order(self, signature: Tensor, reference: Tensor) -> Tensor:
        return best_order(signature, reference)

    def _first_reference(self, signature: Tensor, weights: Tensor) -> Tensor:
        return signature[weights.argmax()]


class Relabellings(Exchangeable):
    """The components of a user's model, which has said nothing of them.

    Args:
        axes: For each parameter that has components, its axes that do, after the particles'. With
            none, it is the chance of the first of two.
    """

    def __init__(self, axes: Mapping[str, Sequence[int]]) -> None:
        self.axes = {name: list(own) for name, own in axes.items()}
        self.component_parameters = tuple(axes)

    def signature(self, theta: Theta) -> Tensor:
        """Values and their squares, so that a reference knows each one's spread."""
        parts = [_by_component(theta[name].double(), own) for name, own in self.axes.items()]
        values = torch.cat(parts, 2)
        return torch.cat([values, values.square()], 2)

    def _reordered(self, theta: Theta, order: Tensor) -> Theta:
        return theta | {name: _along(theta[name], own, order) for name, own in self.axes.items()}

    def _best_order(self, signature: Tensor, reference: Tensor) -> Tensor:
        """The likeliest under independent Gaussians, since nothing is known of the units."""
        values, (means, squares) = signature.chunk(2, 2)[0], reference.chunk(2, 1)
        variances = (squares - means.square()).maximum(_CANCELLED * squares).clamp_min(rng.TINY)
        return _cheapest(((values[:, :, None] - means).square() / variances).sum(3))

    def _first_reference(self, signature: Tensor, weights: Tensor) -> Tensor:
        # Such draws come from a run that kept to one labelling.
        return torch.tensordot(weights, signature, 1)


class Ordered:
    """Mixin for a model that is fitted in any labelling, and reported in the order of a parameter.

    A prior that kept to that order would cut the posterior in two wherever components tie.
    """

    def _ordering(self) -> tuple[str, Relabellings] | None:
        """That parameter, and the components."""
        raise NotImplementedError


class Labelling(NamedTuple):
    """One of the K! regions that relabelling maps onto each other."""

    components: Exchangeable
    #: The signature to which each of its points is nearest as it stands.
    reference: Tensor

    @property
    def log_count(self) -> float:
        return math.lgamma(len(self.reference) + 1)

    def relabel(self, theta: Theta) -> Theta:
        return self.components._reordered(theta, self._order(theta))

    def contains(self, theta: Theta) -> Tensor:
        order = self._order(theta)
        return (order == torch.arange(order.shape[1], device=order.device)).all(1)

    def scatter(self, theta: Theta, generator: torch.Generator) -> Theta:
        """Each particle in a labelling of its own, at random."""
        orders = rng.uniform((count_particles(theta), len(self.reference)), generator).argsort(1)
        return self.components._reordered(theta, orders)

    def _order(self, theta: Theta) -> Tensor:
        return self.components._best_order(self.components.signature(theta), self.reference)


def found_axes(labelling: Labelling | None) -> dict[str, list[int]] | None:
    """As plain data. None unless the components were found in a user's model."""
    components = labelling.components if labelling else None
    return components.axes if isinstance(components, Relabellings) else None


def is_exchangeable(model: Model) -> TypeGuard[Exchangeable]:
    return isinstance(model, Exchangeable) and "labels" not in abilities_of(model).departures


def components_of(model: Model, axes: Mapping[str, Sequence[int]] | None) -> Exchangeable | None:
    """Those that a fit found on these `axes`, or else any of the model's own."""
    return Relabellings(axes) if axes else model if is_exchangeable(model) else None


def try_symmetry(model: Model, batch: Batch | None = None) -> None:
    """Note if a user's prior, or their likelihood on these rows, tells the components apart."""
    if not isinstance(model, Exchangeable) or not abilities_of(model).has_users_densities:
        return
    with rng.borrowed_global_rng(rng.make_generator(0, model.device)):
        theta = model.sample_prior(_NUM_TRIAL_DRAWS)

    def densities(theta: Theta) -> Tensor:
        parts = [model.log_prior({name: value.to(model.dtype) for name, value in theta.items()})]
        if batch is not None and abilities_of(model).has_users_likelihood:
            parts.append(evaluation.log_likelihood(model, take(theta, slice(4)), batch))
        return torch.cat(parts)

    count = theta[next(name for name in model.component_parameters if name in theta)].shape[1]
    before = densities(theta)
    for order in generating_orders(count, model.device):
        after = densities(permuted(model, theta, order))
        if before.isneginf().any() or not torch.allclose(before, after, 1e-6, 1e-4, True):
            note_finding(model, "labels")


def generating_orders(count: int, device: torch.device) -> Tensor:
    """A cycle and a swap, of which all other orders are products."""
    same = torch.arange(count, device=device)
    return torch.stack([same.roll(1), torch.cat([same[:2].flip(0), same[2:]])])


def permuted(components: Exchangeable, theta: Theta, order: Tensor) -> Theta:
    """`order` is one for all particles, or one for each."""
    return components._reordered(theta, order.expand(count_particles(theta), -1))


def monitored(model: Model, draws: Theta) -> Theta:
    return model.label_free(draws) if is_exchangeable(model) else draws


def best_order(signature: Tensor, reference: Tensor) -> Tensor:
    """For each particle, the order of components that is nearest to `reference`."""
    # Squared lengths add the same to every order, so inner products decide.
    return _cheapest(-((signature - reference.mean(0)) @ (reference - reference.mean(0)).T))


def _cheapest(costs: Tensor) -> Tensor:
    finite = costs.detach().double().nan_to_num(0.0, 0.0, 0.0).clamp(-1e150, 1e150)
    return torch.from_numpy(assign(finite.contiguous().cpu().numpy())).to(costs.device)


def reorder(values: Tensor, order: Tensor) -> Tensor:
    return values[torch.arange(len(order), device=order.device)[:, None], order]


def align(
    model: Exchangeable, theta: Theta, weights: Tensor, max_rounds: int = MAX_ROUNDS
) -> tuple[Theta, Tensor]:
    """Relabel the draws to agree, and return the reference that each now matches best."""
    signature = model.signature(theta)
    reference = model._first_reference(signature, weights)
    order = model._best_order(signature, reference)
    for _ in range(max_rounds):
        reference = torch.tensordot(weights.to(signature.dtype), reorder(signature, order), 1)
        before, order = order, model._best_order(signature, reference)
        if torch.equal(before, order):
            break
    return model._reordered(theta, order), reference


def ordering_of(model: Model) -> tuple[str, Relabellings] | None:
    return model._ordering() if isinstance(model, Ordered) else None


def in_order(model: Model, draws: Theta, weights: Tensor, are_aligned: bool) -> Theta:
    """Each draw sorted, or only the means if that would mix up components which are distinct."""
    if not (ordering := ordering_of(model)):
        return draws
    name, components = ordering
    each = permuted(components, draws, draws[name].argsort(1))
    if not are_aligned:
        return each

    def variances(theta: Theta) -> Tensor:
        values = torch.cat([own.flatten(1) for own in theta.values() if own.ndim > 1], 1)
        return weights @ (values - weights @ values).square()

    whole = permuted(components, draws, (weights @ draws[name]).argsort())
    return whole if (variances(each) > _MIXED_UP * variances(whole)).any() else each


def alignment_variance(model: Exchangeable, aligned: Theta, weights: Tensor) -> Theta:
    """What the alignment's own noise adds to the variance of each mean.

    Where components overlap, the reference depends on the draws. So groups of draws are each
    aligned alone, to see how far that moves their means. Distinct components give zero.
    """
    groups = (weights > 0).nonzero()[:, 0].tensor_split(_NUM_GROUPS)
    names = [name for name in model.component_parameters if name in aligned]
    total: Theta = {name: torch.zeros_like(aligned[name][0], dtype=torch.float64) for name in names}
    for group in filter(len, groups):
        theta, shares = take(aligned, group), weights[group] / weights[group].sum()
        alone, reference = align(model, theta, shares)
        together = torch.tensordot(shares.to(reference.dtype), model.signature(theta), 1)
        alone = permuted(model, alone, model._best_order(reference[None], together)[0])
        for name in names:
            gap = torch.tensordot(shares, (alone[name] - theta[name]).double(), 1)
            total[name] += (gap / _NUM_GROUPS).square()
    return total


def _along(values: Tensor, axes: Sequence[int], order: Tensor) -> Tensor:
    if not axes:
        return values.where(order[:, 0].view(-1, *[1] * (values.ndim - 1)) == 0, 1 - values)
    for axis in axes:
        values = reorder(values.movedim(axis, 1), order).movedim(1, axis)
    return values


def _by_component(values: Tensor, axes: Sequence[int]) -> Tensor:
    """`[particles, components, features]`, in which no other component's label shows."""
    if not axes:
        values = torch.stack([values, 1 - values], 1)
    elif len(axes) == 1:
        values = values.movedim(axes[0], 1)
    else:
        pairs = values.movedim(tuple(axes), (1, 2))
        values = torch.stack([pairs.diagonal(0, 1, 2).movedim(-1, 1), pairs.sum(1)], 2)
    return values.reshape(*values.shape[:2], math.prod(values.shape[2:]))

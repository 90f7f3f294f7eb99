"""Giving the components of a mixture the same labels in every draw."""

from typing import TypeGuard

import torch
from torch import Tensor

from torchsmc.core import evaluation
from torchsmc.core.abilities import abilities_of, note_finding
from torchsmc.core.model import Model, Theta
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


def is_exchangeable(model: Model) -> TypeGuard[Exchangeable]:
    return isinstance(model, Exchangeable) and "labels" not in abilities_of(model).departures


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
    same, before = torch.arange(count, device=model.device), densities(theta)
    # A cycle and a swap generate all other orders.
    for order in (same.roll(1), torch.cat([same[:2].flip(0), same[2:]])):
        after = densities(_reordered(model, theta, order.expand(_NUM_TRIAL_DRAWS, -1)))
        if before.isneginf().any() or not torch.allclose(before, after, 1e-6, 1e-4, True):
            note_finding(model, "labels")


def monitored(model: Model, draws: Theta) -> Theta:
    return model.label_free(draws) if is_exchangeable(model) else draws


def best_order(signature: Tensor, reference: Tensor) -> Tensor:
    """For each particle, the order of components that is nearest to `reference`."""
    # Squared lengths add the same to every order, so inner products decide.
    costs = -((signature - reference.mean(0)) @ (reference - reference.mean(0)).T)
    costs = costs.detach().double().nan_to_num(0.0, 0.0, 0.0).clamp(-1e150, 1e150)
    return torch.from_numpy(assign(costs.contiguous().cpu().numpy())).to(signature.device)


def reorder(values: Tensor, order: Tensor) -> Tensor:
    return values[torch.arange(len(order), device=order.device)[:, None], order]


def align(
    model: Exchangeable, theta: Theta, weights: Tensor, max_rounds: int = MAX_ROUNDS
) -> tuple[Theta, Tensor]:
    """Relabel the draws to agree, and return the reference that each now matches best."""
    signature = model.signature(theta)
    reference = signature[weights.argmax()]
    order = best_order(signature, reference)
    for _ in range(max_rounds):
        reference = torch.tensordot(weights.to(signature.dtype), reorder(signature, order), 1)
        before, order = order, best_order(signature, reference)
        if torch.equal(before, order):
            break
    return _reordered(model, theta, order), reference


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
        order = best_order(reference[None], together)[0]
        for name in names:
            gap = torch.tensordot(shares, (alone[name][:, order] - theta[name]).double(), 1)
            total[name] += (gap / _NUM_GROUPS).square()
    return total


def relabel(model: Exchangeable, theta: Theta, reference: Tensor) -> Theta:
    return _reordered(model, theta, best_order(model.signature(theta), reference))


def is_aligned(model: Exchangeable, theta: Theta, reference: Tensor) -> Tensor:
    order = best_order(model.signature(theta), reference)
    return (order == torch.arange(order.shape[1], device=order.device)).all(1)


def _reordered(model: Exchangeable, theta: Theta, order: Tensor) -> Theta:
    names = model.component_parameters
    return {name: reorder(v, order) if name in names else v for name, v in theta.items()}

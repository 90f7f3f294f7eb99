"""Giving the components of a mixture the same labels in every draw."""

import torch
from torch import Tensor

from torchsmc.core.model import Theta
from torchsmc.kernels.assignment import assign

# Alignment ends when no label changes, so this only guards against a cycle. Not sensitive.
_MAX_ROUNDS = 30
# More groups steady the estimate of alignment's noise, and make each noisier. A judgement.
_NUM_GROUPS = 8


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


def monitored(model: object, draws: Theta) -> Theta:
    return model.label_free(draws) if isinstance(model, Exchangeable) else draws


def best_order(signature: Tensor, reference: Tensor) -> Tensor:
    """For each particle, the order of components that is nearest to `reference`."""
    # Squared lengths add the same to every order, so inner products decide.
    costs = -((signature - reference.mean(0)) @ (reference - reference.mean(0)).T)
    costs = costs.detach().double().nan_to_num(0.0, 0.0, 0.0).clamp(-1e150, 1e150)
    return torch.from_numpy(assign(costs.contiguous().cpu().numpy())).to(signature.device)


def reorder(values: Tensor, order: Tensor) -> Tensor:
    return values[torch.arange(len(order), device=order.device)[:, None], order]


def align(model: Exchangeable, theta: Theta, weights: Tensor) -> tuple[Theta, Tensor]:
    """Relabel the draws to agree, and return the reference that each now matches best."""
    signature = model.signature(theta)
    reference = signature[weights.argmax()]
    order = best_order(signature, reference)
    for _ in range(_MAX_ROUNDS):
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
        theta, shares = (
            {k: v[group] for k, v in aligned.items()},
            weights[group] / weights[group].sum(),
        )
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

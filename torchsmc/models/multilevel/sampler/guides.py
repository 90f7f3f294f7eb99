"""The Gaussian guides of the transports, from the chains' present state."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchsmc.models.multilevel.sampler.crossing import Crossing, solve_levels
from torchsmc.models.multilevel.sampler.nesting import Nesting
from torchsmc.models.multilevel.sampler.transport import Link, Transport


def make_transports(
    crossing: Crossing,
    nestings: Sequence[Nesting],
    scale: float,
    precisions: Sequence[Tensor],
    effects: Sequence[Tensor],
    gradients: Sequence[Tensor],
) -> list[Transport]:
    """A grouping's guide has those nested in it integrated out, by block elimination.

    Args:
        scale, precisions: Typical values of the family's precision, and of each Σ⁻¹.
        effects, gradients: Their means over the chains, each `[levels, size, 1]`.
    """
    curvatures, slopes = [scale * own for own in crossing.own], list(gradients)
    links: list[dict[int, Link]] = [{} for _ in effects]
    for nesting in nestings:
        outer, inner = nesting.outer, nesting.inner
        has_parent = nesting.parents < len(effects[outer])
        coupling = crossing.between(inner, outer) * (scale * has_parent[:, None, None])
        links[inner][outer] = Link(outer, (nesting.parents * has_parent).int(), coupling)

    transports = {}
    for g in reversed(crossing.likelihood.fewest_first):
        linear = curvatures[g] @ effects[g] + slopes[g]
        for outer, parents, coupling in links[g].values():
            linear = linear + coupling @ effects[outer][parents]
            follows = solve_levels(curvatures[g] + precisions[g], coupling).mT
            pull = slopes[g] - precisions[g] @ effects[g]
            curvatures[outer] = _less(curvatures[outer], parents, follows @ coupling)
            slopes[outer] = _less(slopes[outer], parents, follows @ pull)
            for further in links[outer].keys() & links[g].keys():
                link, change = links[outer][further], follows @ links[g][further].coupling
                links[outer][further] = link._replace(
                    coupling=_less(link.coupling, parents, change)
                )
        flat = [link._replace(coupling=link.coupling.flatten(1)) for link in links[g].values()]
        transports[g] = Transport(curvatures[g].flatten(1), linear[..., 0], flat)
    return [transports[g] for g in sorted(transports)]


def _less(total: Tensor, parents: Tensor, parts: Tensor) -> Tensor:
    return torch.index_put(total, (parents.long(),), -parts, accumulate=True)

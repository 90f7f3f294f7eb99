"""The Gaussian guides of the transports, from the chains' present state."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchsmc.multilevel.crossing import Crossing, solve_levels
from torchsmc.multilevel.nesting import Nesting
from torchsmc.multilevel.transport import LevelTransport, NestLink

# Links are made to a grouping if its sd would mix this many times slower without. Not sensitive.
_WORTH_A_LINK = 1.5
# A guide costs the cube of a level's effects. With more independent ones than this, it takes each
# by itself, which slows the sd of any that the others can stand in for. A judgement.
_MOST_JOINT = 50


def make_transports(
    crossing: Crossing,
    nestings: Sequence[Nesting],
    scale: float,
    precisions: Sequence[Tensor],
    effects: Sequence[Tensor],
    gradients: Sequence[Tensor],
) -> list[LevelTransport]:
    """Only a grouping that those nested in it can stand in for is linked to them.

    Any other's effects may be far larger than theirs. As it trades with the intercept, a link
    would then take their guides far off, and hold their sd still.

    Args:
        scale, precisions: Typical values of the family's precision, and of each Σ⁻¹.
        effects, gradients: Their means over the chains, each `[levels, size, 1]`.
    """
    groupings = enumerate(crossing.likelihood.groupings)
    apart = {g for g, each in groupings if each.size > _MOST_JOINT and not each.is_correlated}
    nestings = [nesting for nesting in nestings if not apart & {nesting.outer, nesting.inner}]
    given = scale, precisions, effects, gradients
    linked, pairs = _eliminate(crossing, nestings, *given), {(n.outer, n.inner) for n in nestings}
    plain = set()
    for g in {nesting.outer for nesting in nestings}:
        alone, shared = scale * crossing.own[g], linked[g].information.view_as(crossing.own[g])
        if (_grip(alone, precisions[g]) < _WORTH_A_LINK * _grip(shared, precisions[g])).all():
            plain.add(g)
    # A link that passed over a plain grouping would make up for the outer one a second time.
    kept = [
        nesting
        for nesting in nestings
        if nesting.outer not in plain
        and not any({(nesting.outer, g), (g, nesting.inner)} <= pairs for g in plain)
    ]
    transports = _eliminate(crossing, kept, *given) if plain else linked
    for g in apart:
        own = scale * crossing.own[g].diagonal(0, 1, 2)
        transports[g] = LevelTransport(own, own * effects[g][..., 0] + gradients[g][..., 0], [])
    return transports


def _grip(curvature: Tensor, precision: Tensor) -> Tensor:
    """How much the levels say of each sd: the mean square of the share that their rows decide."""
    return solve_levels(curvature + precision, curvature).diagonal(0, 1, 2).square().mean(0)


def _eliminate(
    crossing: Crossing,
    nestings: Sequence[Nesting],
    scale: float,
    precisions: Sequence[Tensor],
    effects: Sequence[Tensor],
    gradients: Sequence[Tensor],
) -> list[LevelTransport]:
    """A grouping's guide has those nested in it integrated out, by block elimination."""
    curvatures, slopes = [scale * own for own in crossing.own], list(gradients)
    links: list[dict[int, NestLink]] = [{} for _ in effects]
    for nesting in nestings:
        outer, inner = nesting.outer, nesting.inner
        has_parent = nesting.parents < len(effects[outer])
        coupling = crossing.between(inner, outer) * (scale * has_parent[:, None, None])
        links[inner][outer] = NestLink(outer, (nesting.parents * has_parent).int(), coupling)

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
        transports[g] = LevelTransport(curvatures[g].flatten(1), linear[..., 0], flat)
    return [transports[g] for g in sorted(transports)]


def _less(total: Tensor, parents: Tensor, parts: Tensor) -> Tensor:
    return torch.index_put(total, (parents.long(),), -parts, accumulate=True)

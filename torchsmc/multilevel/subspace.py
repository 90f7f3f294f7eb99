"""The few directions in which updates of one grouping at a time would be slow, moved together.

They are the coefficients, all the effects of small groupings, and for each large grouping the
patterns in which its effects can stand in for those: a constant for the intercept, or a column's
mean within each level. Along such a trade the likelihood is nearly flat.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchsmc.kernels import per_level
from torchsmc.kernels.lockstep import Common, Each, Own, Total
from torchsmc.kernels.matrices import Matrix
from torchsmc.kernels.values import Value
from torchsmc.multilevel.coefficients import CoefficientPrior
from torchsmc.multilevel.crossing import Crossing, solve_levels
from torchsmc.multilevel.likelihood import Gradient, GroupColumns, Likelihood, Unknowns
from torchsmc.numerics.hamiltonian import Point
from torchsmc.runtime.linalg import robust_cholesky

# A pattern is kept if the effects can take up this share of what the rows say in its direction.
# Without it, that direction's autocorrelation would be the share.
_LEAST_SHARE = 0.15
_MAX_PATTERNS = 128
# The small groupings' effects are at most as many as can be factorised in about the time of a
# pass over the rows, between these bounds, and such that a table of them by all levels fits in
# memory. Not sensitive.
_FEWEST_SMALL, _MOST_SMALL, _WORK_IN_A_ROW, _TABLE_CELLS = 32, 256, 30, 2**25


class Subspace(NamedTuple):
    #: For each grouping, `[levels × size, directions]`, with orthonormal columns.
    bases: Sequence[Tensor]
    #: Their inner products for each pair of a level's effects, `[size², directions²]`. Where
    #: those are independent, only for each with itself.
    overlaps: Sequence[Tensor]
    #: The rows' curvature in the coefficients and all the directions, in units of the family's.
    information: Tensor
    #: Of the coefficients.
    prior_precision: Tensor

    def metric(self, scale: Tensor, precisions: Sequence[Tensor]) -> Tensor:
        """Each chain's lower factor, given the family's precision and each Σ⁻¹."""
        total, start = self.information * scale[:, None, None], len(self.prior_precision)
        total[:, :start, :start] += self.prior_precision
        for basis, overlap, precision in zip(self.bases, self.overlaps, precisions, strict=True):
            count = basis.shape[1]
            span, start = slice(start, start + count), start + count
            if len(overlap) < len(precision):
                precision = precision[:: len(overlap) + 1]
            total[:, span, span] += (precision.T @ overlap).view(-1, count, count)
        total.diagonal(0, 1, 2).mul_(1 + 1e-12)  # the rows leave some trades exactly flat
        return torch.linalg.cholesky_ex(total).L


def small_groupings(likelihood: Likelihood) -> list[int]:
    counts = [grouping.num_levels * grouping.size for grouping in likelihood.groupings]
    room = min(max(_FEWEST_SMALL, (_WORK_IN_A_ROW * likelihood.num_rows) ** (1 / 3)), _MOST_SMALL)
    room, small = min(room, _TABLE_CELLS / max(counts)), []
    for g in sorted(range(len(counts)), key=counts.__getitem__):
        if (room := room - counts[g]) >= 0:
            small.append(g)
    return small


def find_subspace(
    crossing: Crossing, scale: float, precisions: Sequence[Tensor], prior_precision: Tensor
) -> Subspace:
    """For typical values of the family's precision and of each Σ⁻¹, which is `[size, size]`."""
    small, groupings = crossing.small, crossing.likelihood.groupings
    priors = [
        torch.kron(_identity(groupings[g].num_levels, prior_precision), precisions[g].contiguous())
        for g in small
    ]
    factor = robust_cholesky(scale * crossing.dense + torch.block_diag(prior_precision, *priors))
    bases = {
        g: _patterns(
            table,
            crossing.own[g],
            precisions[g] / scale,
            factor / scale**0.5,
            crossing.likelihood.num_rows,
        )
        for g, table in crossing.with_dense.items()
    }
    information = crossing.project(bases)
    bases |= {g: _identity(groupings[g].num_levels * groupings[g].size, factor) for g in small}
    ordered = [bases[g].contiguous() for g in range(len(groupings))]
    overlaps = [_overlaps(basis, g) for basis, g in zip(ordered, groupings, strict=True)]
    return Subspace(ordered, overlaps, information, prior_precision)


def _overlaps(basis: Tensor, grouping: GroupColumns) -> Tensor:
    by_level = basis.unflatten(0, (grouping.num_levels, -1))
    if grouping.is_correlated:
        return torch.einsum("lar,lbs->abrs", by_level, by_level).flatten(2).flatten(0, 1)
    return torch.einsum("lar,las->ars", by_level, by_level).flatten(1)


def _patterns(table: Tensor, own: Tensor, prior: Tensor, factor: Tensor, num_rows: int) -> Tensor:
    """`table` is the curvature between a large grouping's effects and the dense directions."""
    num_levels, size = own.shape[:2]
    whitened = torch.linalg.solve_triangular(factor.T, table, upper=True, left=False)
    follows = solve_levels(own + prior, whitened.unflatten(0, (num_levels, size))).flatten(0, 1)
    shares, directions = torch.linalg.eigh((whitened.T @ follows).nan_to_num(0, 0, 0))
    # Patterns should cost no more than a pass over the rows, unless both are cheap.
    most = max(2 * size, min(_MAX_PATTERNS, (4 * num_rows + 2**17) // len(table)))
    kept = directions[:, shares > _LEAST_SHARE][:, -most:]
    candidates = torch.cat([_identity(size, table).repeat(num_levels, 1), follows @ kept], 1)
    candidates = candidates / candidates.norm(dim=0)
    lengths, mixes = torch.linalg.eigh(candidates.T @ candidates)
    is_distinct = lengths > 1e-10
    return candidates @ (mixes[:, is_distinct] / lengths[is_distinct].sqrt())


def _identity(size: int, like: Tensor) -> Tensor:
    return torch.eye(size, dtype=like.dtype, device=like.device)


SubspacePoint = Point[Tensor, tuple[Unknowns, Gradient]]


class SubspaceTarget:
    """The density of a step within the subspace, given the scales."""

    def __init__(
        self,
        likelihood: Likelihood,
        prior: CoefficientPrior,
        subspace: Subspace,
        precisions: Sequence[Tensor],
        values: Unknowns,
    ) -> None:
        self._likelihood, self._prior, self._bases = likelihood, prior, subspace.bases
        self._values, self._sizes = values, [prior.size, *(b.shape[1] for b in subspace.bases)]
        self._precisions = precisions
        origin = values.coefficients.new_zeros(sum(self._sizes), likelihood.num_chains)
        self.start = self._point(origin, values)

    def __call__(self, step: Tensor) -> SubspacePoint:
        start, (linear, *others) = self._values, step.split_with_sizes(self._sizes)
        effects = tuple(
            torch.addmm(old.flatten(0, 1), basis, own).view_as(old)
            for old, basis, own in zip(start.effects, self._bases, others, strict=True)
        )
        return self._point(step, Unknowns(start.coefficients + linear, start.extras, effects))

    def _point(self, step: Tensor, values: Unknowns) -> SubspacePoint:
        found = self._likelihood.own_gradient(values)
        log_prior, slope = self._prior(values.coefficients, values.extras)
        log_density, slopes = found.value + log_prior, [found.coefficients + slope]
        for g, (basis, effects) in enumerate(zip(self._bases, values.effects, strict=True)):
            inputs = Own(effects), Own(found.effects[g]), Common(self._precisions[g])
            _, size, num_chains = effects.shape
            outputs = Each(size), Total(1)
            gradient, prior = per_level.apply(_with_prior, inputs, outputs, num_chains, size)
            log_density = log_density + prior[0]
            slopes.append((gradient.flatten(0, 1).T @ basis).T)  # the faster way round
        total, log_density = self._likelihood.ranks.average([torch.cat(slopes), log_density])
        return Point(step, total, log_density, (values, found))


def _with_prior(effects: Matrix, gradient: Matrix, precision: Matrix) -> tuple[Matrix, Value]:
    """A level's gradient with that of its prior added, and the prior's log density."""
    pull = precision.with_rows(len(effects)) @ effects
    return gradient - pull, effects.dot(pull) * -0.5

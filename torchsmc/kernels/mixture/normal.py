"""Each component's moments of independent Gaussian blocks, under normal-inverse-Wishart priors.

A block's point is v = (1, x - prior mean), or zero if it is missing. The Cholesky factor L of
diag(κ, Ψ) + Σ v vᵀ then holds the whole posterior: L₀₀² is κ_n, and the rows of L⁻¹ v after the
first are x less the posterior mean, whitened by Ψ_n.
"""

import math
from typing import NamedTuple

import numpy as np

from torchsmc.kernels import random
from torchsmc.kernels.mixture import inlined_of_part, of_part


class NormalMoments(NamedTuple):
    #: `[rows, blocks, dim + 1]`.
    points: np.ndarray
    #: `[blocks, dim + 1, dim + 1]`: diag(κ, Ψ).
    prior: np.ndarray
    #: `[blocks, dim + 1]`: the squared diagonal of the prior's factor, which rows only raise.
    floors: np.ndarray
    dof: float
    #: `[slots, blocks, dim + 1, dim + 1]`, lower triangles only: Σ v vᵀ, and L⁻¹.
    sums: np.ndarray
    inverses: np.ndarray
    #: `[slots, blocks, 2]`: the log density's constant, for another row and for one of its own.
    constants: np.ndarray


@inlined_of_part
def _distance(part: NormalMoments, slot: int, block: int, row: int) -> float:
    total = 0.0
    for i in range(1, part.points.shape[2]):
        whitened = 0.0
        for j in range(i + 1):
            whitened += part.inverses[slot, block, i, j] * part.points[row, block, j]
        total += whitened * whitened
    return total


@inlined_of_part
def score(part: NormalMoments, slot: int, row: int, collapsed: bool) -> float:
    """A Student-t after `integrate`, or a Gaussian after `draw`."""
    total = 0.0
    for block in range(len(part.prior)):
        if part.points[row, block, 0]:
            distance = _distance(part, slot, block, row)
            if collapsed:
                count = part.sums[slot, block, 0, 0]
                kappa = part.prior[block, 0, 0] + count
                distance = (part.dof + count + 1) * math.log(1 + distance * kappa / (kappa + 1))
            total += part.constants[slot, block, 0] - distance / 2
    return total


@inlined_of_part
def score_without(part: NormalMoments, slot: int, row: int) -> float:
    """The Student-t of a row in its own component, by the determinant lemma."""
    total = 0.0
    for block in range(len(part.prior)):
        if part.points[row, block, 0]:
            others = part.sums[slot, block, 0, 0] - 1
            kappa = part.prior[block, 0, 0] + others
            left = max(1 - _distance(part, slot, block, row) * (kappa + 1) / kappa, 1e-300)
            total += part.constants[slot, block, 1] + (part.dof + others) * math.log(left) / 2
    return total


@inlined_of_part
def shift(part: NormalMoments, slot: int, row: int, sign: float) -> None:
    for block in range(len(part.prior)):
        for i in range(part.points.shape[2]):
            signed = sign * part.points[row, block, i]
            for j in range(i + 1):
                part.sums[slot, block, i, j] += signed * part.points[row, block, j]


@of_part
def integrate(part: NormalMoments, slot: int) -> None:
    dim = part.points.shape[2] - 1
    for block in range(len(part.prior)):
        factor, log_root = part.inverses[slot, block], 0.0
        for i in range(dim + 1):
            for j in range(i + 1):
                entry = part.prior[block, i, j] + part.sums[slot, block, i, j]
                for k in range(j):
                    entry -= factor[i, k] * factor[j, k]
                if j < i:
                    factor[i, j] = entry / factor[j, j]
                else:
                    factor[i, i] = math.sqrt(max(entry, part.floors[block, i]))
            if i:
                log_root += math.log(factor[i, i])
        for i in range(dim + 1):  # inverted in place, a row at a time
            factor[i, i] = 1 / factor[i, i]
            for j in range(i):
                entry = 0.0
                for k in range(j, i):
                    entry += factor[i, k] * factor[k, j]
                factor[i, j] = -entry * factor[i, i]
        for own in range(2):
            others = max(part.sums[slot, block, 0, 0] - own, 0.0)
            kappa, dof = part.prior[block, 0, 0] + others, part.dof + others + 1
            part.constants[slot, block, own] = (
                math.lgamma(dof / 2) - math.lgamma((dof - dim) / 2) - log_root
                + dim * math.log(kappa / (kappa + 1) / math.pi) / 2
            )  # fmt: skip


@of_part
def draw(part: NormalMoments, slot: int, state: np.ndarray) -> None:
    """Draw a precision by Bartlett's decomposition, and a mean, given the moments."""
    integrate(part, slot)
    dim = part.points.shape[2] - 1
    for block in range(len(part.prior)):
        inverse, count = part.inverses[slot, block], part.sums[slot, block, 0, 0]
        constant = -dim * math.log(2 * math.pi) / 2
        for i in range(dim, 0, -1):
            chi = math.sqrt(2 * random.gamma(state, (part.dof + count - dim + i) / 2))
            for j in range(i + 1):
                inverse[i, j] *= chi
            for k in range(1, i):
                noise = random.normal(state)
                for j in range(k + 1):
                    inverse[i, j] += noise * inverse[k, j]
            inverse[i, 0] += random.normal(state) * inverse[0, 0]
            constant += math.log(inverse[i, i])
        part.constants[slot, block, 0] = constant


@of_part
def log_normaliser(part: NormalMoments, slot: int) -> float:
    """After `integrate`: the rows' log marginal likelihood, plus that of an empty component."""
    total, dim = 0.0, part.points.shape[2] - 1
    for block in range(len(part.prior)):
        inverse, count = part.inverses[slot, block], part.sums[slot, block, 0, 0]
        total += dim * (math.log(inverse[0, 0]) - count * math.log(math.pi) / 2)
        for i in range(dim):
            total += math.lgamma((part.dof + count - i) / 2)
            total += (part.dof + count) * math.log(inverse[i + 1, i + 1])
    return total


@of_part
def set_sum(part: NormalMoments, slot: int, a: int, b: int) -> None:
    sums = part.sums
    for block in range(sums.shape[1]):
        for i in range(sums.shape[2]):
            for j in range(i + 1):
                sums[slot, block, i, j] = sums[a, block, i, j] + sums[b, block, i, j]


@of_part
def record(part: NormalMoments, slot: int, out: np.ndarray, draw: int, rank: int) -> None:
    for block in range(out.shape[2]):
        for i in range(out.shape[3]):
            for j in range(out.shape[4]):
                out[draw, rank, block, i, j] = part.sums[slot, block, max(i, j), min(i, j)]

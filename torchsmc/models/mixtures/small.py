"""Algebra on many small matrices, which lie on axes 0 and 1.

LAPACK takes about a microsecond for each matrix, however small. With the many on the last axes,
a loop over the few columns is vectorised.
"""

import torch
from torch import Tensor


def to_front(matrices: Tensor) -> Tensor:
    return matrices.movedim((-2, -1), (0, 1)).contiguous()


def to_back(matrices: Tensor) -> Tensor:
    return matrices.movedim((0, 1), (-2, -1))


def cholesky(matrices: Tensor, floors: Tensor | None = None) -> Tensor:
    """NaN unless positive definite. `floors[i]` is a known lower bound on pivot i."""
    columns = []
    for index in range(len(matrices)):
        pivot = matrices[:1, 0] if floors is None else matrices[:1, 0].maximum(floors[index])
        below = matrices[1:, 0] / (root := pivot.sqrt())
        columns.append(torch.cat([root.new_zeros(index, *root.shape[1:]), root, below]))
        matrices = matrices[1:, 1:] - below[:, None] * below
    return torch.stack(columns, 1)


def solve_lower(lower: Tensor, right: Tensor) -> Tensor:
    rows = []
    for index in range(len(lower)):
        rows.append(right[0] / lower[index, index])
        right = right[1:] - lower[index + 1 :, index, None] * rows[-1]
    return torch.stack(rows)


def gram(matrices: Tensor) -> Tensor:
    """AᵀA, exactly symmetric."""
    total = matrices[0, :, None] * matrices[0]
    for row in matrices[1:]:
        total = total + row[:, None] * row
    return total

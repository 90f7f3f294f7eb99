"""Products of a design matrix X, dense or sparse, in float64. X is x and then a column of ones."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from torchsmc.data.batch import joined, split, take
from torchsmc.data.sparse import is_sparse
from torchsmc.kernels import design, sparse
from torchsmc.kernels import grams as gram_kernel
from torchsmc.kernels.compiler import compiled_for
from torchsmc.runtime.memory import tile_cells

# Cells of X that the torch twins hold at a time.
_CELLS = 2**22
# Fewer Gram matrices than this leave most lanes idle.
_LEAST_GRAMS = 8
# Float32 products err by 1e-7, which is then under a thousandth of the least curvature.
_LEAST_FLOAT32_EIGENVALUE = 1e-4


def predictors(x: Tensor, beta: Tensor, factor: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """X β, and each entry's variance, or zero, if β's covariance has this lower factor."""
    if not compiled_for(x, beta):
        factor = beta.new_zeros(len(beta), 1) if factor is None else factor
        both = torch.column_stack([beta, factor])
        tiles = _split(x, both.shape[1] if is_sparse(x) else len(both))
        found = (tile.double() @ both[:-1] + both[-1] for tile in tiles)
        parts = [(each[:, 0].clone(), each[:, 1:].square().sum(1)) for each in found]
        return torch.cat([eta for eta, _ in parts]), torch.cat([spread for _, spread in parts])
    if not is_sparse(x):
        return design.predictors(x, beta, factor)
    covariance = np.empty((0, 0)) if factor is None else (factor @ factor.T).numpy()
    eta, variances = sparse.predictors(*_arrays(x), beta.contiguous().numpy(), covariance)
    return torch.from_numpy(eta), torch.from_numpy(variances).clamp_min_(0)


def many_predictors(x: Tensor, betas: Tensor) -> Tensor:
    """`[count, rows]`, for `[count, features]` with no intercept."""
    tiles = [x] if is_sparse(x) else _split(x, 16 * x.shape[1])
    return joined(((tile.double() @ betas.T).T for tile in tiles), x.shape[0], 1)


def has_fast_grams(x: Tensor, count: int) -> bool:
    return count >= _LEAST_GRAMS and compiled_for(x) and not is_sparse(x)


def grams(x: Tensor, weights: Tensor) -> Tensor:
    """X' diag(w) X for each w of `[count, rows]`. Float32 rows stay so unless nearly collinear."""
    head = next(_tiles(x[: 16 * x.shape[1]]))
    head = normalize(head[:, head.any(0)], dim=0)
    is_apart = torch.linalg.eigvalsh(head.T @ head)[0] > _LEAST_FLOAT32_EIGENVALUE
    return gram_kernel.grams(pad(x if is_apart else x.double(), (0, 1), value=1.0), weights)


def moments(x: Tensor, rows: Tensor | None, first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
    """X' first and X' diag(second) X, over these rows of x, or all."""
    if compiled_for(x, first) and not is_sparse(x):
        return design.moments(x, rows, first, second)
    x, size = x if rows is None else take(x, rows), x.shape[1] + 1
    sums, gram = first.new_zeros(size), first.new_zeros(size, size)
    if compiled_for(x, first):
        weights = first.contiguous().numpy(), second.contiguous().numpy()
        sparse.add_moments(*_arrays(x), *weights, sums.numpy(), gram.numpy())
        return sums, gram + gram.T
    if is_sparse(x):
        ends = products(x, None, torch.stack([first, second]))
        _add_pairs(gram, x, second)
        gram[-1], gram[:, -1] = ends[1], ends[1]
        return ends[0], gram
    start = 0
    for tile in _tiles(x):
        span, start = slice(start, start + len(tile)), start + len(tile)
        sums += first[span] @ tile
        gram.addmm_(tile.T * second[span], tile)
    return sums, gram


def products(x: Tensor, rows: Tensor | None, weights: Tensor) -> Tensor:
    """`weights @ X`, for `[any, rows]`, over these rows of x, or all."""
    x = (x if rows is None else take(x, rows)).double()
    return torch.cat([weights @ x, weights.sum(1, keepdim=True)], 1)


def _add_pairs(gram: Tensor, x: Tensor, weights: Tensor) -> None:
    """Adds x' diag(weights) x, from each pair of entries that a sparse row has."""
    starts, columns, values = x.crow_indices().long(), x.col_indices().long(), x.values().double()
    lengths = starts.diff()
    ends = lengths.square().cumsum(0)
    count = int(ends[-1]) if len(ends) else 0
    for start in range(0, count, _CELLS):
        pairs = torch.arange(start, min(start + _CELLS, count), device=x.device)
        rows = torch.searchsorted(ends, pairs, right=True)
        length, first, within = lengths[rows], starts[rows], ends[rows] - 1 - pairs
        left, right = first + within // length, first + within % length
        cells = columns[left] * len(gram) + columns[right]
        gram.view(-1).index_add_(0, cells, values[left] * values[right] * weights[rows])


def _split(x: Tensor, cells_a_row: int) -> Iterator[Tensor]:
    return split(x, max(1, tile_cells(x.device, _CELLS) // cells_a_row))


def _tiles(x: Tensor) -> Iterator[Tensor]:
    for tile in _split(x, x.shape[1]):
        yield pad(tile.to_dense().double(), (0, 1), value=1.0)


def _arrays(x: Tensor) -> list[np.ndarray]:
    parts = x.crow_indices().long(), x.col_indices().long(), x.values().double()
    return [part.contiguous().numpy() for part in parts]

"""A design matrix X, dense or sparse, and its products in float64. Its last column is all ones."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchsmc.data.batch import split, take
from torchsmc.kernels import sparse
from torchsmc.kernels.compiler import compiled_for

# Symmetric and triangular products go by blocks of columns, which skips up to half of the work.
# Narrower blocks skip more, but run slower. Not sensitive.
_BLOCK = 128
# Cells of sparse rows that other devices make dense at a time.
_DENSE_CELLS = 2**22


class Design:
    def __init__(self, x: Tensor) -> None:
        self._x, self._size = x, x.shape[1] + 1

    @staticmethod
    def of(x: Tensor) -> "Design":
        return Design(x) if x.layout == torch.strided else SparseDesign(x)

    def take(self, rows: Tensor) -> "Design":
        return Design.of(take(self._x, rows))

    def times(self, coefficients: Tensor) -> Tensor:
        """X β."""
        return coefficients @ self._transposed

    def weighted_sum(self, weights: Tensor) -> Tensor:
        """X' w."""
        return self._transposed @ weights

    def gram(self, weights: Tensor) -> Tensor:
        """X' diag(w) X."""
        columns, result = self._transposed, weights.new_empty(self._size, self._size)
        for start in range(0, self._size, _BLOCK):
            block = slice(start, start + _BLOCK)
            result[block, start:] = (columns[block] * weights) @ columns[start:].T
            result[block.stop :, block] = result[block, block.stop :].T
        return result

    def variances(self, factor: Tensor, covariance: Tensor) -> Tensor:
        """Of each x·β, where β has this covariance, and this lower factor of it."""
        total = self._transposed.new_zeros(self._x.shape[0])
        for start in range(0, self._size, _BLOCK):
            part = factor[start:, start : start + _BLOCK].T @ self._transposed[start:]
            total += part.square_().sum(0)
        return total

    @cached_property
    def _transposed(self) -> Tensor:
        columns = self._x.new_empty(self._size, len(self._x), dtype=torch.float64)
        columns[:-1], columns[-1] = self._x.T, 1
        return columns


class SparseDesign(Design):
    def times(self, coefficients: Tensor) -> Tensor:
        return self._precise @ coefficients[:-1] + coefficients[-1]

    def weighted_sum(self, weights: Tensor) -> Tensor:
        x = self._precise
        terms = x.values() * weights.repeat_interleave(x.crow_indices().diff())
        sums = x.col_indices().bincount(terms, self._size - 1)
        return torch.cat([sums, weights.sum(0, keepdim=True)])

    def gram(self, weights: Tensor) -> Tensor:
        total = weights.new_zeros(self._size, self._size)
        if compiled_for(weights):
            sparse.add_half_gram(*self._arrays, weights.contiguous().numpy(), total.numpy())
            return total + total.T
        for tile, part in zip(self._tiles(), weights.split(self._tile_rows), strict=False):
            total += tile.gram(part)
        return total

    def variances(self, factor: Tensor, covariance: Tensor) -> Tensor:
        if compiled_for(covariance):
            forms = sparse.quadratic_forms(*self._arrays, covariance.contiguous().numpy())
            return torch.from_numpy(forms).clamp_min(0)
        return torch.cat([tile.variances(factor, covariance) for tile in self._tiles()])

    @cached_property
    def _precise(self) -> Tensor:
        return self._x.double()

    @property
    def _arrays(self) -> list[np.ndarray]:
        x = self._precise
        parts = x.crow_indices().long(), x.col_indices().long(), x.values()
        return [part.contiguous().numpy() for part in parts]

    @property
    def _tile_rows(self) -> int:
        return max(1, _DENSE_CELLS // self._size)

    def _tiles(self) -> Iterator[Design]:
        return (Design(tile.to_dense()) for tile in split(self._x, self._tile_rows))

"""A `Matrix` that is one tensor, for all items and chains. Its code does not grow with its size."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

from torch import Tensor

from torchsmc.kernels import matrix_loops
from torchsmc.kernels.matrices import Matrix
from torchsmc.kernels.values import Value


@dataclass(frozen=True)
class Looped(Matrix):
    """The values that go with it are `[items, 1, 1, chains]`."""

    #: `[items, rows, columns, chains]`. Where all items or all chains share it, that axis is 1.
    tensor: Tensor
    #: It then holds only the diagonal, as a column.
    is_diagonal: bool = False

    def __len__(self) -> int:
        return self.tensor.shape[1]

    def __matmul__(self, other: Self) -> Self:
        if self.is_diagonal:
            return type(self)(self.tensor * other.tensor, other.is_diagonal)
        if other.is_diagonal:
            return type(self)(self.tensor * other.tensor.transpose(1, 2))
        return type(self)(matrix_loops.product(self.tensor, other.tensor))

    def __mul__(self, number: Value | float) -> Self:
        return type(self)(self.tensor * number)

    @property
    def T(self) -> Self:
        return self if self.is_diagonal else type(self)(self.tensor.transpose(1, 2))

    def map(self, function: Callable[..., Value], *others: Self) -> Self:
        return type(self)(function(self.tensor, *(other.tensor for other in others)))

    def entry(self, row: int) -> Value:
        return self.tensor[:, row, None]

    def after(self, count: int) -> Self:
        return type(self)(self.tensor[:, count:])

    def with_rows(self, count: int) -> Self:
        return type(self)(self.tensor[:, :, 0].unflatten(1, (count, -1)))

    def as_lower(self) -> Self:
        return self

    def as_diagonal(self) -> Self:
        return type(self)(self.tensor, is_diagonal=True)

    def plus_diagonal(self, vector: Self | float) -> Self:
        total = self.tensor.clone()
        _diagonal(total).add_(vector.tensor if isinstance(vector, Looped) else vector)
        return type(self)(total)

    def mirrored(self) -> Self:
        lower = self.tensor.new_ones(len(self), len(self)).tril()[..., None]
        return type(self)(self.T.tensor.lerp(self.tensor, lower))  # `where` is far slower

    def diagonal_of_product(self, other: Self) -> Self:
        return type(self)((self.tensor * other.T.tensor).sum(2, True))

    def root(self, upper: bool = False) -> "_LoopedRoot":
        return _LoopedRoot(Looped(matrix_loops.cholesky(self.tensor, upper)), upper)

    def solve(self, vector: Self) -> Self:
        if self.is_diagonal:
            return type(self)(vector.tensor / self.tensor)
        return type(self)(matrix_loops.solve(self.tensor, vector.tensor, upper=False))


@dataclass(frozen=True)
class _LoopedRoot:
    triangle: Looped
    is_upper: bool

    def solve(self, right: Matrix) -> Matrix:
        assert isinstance(right, Looped)
        return Looped(matrix_loops.solve(self.triangle.tensor, right.tensor, self.is_upper))

    def solve_transposed(self, right: Matrix) -> Matrix:
        return _LoopedRoot(self.triangle.T, not self.is_upper).solve(right)

    def transposed_times(self, right: Matrix) -> Matrix:
        assert isinstance(right, Looped)
        return self.triangle.T @ right

    def log_determinant(self) -> Value:
        return _diagonal(self.triangle.tensor).contiguous().log().sum(1, True)


def _diagonal(matrices: Tensor) -> Tensor:
    """A view, as a column."""
    return matrices.diagonal(0, 1, 2).mT[:, :, None]

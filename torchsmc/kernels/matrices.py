"""The matrices of a formula that is applied to each level of a grouping, in each chain.

There are two forms. `unrolled.py` has a value for each entry, which is fastest, but a product's
code grows as the cube of the size. `looped.py` has a tensor for each matrix, and the same code for
any size. `per_level.py` chooses between them.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Protocol, Self

from torchsmc.kernels.values import Value


class Root(Protocol):
    """A triangular R, where RR' is a symmetric matrix."""

    def solve(self, right: "Matrix") -> "Matrix":
        """R⁻¹ right."""

    def solve_transposed(self, right: "Matrix") -> "Matrix":
        """R'⁻¹ right."""

    def transposed_times(self, right: "Matrix") -> "Matrix": ...

    def log_determinant(self) -> Value:
        """Of R."""


class Matrix(ABC):
    """A vector is a matrix with one column. The two forms do not mix."""

    @abstractmethod
    def __len__(self) -> int:
        """Its rows."""

    @abstractmethod
    def __matmul__(self, other: Self) -> Self: ...

    @abstractmethod
    def __mul__(self, number: Value | float) -> Self: ...

    @property
    @abstractmethod
    def T(self) -> Self: ...

    @abstractmethod
    def map(self, function: Callable[..., Value], *others: Self) -> Self:
        """Entry by entry. Not for the results of `as_diagonal` and `as_lower`."""

    @abstractmethod
    def entry(self, row: int) -> Value:
        """Of a vector."""

    @abstractmethod
    def after(self, count: int) -> Self:
        """Without its first rows."""

    @abstractmethod
    def with_rows(self, count: int) -> Self:
        """From a vector that holds it row by row."""

    @abstractmethod
    def as_lower(self) -> Self:
        """Of a square that is zero above its diagonal. Products with it then cost less."""

    @abstractmethod
    def as_diagonal(self) -> Self:
        """From a vector. It is for products, and for `solve`."""

    @abstractmethod
    def plus_diagonal(self, vector: Self | float) -> Self: ...

    @abstractmethod
    def mirrored(self) -> Self:
        """The symmetric matrix that has the same lower triangle."""

    @abstractmethod
    def diagonal_of_product(self, other: Self) -> Self:
        """As a vector."""

    @abstractmethod
    def root(self, upper: bool = False) -> Root:
        """Cholesky's. It is NaN unless the matrix is positive definite."""

    @abstractmethod
    def solve(self, vector: Self) -> Self:
        """With the result of `as_lower` or of `as_diagonal`."""

    def __add__(self, other: Self) -> Self:
        return self.map(lambda a, b: a + b, other)

    def __sub__(self, other: Self) -> Self:
        return self.map(lambda a, b: a - b, other)

    def addcmul(self, direction: Self, time: Value) -> Self:
        return self + direction * time

    def dot(self, other: Self) -> Value:
        return self.T.diagonal_of_product(other).entry(0)

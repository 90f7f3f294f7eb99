"""A `Matrix` with a value for each entry, so that all of a formula fuses into one compiled loop."""

from collections.abc import Callable, Iterable, Sequence
from functools import reduce
from operator import add, mul
from typing import Self

from torchsmc.kernels import small
from torchsmc.kernels.matrices import Matrix
from torchsmc.kernels.values import Value, Values

#: None is a zero, which costs nothing.
_Entries = Sequence[Value | None]


class Unrolled(Matrix):
    def __init__(self, rows: Iterable[Iterable[Value | None]]) -> None:
        self.rows = [list(row) for row in rows]

    @classmethod
    def column(cls, entries: Iterable[Value]) -> Self:
        return cls([entry] for entry in entries)

    @property
    def entries(self) -> Values:
        """Row by row, without the zeros."""
        return [entry for row in self.rows for entry in row if entry is not None]

    def __len__(self) -> int:
        return len(self.rows)

    def __matmul__(self, other: Self) -> Self:
        columns = other.T.rows
        return type(self)([_dot(row, column) for column in columns] for row in self.rows)

    def __mul__(self, number: Value | float) -> Self:
        return self.map(lambda entry: entry * number)

    @property
    def T(self) -> Self:
        return type(self)(zip(*self.rows, strict=True))

    def map(self, function: Callable[..., Value], *others: Self) -> Self:
        alike = zip(self.rows, *(other.rows for other in others), strict=True)
        return type(self)([function(*each) for each in zip(*rows, strict=True)] for rows in alike)

    def entry(self, row: int) -> Value:
        return self.entries[row]

    def after(self, count: int) -> Self:
        return type(self)(self.rows[count:])

    def with_rows(self, count: int) -> Self:
        return type(self)(small.rows(self.entries, count))

    def as_lower(self) -> Self:
        return self._build(lambda i, j: self.rows[i][j] if j <= i else None)

    def as_diagonal(self) -> Self:
        return self._build(lambda i, j: self.rows[i][0] if j == i else None)

    def plus_diagonal(self, vector: Self | float) -> Self:
        rows = [list(row) for row in small.square(self.entries)]
        for i, row in enumerate(rows):
            row[i] = row[i] + (vector.entry(i) if isinstance(vector, Matrix) else vector)
        return type(self)(rows)

    def mirrored(self) -> Self:
        return self._build(lambda i, j: self.rows[max(i, j)][min(i, j)])

    def diagonal_of_product(self, other: Self) -> Self:
        return type(self)([_dot(*pair)] for pair in zip(self.rows, other.T.rows, strict=True))

    def root(self, upper: bool = False) -> "_UnrolledRoot":
        return _UnrolledRoot(self, upper)

    def solve(self, vector: Self) -> Self:
        found: list[Value] = []
        for row, value in zip(self.rows, vector.entries, strict=True):
            known, diagonal = _dot(row[: len(found)], found), row[len(found)]
            assert diagonal is not None
            found.append((value if known is None else value - known) / diagonal)
        return self.column(found)

    def _build(self, entry: Callable[[int, int], Value | None]) -> Self:
        span = range(len(self))
        return type(self)([entry(i, j) for j in span] for i in span)


class _UnrolledRoot:
    """An upper root is a lower one with the indices in reverse."""

    def __init__(self, matrix: Unrolled, upper: bool) -> None:
        self._order = slice(None, None, -1 if upper else 1)
        rows = small.square(matrix.entries)
        self._lower = small.Cholesky([row[self._order] for row in rows[self._order]])

    def solve(self, right: Matrix) -> Matrix:
        return self._by_column(self._lower.solve, right)

    def solve_transposed(self, right: Matrix) -> Matrix:
        return self._by_column(self._lower.solve_transposed, right)

    def transposed_times(self, right: Matrix) -> Matrix:
        return self._by_column(self._lower.transposed_times, right)

    def log_determinant(self) -> Value:
        return -reduce(mul, self._lower.inverse_diagonal).log()

    def _by_column(self, function: Callable[[Values], Values], right: Matrix) -> Matrix:
        assert isinstance(right, Unrolled)
        columns = small.rows(right.T.entries, len(right.T))
        return Unrolled(function(column[self._order])[self._order] for column in columns).T


def _dot(left: _Entries, right: _Entries) -> Value | None:
    terms = [a * b for a, b in zip(left, right, strict=True) if a is not None and b is not None]
    return reduce(add, terms) if terms else None

"""Algebra on small vectors and matrices that are Python lists, of tensors or of lanes alike.

A matrix is a list of rows. The rows of a lower triangle stop at the diagonal.
"""

import math
from collections.abc import Iterable, Sequence
from functools import reduce
from operator import add

from torchsmc.kernels.values import Value, Values

Rows = Sequence[Values]


def dot(left: Iterable[Value], right: Iterable[Value]) -> Value:
    """As far as the shorter one goes."""
    return reduce(add, (a * b for a, b in zip(left, right, strict=False)))


def rows(entries: Values, count: int) -> Rows:
    size = len(entries) // count
    return [entries[i * size : (i + 1) * size] for i in range(count)]


def square(entries: Values) -> Rows:
    return rows(entries, math.isqrt(len(entries)))


def times(matrix: Rows, vector: Values) -> Values:
    return [dot(row, vector) for row in matrix]


def transposed_times(triangle: Rows, vector: Values) -> Values:
    return [dot((row[j] for row in triangle[j:]), vector[j:]) for j in range(len(triangle))]


class Cholesky:
    """R, such that R R' is a symmetric matrix, of which only the lower triangle is read."""

    def __init__(self, matrix: Rows) -> None:
        #: R below its diagonal, and the inverses of that.
        self._below: list[Values] = []
        self.inverse_diagonal: list[Value] = []
        for i, row in enumerate(matrix):
            own = self.solve(row[:i])
            self._below.append(own)
            self.inverse_diagonal.append(1 / _less(row[i], own, own).sqrt())

    def solve(self, vector: Values) -> Values:
        """R⁻¹ v."""
        found: list[Value] = []
        for value, row, inverse in zip(vector, self._below, self.inverse_diagonal, strict=True):
            found.append(_less(value, row, found) * inverse)
        return found

    def solve_transposed(self, vector: Values) -> Values:
        """R'⁻¹ v."""
        found: list[Value] = []
        for j in reversed(range(len(vector))):
            column = [row[j] for row in self._below[j + 1 :]]
            found.insert(0, _less(vector[j], column, found) * self.inverse_diagonal[j])
        return found

    def transposed_times(self, vector: Values) -> Values:
        """R' v."""
        rows = zip(self._below, self.inverse_diagonal, strict=True)
        return transposed_times([[*row, 1 / inverse] for row, inverse in rows], vector)


def _less(value: Value, left: Values, right: Values) -> Value:
    return value - dot(left, right) if left else value

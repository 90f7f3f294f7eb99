"""Algebra on small vectors and matrices that are Python lists, of tensors or of lanes alike.

A matrix is a list of rows. The rows of a lower triangle stop at the diagonal.
"""

import math
from collections.abc import Iterable, Sequence
from functools import reduce
from operator import add
from typing import Any

Vector = Sequence[Any]
Matrix = Sequence[Vector]


def dot(left: Iterable[Any], right: Iterable[Any]) -> Any:
    """As far as the shorter one goes."""
    return reduce(add, (a * b for a, b in zip(left, right, strict=False)))


def rows(entries: Vector, count: int) -> Matrix:
    size = len(entries) // count
    return [entries[i * size : (i + 1) * size] for i in range(count)]


def square(entries: Vector) -> Matrix:
    return rows(entries, math.isqrt(len(entries)))


def lower(entries: Vector) -> Matrix:
    """The lower triangle, from all the entries of a square."""
    return [row[: i + 1] for i, row in enumerate(square(entries))]


def times(matrix: Matrix, vector: Vector) -> Vector:
    return [dot(row, vector) for row in matrix]


def transposed_times(triangle: Matrix, vector: Vector) -> Vector:
    return [dot((row[j] for row in triangle[j:]), vector[j:]) for j in range(len(triangle))]


class Cholesky:
    """R, such that R R' is a symmetric matrix, of which only the lower triangle is read."""

    def __init__(self, matrix: Matrix) -> None:
        #: R below its diagonal, and the inverses of that.
        self._below: list[Vector] = []
        self.inverse_diagonal: list[Any] = []
        for i, row in enumerate(matrix):
            own = self.solve(row[:i])
            self._below.append(own)
            self.inverse_diagonal.append(1 / _less(row[i], own, own).sqrt())

    def solve(self, vector: Vector) -> Vector:
        """R⁻¹ v."""
        found: list[Any] = []
        for value, row, inverse in zip(vector, self._below, self.inverse_diagonal, strict=True):
            found.append(_less(value, row, found) * inverse)
        return found

    def solve_transposed(self, vector: Vector) -> Vector:
        """R'⁻¹ v."""
        found: list[Any] = []
        for j in reversed(range(len(vector))):
            column = [row[j] for row in self._below[j + 1 :]]
            found.insert(0, _less(vector[j], column, found) * self.inverse_diagonal[j])
        return found

    def transposed_times(self, vector: Vector) -> Vector:
        """R' v."""
        rows = zip(self._below, self.inverse_diagonal, strict=True)
        return transposed_times([[*row, 1 / inverse] for row, inverse in rows], vector)


class UpperCholesky:
    """The same with R upper triangular: a `Cholesky` with the indices in reverse."""

    def __init__(self, matrix: Matrix) -> None:
        self._reversed = Cholesky([row[::-1] for row in matrix[::-1]])
        self.inverse_diagonal = self._reversed.inverse_diagonal[::-1]

    def solve(self, vector: Vector) -> Vector:
        return self._reversed.solve(vector[::-1])[::-1]

    def solve_transposed(self, vector: Vector) -> Vector:
        return self._reversed.solve_transposed(vector[::-1])[::-1]

    def transposed_times(self, vector: Vector) -> Vector:
        return self._reversed.transposed_times(vector[::-1])[::-1]


def _less(value: Any, left: Vector, right: Vector) -> Any:
    return value - dot(left, right) if left else value

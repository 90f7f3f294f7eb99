"""Linear predictors of rows, and the code that computes them for a tile with particles in lanes."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import groupby
from operator import attrgetter
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsmc.kernels.emitter import Array, Emitter, Index, has_wide_registers
from torchsmc.kernels.lanes import Lanes

#: Rows in the scratch array, which stays in the first cache. Float32 sums run over no more.
TILE = 48


class Columns(NamedTuple):
    """All that a form needs of some rows. Numbers are in the working precision."""

    #: Each `[rows]`.
    numbers: tuple[Tensor, ...]
    #: Each `[rows, width]`, dense or CSR.
    matrices: tuple[Tensor, ...]
    #: Each `[rows]` of int64, checked to lie between 0 and the `count` of any pick by them.
    levels: tuple[Tensor, ...]


class Shared(NamedTuple):
    """One coefficient, the same for every row."""

    start: int


class Product(NamedTuple):
    """A row of a matrix, times the `width` coefficients from `start` on."""

    start: int
    width: int
    matrix: int


class Pick(NamedTuple):
    """The coefficient at `start + stride × level`, for a row's level out of `count`."""

    start: int
    count: int  # type: ignore[assignment]
    levels: int
    stride: int = 1


#: Linear in the coefficients.
Predictor = Shared | Product | Pick


class Shape(NamedTuple):
    """What the code for a tile is specialised to."""

    predictors: tuple[Predictor, ...]
    num_columns: int
    #: The matrices that are CSR.
    sparse: frozenset[int]
    dtype: str
    #: For one row of a group of particles.
    registers: int

    @property
    def width(self) -> int:
        """Particles in a group."""
        return self.registers * register_width(self.dtype)

    @property
    def depth(self) -> int:
        """Rows whose sums a product keeps in registers. These were the fastest that fit."""
        return (16 if has_wide_registers() else 12 if self.registers == 2 else 8) // self.registers

    @property
    def products(self) -> list[Product]:
        """In the order of the scratch array."""
        found = (each for each in self.predictors if isinstance(each, Product))
        return sorted(found, key=lambda each: (each.matrix, each.width))

    def arguments(self) -> dict[str, str | None]:
        """Those that a `Tile` reads: the arrays of `row_arrays`, and then two of its own."""
        arguments: dict[str, str | None] = {"product_starts": "int64"}
        arguments |= {f"column{k}": self.dtype for k in range(self.num_columns)}
        for k in sorted({each.matrix for each in self.products}):
            arguments[f"matrix{k}"] = self.dtype
            arguments |= {f"starts{k}": "int64", f"places{k}": "int64"} if k in self.sparse else {}
        levels = sorted({each.levels for each in self.predictors if isinstance(each, Pick)})
        arguments |= {f"levels{k}": "int64" for k in levels}
        return arguments | {"coefficients": self.dtype, "scratch": self.dtype}

    def row_arrays(self, columns: Columns) -> dict[str, np.ndarray]:
        """In the order of `arguments`. The kernel checks no bounds, so this does."""
        given = {f"column{k}": each for k, each in enumerate(columns.numbers)}
        given |= {f"levels{k}": each for k, each in enumerate(columns.levels)}
        for k, matrix in enumerate(columns.matrices):
            if k in self.sparse:
                given |= {f"starts{k}": matrix.crow_indices(), f"places{k}": matrix.col_indices()}
            given[f"matrix{k}"] = matrix.values() if k in self.sparse else matrix
        arrays = {"product_starts": np.array([each.start for each in self.products], np.int64)}
        arrays |= {
            name: np.ascontiguousarray(given[name].detach().numpy(), dtype)
            for name, dtype in self.arguments().items()
            if name in given
        }
        for each in self.predictors:
            if isinstance(each, Product) and columns.matrices[each.matrix].shape[1] != each.width:
                raise ValueError("a matrix is not as wide as its coefficients")
            # As unsigned numbers, negative ones are the largest.
            if (
                isinstance(each, Pick)
                and arrays[f"levels{each.levels}"].view("u8").max(initial=0) >= each.count
            ):
                raise IndexError("a row's level is out of range")
        return arrays


def register_width(dtype: str) -> int:
    return (64 if has_wide_registers() else 32) // np.dtype(dtype).itemsize


def in_groups(values: np.ndarray, width: int) -> np.ndarray:
    """From `[particles, size]` to `[groups, size, width]`, filled up with copies of the first."""
    if missing := -len(values) % width:
        values = np.concatenate([values, values[:1].repeat(missing, 0)])
    return values.reshape(len(values) // width, width, values.shape[1]).transpose(0, 2, 1)


def sparse_among(matrices: Sequence[Tensor]) -> frozenset[int]:
    return frozenset(k for k, each in enumerate(matrices) if each.layout == torch.sparse_csr)


class Tile:
    """Emits the code for `count` rows from `first` on, and one group of particles.

    `origin` is where the group's coefficients start, counted in vectors.
    """

    def __init__(
        self, emitter: Emitter, shape: Shape, origin: Index, first: Index, count: Index
    ) -> None:
        self.loop, self.zero, self.given = emitter.loop, emitter.zero, emitter.given
        self.shape, self.origin, self.first, self.count = shape, origin, first, count

    def multiply(self) -> None:
        """scratch = x β, for every product."""
        self._for_products(self._dense, self._sparse)

    def multiply_back(self, add: Callable[[Index, Lanes], None]) -> None:
        """Calls `add` with the places and values of x' scratch, for every product."""
        self._for_products(
            lambda *own: self._dense_back(add, *own), lambda *own: self._sparse_back(add, *own)
        )

    def predictors(self, row: Index) -> list[Lanes]:
        return [
            self._coefficient(self._picked(each, row))
            if isinstance(each, Pick)
            else self.given.scratch.load(self._cell(self._place(each), row))
            for each in self.shape.predictors
        ]

    def columns(self, row: Index) -> list[Lanes]:
        arrays = (self._array("column", k) for k in range(self.shape.num_columns))
        return [array.splat(self.first + row) for array in arrays]

    def put_slopes(
        self, row: Index, slopes: Sequence[Lanes], add: Callable[[Index, Lanes], None]
    ) -> None:
        """Those of picks go to `add`, and those of products wait for `multiply_back`."""
        for each, slope in zip(self.shape.predictors, slopes, strict=True):
            if isinstance(each, Pick):
                add(self._picked(each, row), slope)
            else:
                self.given.scratch.store(self._cell(self._place(each), row), slope)

    def _for_products(self, dense: Callable[..., None], sparse: Callable[..., None]) -> None:
        """One loop serves all that have the same matrix."""
        first, starts = 0, self.given.product_starts
        for (matrix, width), own in groupby(self.shape.products, attrgetter("matrix", "width")):
            emit = partial(sparse if matrix in self.shape.sparse else dense, matrix, width)
            last = first + len(list(own))
            self.loop((first, last, 1), lambda k, emit=emit: emit(starts.index(k), k))
            first = last

    def _dense(self, matrix: int, width: int, start: Index, product: Index) -> None:
        x, depth = self._array("matrix", matrix), self.shape.depth

        def for_rows(row: Index, depth: int) -> None:
            corner = (self.first + row) * width

            def for_feature(feature: Index, *sums: Lanes) -> list[Lanes]:
                beta, at = self._coefficient(start + feature), corner + feature
                return [x.splat(at + k * width) * beta + old for k, old in enumerate(sums)]

            for k, eta in enumerate(self.loop((0, width, 1), for_feature, [self.zero] * depth)):
                self.given.scratch.store(self._cell(product, row + k), eta)

        whole = self.count - self.count % depth
        self.loop((0, whole, depth), lambda row: for_rows(row, depth))
        self.loop((whole, self.count, 1), lambda row: for_rows(row, 1))

    def _dense_back(
        self,
        add: Callable[[Index, Lanes], None],
        matrix: int,
        width: int,
        start: Index,
        product: Index,
    ) -> None:
        x = self._array("matrix", matrix)

        def for_features(feature: Index, depth: int) -> None:
            def for_row(row: Index, *sums: Lanes) -> list[Lanes]:
                slope = self.given.scratch.load(self._cell(product, row))
                at = (self.first + row) * width + feature
                return [x.splat(at + k) * slope + old for k, old in enumerate(sums)]

            for k, lanes in enumerate(self.loop((0, self.count, 1), for_row, [self.zero] * depth)):
                add(start + feature + k, lanes)

        for first, last, depth in _even_steps(width, self.shape.depth):
            self.loop((first, last, depth), lambda at, depth=depth: for_features(at, depth))

    def _sparse(self, matrix: int, _: int, start: Index, product: Index) -> None:
        x, places = self._array("matrix", matrix), self._array("places", matrix)

        def for_entry(entry: Index, eta: Lanes) -> list[Lanes]:
            return [x.splat(entry) * self._coefficient(start + places.index(entry)) + eta]

        def for_row(row: Index) -> None:
            (eta,) = self.loop(self._entries(matrix, row), for_entry, [self.zero])
            self.given.scratch.store(self._cell(product, row), eta)

        self.loop((0, self.count, 1), for_row)

    def _sparse_back(
        self, add: Callable[[Index, Lanes], None], matrix: int, _: int, start: Index, product: Index
    ) -> None:
        x, places = self._array("matrix", matrix), self._array("places", matrix)

        def for_row(row: Index) -> None:
            slope = self.given.scratch.load(self._cell(product, row))
            self.loop(
                self._entries(matrix, row),
                lambda entry: add(start + places.index(entry), x.splat(entry) * slope),
            )

        self.loop((0, self.count, 1), for_row)

    def _entries(self, matrix: int, row: Index) -> tuple[Index, Index, int]:
        starts = self._array("starts", matrix)
        return starts.index(self.first + row), starts.index(self.first + row + 1), 1

    def _place(self, product: Predictor) -> int:
        return next(k for k, each in enumerate(self.shape.products) if each == product)

    def _picked(self, pick: Pick, row: Index) -> Index:
        return self._array("levels", pick.levels).index(self.first + row) * pick.stride + pick.start

    def _coefficient(self, place: Index) -> Lanes:
        return self.given.coefficients.load((self.origin + place) * self.shape.width)

    def _cell(self, product: Index | int, row: Index) -> Index:
        return (row + product * TILE) * self.shape.width

    def _array(self, name: str, number: int) -> Array:
        return getattr(self.given, f"{name}{number}")


def _even_steps(size: int, most: int) -> Iterator[tuple[int, int, int]]:
    """Up to two ranges that cover `size`, in as few steps of at most `most` as can be."""
    count = -(-size // most)
    step, longer = divmod(size, max(count, 1))
    middle = longer * (step + 1)
    return (span for span in ((0, middle, step + 1), (middle, size, step)) if span[0] < span[1])

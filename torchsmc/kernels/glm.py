"""A function of linear predictors, summed over rows, for many particles at once.

Lanes hold particles. A tile of rows goes through three short loops: a matrix product into a
scratch array, the function itself, and for the gradient a second product.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import product
from typing import Any, Protocol, cast

import numpy as np
import torch
from torch import Tensor

from torchsmc.kernels.compiler import thread_map
from torchsmc.kernels.emitter import Emitter, Index, aligned, cuts, has_wide_registers
from torchsmc.kernels.lanes import Lanes
from torchsmc.kernels.values import Values

# Rows in the scratch array, which stays in the first cache. Float32 sums run over no more.
TILE = 48
# Of x, for all groups of particles in turn: about half of a second-level cache.
_CHUNK_BYTES = 2**18
# Rows are cut into at most this many tasks, whatever the threads, so that sums are repeatable.
_MAX_TASKS = 16
# Multiplications, about 0.3 ms of them, beside which handing a task over costs little.
_TASK_WORK = 2**24


class Formula(Hashable, Protocol):
    """Torch code that `Lanes` can follow. Equal formulas share one compiled kernel."""

    def __call__(self, products: Values, columns: Values, extras: Values, /) -> Values:
        """A row's term, and if a gradient is wanted, its derivative in each product and extra."""


@dataclass(frozen=True)
class Shape:
    """What a compiled kernel is specialised to."""

    dtype: str
    num_predictors: int
    num_columns: int
    num_extras: int
    window: int
    is_sparse: bool
    with_gradient: bool
    #: For one row of a group of particles. Four hide the formula's latency; two suit few particles.
    registers: int

    @property
    def width(self) -> int:
        """Particles in a group."""
        return (
            self.registers * (64 if has_wide_registers() else 32) // np.dtype(self.dtype).itemsize
        )

    @property
    def depth(self) -> int:
        """Rows whose sums a product keeps in registers. These were the fastest that fit."""
        return (16 if has_wide_registers() else 12 if self.registers == 2 else 8) // self.registers

    def emitter(self, others: dict[str, str | None]) -> Emitter:
        """For a kernel of the arguments from `lay_out`, a "scratch" array, and these others."""
        arguments = {"starts": "int64", "places": "int64", "num_rows": None, "num_features": None}
        arguments |= dict.fromkeys(["x", "columns", "parameters", "scratch"], self.dtype)
        return Emitter(arguments | others, self.dtype, self.width)

    def tile(self, emitter: Emitter, group: Index, first: Index, count: Index) -> "_Tile":
        return (_SparseTile if self.is_sparse else _Tile)(emitter, self, group, first, count)


def sum_rows(
    formula: Formula,
    coefficients: Tensor,
    extras: Tensor,
    x: Tensor,
    columns: Tensor,
    with_gradient: bool = False,
    window: int = 0,
) -> tuple[Tensor, Tensor | None]:
    """Σ formula(x·β + intercept, columns, extras), and its gradient: coefficients, then extras.

    Args:
        coefficients: `[particles, predictors × (features + 1)]`, with each intercept last.
        extras: `[particles, any]`.
        x: `[rows, features]`, dense or CSR. Its dtype is that of the arithmetic.
        columns: `[any, rows]`.
        window: If not zero, a row gets only this many extras, from where its first column says.
    """
    shape, arrays = lay_out(coefficients, extras, x, columns, with_gradient, window)
    function, width, values = _compile(formula, shape), shape.width, arrays["x"]
    count, num_rows, size = len(coefficients), x.shape[0], x.shape[1] + 1
    (groups, entries, _), num_predictors = arrays["parameters"].shape, shape.num_predictors

    num_tasks = 1 + groups * width * num_predictors * (values.size + 30 * num_rows) // _TASK_WORK
    row_cuts = cuts(num_rows, min(num_tasks, _MAX_TASKS // groups))
    group_cuts = cuts(groups, min(num_tasks // len(row_cuts), torch.get_num_threads(), groups))
    totals = np.zeros((len(row_cuts), groups * width))
    gradients = np.zeros((len(row_cuts), groups * with_gradient, entries, width))
    # Sparse rows are short, and it is the coefficients that should stay in the cache.
    tiles = 256 if shape.is_sparse else max(1, _CHUNK_BYTES // (TILE * size * values.itemsize))

    def task(job: tuple[int, tuple[int, int]]) -> None:
        part, (first_group, last_group) = job
        scratch = aligned(num_predictors * TILE * width, dtype=values.dtype)
        function(
            **arrays, chunk=TILE * tiles, scratch=scratch,
            total=totals[part], gradient=gradients[part], first_row=row_cuts[part][0],
            last_row=row_cuts[part][1], first_group=first_group, last_group=last_group,
        )  # fmt: skip

    thread_map(task, product(range(len(row_cuts)), group_cuts))
    total = torch.from_numpy(totals.sum(0)[:count])
    if not with_gradient:
        return total, None
    return total, torch.from_numpy(gradients.sum(0)).mT.flatten(0, 1)[:count]


def lay_out(
    coefficients: Tensor,
    extras: Tensor,
    x: Tensor,
    columns: Tensor,
    with_gradient: bool,
    window: int,
) -> tuple[Shape, dict[str, Any]]:
    """From the arguments of `sum_rows`, those of a kernel that a `_Tile` reads."""
    if window and not ((columns[0] >= 0) & (columns[0] <= extras.shape[1] - window)).all():
        raise ValueError("a row's class is out of range")  # the kernel would read past its arrays
    arrays: dict[str, np.ndarray | int] = {"columns": columns.to(x.dtype).contiguous().numpy()}
    arrays |= {"starts": 0, "places": 0, "num_rows": x.shape[0], "num_features": x.shape[1]}
    if is_sparse := x.layout == torch.sparse_csr:
        arrays["starts"] = x.crow_indices().long().contiguous().numpy()
        arrays["places"] = x.col_indices().long().contiguous().numpy()
    values = arrays["x"] = (x.values() if is_sparse else x).contiguous().numpy()
    count = len(coefficients)
    sizes = coefficients.shape[1] // (x.shape[1] + 1), len(columns), extras.shape[1], window
    shape = Shape(values.dtype.name, *sizes, is_sparse, with_gradient, 4 if count > 64 else 2)
    parameters, groups = torch.cat([coefficients, extras], 1), -(-count // shape.width)
    return shape, arrays | {"parameters": _in_groups(parameters, groups, shape.width, x.dtype)}


def _in_groups(values: Tensor, groups: int, width: int, dtype: torch.dtype) -> np.ndarray:
    """`[groups, entries, width]`, padded with copies of the first particle."""
    padded = torch.cat([values, values[:1].expand(groups * width - len(values), -1)])
    return padded.unflatten(0, (groups, width)).mT.to(dtype).contiguous().numpy()


@cache
def _compile(formula: Formula, shape: Shape) -> Callable[..., None]:
    integers = dict.fromkeys(["chunk", "first_row", "last_row", "first_group", "last_group"])
    emitter = shape.emitter({"total": "float64", "gradient": "float64", **integers})
    given = emitter.given

    def for_chunk(start: Index) -> None:
        stop = (start + given.chunk).at_most(given.last_row)

        def for_group(group: Index) -> None:
            def for_tile(first: Index) -> None:
                shape.tile(emitter, group, first, (stop - first).at_most(TILE)).emit(formula)

            emitter.loop((start, stop, TILE), for_tile)

        emitter.loop((given.first_group, given.last_group, 1), for_group)

    emitter.loop((given.first_row, given.last_row, given.chunk), for_chunk)
    return emitter.compile()


class _Predictor:
    """Where one linear predictor's coefficients and scratch rows lie."""

    def __init__(self, tile: "_Tile", number: Index) -> None:
        self.beta = tile.coefficients + tile.size * number
        self.intercept = self.beta + tile.given.num_features
        self._first, self._width = number * TILE, tile.shape.width

    def cell(self, row: Index) -> Index:
        return (self._first + row) * self._width


class _Tile:
    """Emits the code for `count` rows from `first` on, and one group of particles."""

    def __init__(self, emitter: Emitter, shape: Shape, group: Index, first: Index, count: Index):
        self.loop, self.zero, self.shape = emitter.loop, emitter.zero, shape
        self.given, self.invariant = emitter.given, emitter.invariant
        self.first, self.count, self.group = first, count, group
        self.size = self.given.num_features + 1
        #: Where the group's coefficients and extras start, among the parameters and the gradient.
        self.coefficients = group * (self.size * shape.num_predictors + shape.num_extras)
        self.extras = self.coefficients + self.size * shape.num_predictors

    def emit(self, formula: Formula) -> None:
        given, shape, width = self.given, self.shape, self.shape.width
        count = shape.num_predictors
        terms_of, num_shared = self.evaluator(formula), 0 if shape.window else shape.num_extras

        def for_row(row: Index, *sums: Lanes) -> list[Lanes]:
            terms, cells, own = terms_of(row), self.cells(row), self.own_extras(row)
            if shape.with_gradient:
                for cell, slope in zip(cells, terms[1:], strict=False):
                    given.scratch.store(cell, slope)
                for entry, slope in zip(own, terms[1 + count :], strict=False):
                    self.add_gradient(entry, slope)
            return [total + term for total, term in zip(sums, terms, strict=False)]

        summed = [self.coefficients + self.size * (k + 1) - 1 for k in range(count)]
        summed = [*summed, *(self.extras + k for k in range(num_shared))] * shape.with_gradient
        total, *slopes = self.loop((0, self.count, 1), for_row, [self.zero] * (1 + len(summed)))
        given.total.add(self.group * width, total)
        for entry, slope in zip(summed, slopes, strict=True):
            self.add_gradient(entry, slope)
        if shape.with_gradient:
            self.loop((0, count, 1), lambda k: self.multiply_back(_Predictor(self, k)))

    def evaluator(self, formula: Formula) -> Callable[[Index], Sequence[Lanes]]:
        """Emits the products, and gives what then emits the formula for a row."""
        given, shape = self.given, self.shape
        self.loop((0, shape.num_predictors, 1), lambda k: self.multiply(_Predictor(self, k)))
        num_shared = 0 if shape.window else shape.num_extras
        shared = self.invariant([self.parameter(self.extras + k) for k in range(num_shared)])

        def terms_of(row: Index) -> Sequence[Lanes]:
            places = (given.num_rows * k + self.first + row for k in range(shape.num_columns))
            columns = [given.columns.splat(place) for place in places]
            products = [given.scratch.load(cell) for cell in self.cells(row)]
            own = [self.parameter(at) for at in self.own_extras(row)]
            given_values = cast(list[Values], [products, columns, shared or own])
            return cast(Sequence[Lanes], formula(*given_values))

        return terms_of

    def cells(self, row: Index) -> list[Index]:
        return [(row + k * TILE) * self.shape.width for k in range(self.shape.num_predictors)]

    def own_extras(self, row: Index) -> list[Index]:
        start = self.given.columns.rounded(self.first + row) if self.shape.window else 0
        return [self.extras + start + k for k in range(self.shape.window)]

    def parameter(self, entry: Index) -> Lanes:
        return self.given.parameters.load(entry * self.shape.width)

    def add_gradient(self, entry: Index, lanes: Lanes) -> None:
        self.given.gradient.add(entry * self.shape.width, lanes)

    def multiply(self, own: _Predictor) -> None:
        """scratch = x β + intercept. Past the end of the tile, the last row is repeated."""
        given, depth = self.given, self.shape.depth

        def for_rows(row: Index) -> None:
            rows = (self.first + (row + k).at_most(self.count - 1) for k in range(depth))
            starts = [each * given.num_features for each in rows]

            def for_feature(feature: Index, *sums: Lanes) -> list[Lanes]:
                beta = self.parameter(own.beta + feature)
                pairs = zip(starts, sums, strict=True)
                return [given.x.splat(start + feature) * beta + old for start, old in pairs]

            intercepts = [self.parameter(own.intercept)] * depth
            for k, eta in enumerate(self.loop((0, given.num_features, 1), for_feature, intercepts)):
                given.scratch.store(own.cell(row + k), eta)

        self.loop((0, self.count, depth), for_rows)

    def multiply_back(self, own: _Predictor) -> None:
        """gradient += x' scratch."""
        given, depth = self.given, self.shape.depth

        def for_features(feature: Index) -> None:
            features = [(feature + k).at_most(given.num_features - 1) for k in range(depth)]

            def for_row(row: Index, *sums: Lanes) -> list[Lanes]:
                slope = given.scratch.load(own.cell(row))
                start, pairs = (
                    (self.first + row) * given.num_features,
                    zip(features, sums, strict=True),
                )
                return [given.x.splat(start + each) * slope + old for each, old in pairs]

            for k, lanes in enumerate(self.loop((0, self.count, 1), for_row, [self.zero] * depth)):
                # One turn, or none for a repeat of the last feature.
                span = own.beta + feature + k, own.beta + features[k] + 1, 1
                self.loop(span, lambda each, lanes=lanes: self.add_gradient(each, lanes))

        self.loop((0, given.num_features, depth), for_features)


class _SparseTile(_Tile):
    def multiply(self, own: _Predictor) -> None:
        given = self.given

        def for_entry(entry: Index, eta: Lanes) -> list[Lanes]:
            return [
                given.x.splat(entry) * self.parameter(own.beta + given.places.index(entry)) + eta
            ]

        def for_row(row: Index) -> None:
            (eta,) = self.loop(self._entries(row), for_entry, [self.parameter(own.intercept)])
            given.scratch.store(own.cell(row), eta)

        self.loop((0, self.count, 1), for_row)

    def multiply_back(self, own: _Predictor) -> None:
        given = self.given

        def for_row(row: Index) -> None:
            slope = given.scratch.load(own.cell(row))

            def for_entry(entry: Index) -> None:
                self.add_gradient(
                    own.beta + given.places.index(entry), given.x.splat(entry) * slope
                )

            self.loop(self._entries(row), for_entry)

        self.loop((0, self.count, 1), for_row)

    def _entries(self, row: Index) -> tuple[Index, Index, int]:
        starts = self.given.starts
        return starts.index(self.first + row), starts.index(self.first + row + 1), 1

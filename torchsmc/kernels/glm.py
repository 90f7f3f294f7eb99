"""A function of the linear predictor, summed over rows, for many particles at once.

Lanes hold particles. A tile of rows goes through three short loops: a matrix product into a
scratch array, the function itself, and for the gradient a second product.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import cache
from itertools import product
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from torchsmc.kernels.compiler import thread_map
from torchsmc.kernels.emitter import Emitter, Index, aligned, cuts, has_wide_registers
from torchsmc.kernels.lanes import Lanes

# Rows in the scratch array, which stays in the first cache. Float32 sums run over no more.
_TILE = 48
# Of x, for all groups of particles in turn: about half of a second-level cache.
_CHUNK_BYTES = 2**18
# Rows are cut into at most this many tasks, whatever the threads, so that sums are repeatable.
_MAX_TASKS = 16
# Multiplications, about 0.3 ms of them, beside which handing a task over costs little.
_TASK_WORK = 2**24


class Formula(Hashable, Protocol):
    """Torch code that `Lanes` can follow. Equal formulas share one compiled kernel."""

    def __call__(self, product: Any, columns: list[Any], extras: list[Any]) -> tuple[Any, ...]:
        """A row's term, and if a gradient is wanted, its derivative in `product`."""


@dataclass(frozen=True)
class _Shape:
    """What a compiled kernel is specialised to."""

    dtype: str
    num_columns: int
    num_extras: int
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


def sum_rows(
    formula: Formula,
    coefficients: Tensor,
    extras: Tensor,
    x: Tensor,
    columns: Tensor,
    with_gradient: bool = False,
) -> tuple[Tensor, Tensor | None]:
    """Σ formula(x·β + intercept, columns, extras), and its gradient in β and the intercept.

    Args:
        coefficients: `[particles, features + 1]`, with the intercept last.
        extras: `[particles, any]`.
        x: `[rows, features]`, dense or CSR. Its dtype is that of the arithmetic.
        columns: `[any, rows]`.
    """
    (count, size), num_rows = coefficients.shape, x.shape[0]
    arrays: dict[str, Any] = {"columns": columns.to(x.dtype).contiguous().numpy()}
    arrays["starts"] = arrays["places"] = 0
    if is_sparse := x.layout == torch.sparse_csr:
        arrays["starts"] = x.crow_indices().long().contiguous().numpy()
        arrays["places"] = x.col_indices().long().contiguous().numpy()
    values = arrays["x"] = (x.values() if is_sparse else x).contiguous().numpy()
    sizes = len(columns), extras.shape[1]
    shape = _Shape(values.dtype.name, *sizes, is_sparse, with_gradient, 4 if count > 64 else 2)
    function, width = _compile(formula, shape), shape.width
    groups = -(-count // width)
    parameters = _in_groups(torch.cat([coefficients, extras], 1), groups, width, x.dtype)

    num_tasks = 1 + groups * width * (values.size + 30 * num_rows) // _TASK_WORK
    row_cuts = cuts(num_rows, min(num_tasks, _MAX_TASKS // groups))
    group_cuts = cuts(groups, min(num_tasks // len(row_cuts), torch.get_num_threads(), groups))
    totals = np.zeros((len(row_cuts), groups * width))
    gradients = np.zeros((len(row_cuts), groups * with_gradient, size, width))
    # Sparse rows are short, and it is the coefficients that should stay in the cache.
    chunk = _TILE * (256 if is_sparse else max(1, _CHUNK_BYTES // (_TILE * size * values.itemsize)))
    arrays |= {"num_rows": num_rows, "num_features": size - 1, "chunk": chunk}

    def task(job: tuple[int, tuple[int, int]]) -> None:
        part, (first_group, last_group) = job
        function(
            **arrays, parameters=parameters, scratch=aligned(_TILE * width, dtype=x.dtype),
            total=totals[part], gradient=gradients[part], first_row=row_cuts[part][0],
            last_row=row_cuts[part][1], first_group=first_group, last_group=last_group,
        )  # fmt: skip

    thread_map(task, product(range(len(row_cuts)), group_cuts))
    total = torch.from_numpy(totals.sum(0)[:count])
    if not with_gradient:
        return total, None
    return total, torch.from_numpy(gradients.sum(0)).mT.flatten(0, 1)[:count]


def _in_groups(values: Tensor, groups: int, width: int, dtype: torch.dtype) -> np.ndarray:
    """`[groups, entries, width]`, padded with copies of the first particle."""
    padded = torch.cat([values, values[:1].expand(groups * width - len(values), -1)])
    return padded.unflatten(0, (groups, width)).mT.to(dtype).contiguous().numpy()


@cache
def _compile(formula: Formula, shape: _Shape) -> Callable[..., None]:
    arrays = {"starts": "int64", "places": "int64"}
    arrays |= dict.fromkeys(["x", "columns", "parameters", "scratch"], shape.dtype)
    arrays |= dict.fromkeys(["total", "gradient"], "float64")
    integers = "num_rows num_features chunk first_row last_row first_group last_group"
    emitter = Emitter({**arrays, **dict.fromkeys(integers.split())}, shape.dtype, shape.width)
    given = emitter.given

    def for_chunk(start: Index) -> None:
        stop = (start + given.chunk).at_most(given.last_row)

        def for_group(group: Index) -> None:
            def for_tile(first: Index) -> None:
                kind = _SparseTile if shape.is_sparse else _Tile
                kind(emitter, shape, group, first, (stop - first).at_most(_TILE)).emit(formula)

            emitter.loop((start, stop, _TILE), for_tile)

        emitter.loop((given.first_group, given.last_group, 1), for_group)

    emitter.loop((given.first_row, given.last_row, given.chunk), for_chunk)
    return emitter.compile()


class _Tile:
    """Emits the code for `count` rows from `first` on, and one group of particles."""

    def __init__(self, emitter: Emitter, shape: _Shape, group: Index, first: Index, count: Index):
        self.loop, self.zero, self.shape = emitter.loop, emitter.zero, shape
        self.given = emitter.given
        self.group, self.first, self.count = group, first, count

    def emit(self, formula: Formula) -> None:
        given, shape, width = self.given, self.shape, self.shape.width
        self.multiply()
        extras = [self.parameter(given.num_features + 1 + k) for k in range(shape.num_extras)]

        def for_row(row: Index, *sums: Lanes) -> list[Lanes]:
            places = (given.num_rows * k + self.first + row for k in range(shape.num_columns))
            columns = [given.columns.splat(place) for place in places]
            terms = formula(given.scratch.load(row * width), columns, extras)
            if shape.with_gradient:
                given.scratch.store(row * width, terms[1])
            return [total + term for total, term in zip(sums, terms, strict=False)]

        sums = self.loop((0, self.count, 1), for_row, [self.zero] * (1 + shape.with_gradient))
        given.total.add(self.group * width, sums[0])
        if shape.with_gradient:
            self.add_gradient(given.num_features, sums[1])
            self.multiply_back()

    def parameter(self, entry: Index) -> Lanes:
        size = self.given.num_features + 1 + self.shape.num_extras
        return self.given.parameters.load((self.group * size + entry) * self.shape.width)

    def add_gradient(self, entry: Index, lanes: Lanes) -> None:
        place = self.group * (self.given.num_features + 1) + entry
        self.given.gradient.add(place * self.shape.width, lanes)

    def multiply(self) -> None:
        """scratch = x β + intercept. Past the end of the tile, the last row is repeated."""
        given, depth = self.given, self.shape.depth

        def for_rows(row: Index) -> None:
            rows = (self.first + (row + k).at_most(self.count - 1) for k in range(depth))
            starts = [each * given.num_features for each in rows]

            def for_feature(feature: Index, *sums: Lanes) -> list[Lanes]:
                beta = self.parameter(feature)
                pairs = zip(starts, sums, strict=True)
                return [given.x.splat(start + feature) * beta + old for start, old in pairs]

            intercepts = [self.parameter(given.num_features)] * depth
            for k, eta in enumerate(self.loop((0, given.num_features, 1), for_feature, intercepts)):
                given.scratch.store((row + k) * self.shape.width, eta)

        self.loop((0, self.count, depth), for_rows)

    def multiply_back(self) -> None:
        """gradient += x' scratch."""
        given, depth = self.given, self.shape.depth

        def for_features(feature: Index) -> None:
            features = [(feature + k).at_most(given.num_features - 1) for k in range(depth)]

            def for_row(row: Index, *sums: Lanes) -> list[Lanes]:
                slope = given.scratch.load(row * self.shape.width)
                start, pairs = (
                    (self.first + row) * given.num_features,
                    zip(features, sums, strict=True),
                )
                return [given.x.splat(start + each) * slope + old for each, old in pairs]

            for k, lanes in enumerate(self.loop((0, self.count, 1), for_row, [self.zero] * depth)):
                # One turn, or none for a repeat of the last feature.
                span = feature + k, features[k] + 1, 1
                self.loop(span, lambda each, lanes=lanes: self.add_gradient(each, lanes))

        self.loop((0, given.num_features, depth), for_features)


class _SparseTile(_Tile):
    def multiply(self) -> None:
        given = self.given

        def for_entry(entry: Index, eta: Lanes) -> list[Lanes]:
            return [given.x.splat(entry) * self.parameter(given.places.index(entry)) + eta]

        def for_row(row: Index) -> None:
            (eta,) = self.loop(self._entries(row), for_entry, [self.parameter(given.num_features)])
            given.scratch.store(row * self.shape.width, eta)

        self.loop((0, self.count, 1), for_row)

    def multiply_back(self) -> None:
        given = self.given

        def for_row(row: Index) -> None:
            slope = given.scratch.load(row * self.shape.width)

            def for_entry(entry: Index) -> None:
                self.add_gradient(given.places.index(entry), given.x.splat(entry) * slope)

            self.loop(self._entries(row), for_entry)

        self.loop((0, self.count, 1), for_row)

    def _entries(self, row: Index) -> tuple[Index, Index, int]:
        starts = self.given.starts
        return starts.index(self.first + row), starts.index(self.first + row + 1), 1

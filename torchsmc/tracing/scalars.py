"""Scalars for one particle and one row, each known by a number.

A tensor is then an array of such ids, so torch's own views and joins work on it. The high bits of
an id name its owner: a `Source` of many entries, or one `Term` that is made of other scalars.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from torchsmc.forms.formula import OPERATIONS
from torchsmc.tracing.graph import LENGTHS, Graph, Node, Side, Untraceable

Ids = NDArray[np.int64]
_ENTRY_BITS = 32
# A trace that needs more scalars than this would take seconds. A judgement.
_MAX_TERMS = 50_000
TOO_WIDE = "the parameters meet each row in too many places, as in a wide hidden layer"


class Source(NamedTuple):
    """Values of one side."""

    side: Side
    #: A node of shape `[particles or rows, size]`, or the constants themselves.
    values: Node | NDArray[np.float64]
    size: int


@dataclass(frozen=True)
class Vector:
    """Ids that can be a key."""

    raw: bytes

    @classmethod
    def of(cls, ids: Ids) -> "Vector":
        return cls(ids.tobytes())

    @property
    def ids(self) -> Ids:
        return np.frombuffer(self.raw, np.int64)


class Operation(NamedTuple):
    #: One of the formula's `OPERATIONS`.
    name: str
    arguments: tuple[int, ...]


class Dot(NamedTuple):
    coefficients: Vector
    row: Vector


class Lookup(NamedTuple):
    coefficients: Vector
    #: `[rows]`, checked to be places among the coefficients.
    levels: Node


Term = Operation | Dot | Lookup


class Pool:
    """Every scalar of one trace. A term has a higher id than those that it is made of."""

    def __init__(
        self, graph: Graph, dtype: torch.dtype, device: torch.device, is_single: bool
    ) -> None:
        self.graph, self.dtype, self.device = graph, dtype, device
        #: Whether the graph is for one particle only.
        self.is_single = is_single
        self._owners: list[Source | Term] = []
        self._starts: dict[Hashable, int] = {}

    def owner(self, scalar: int) -> Source | Term:
        return self._owners[scalar >> _ENTRY_BITS]

    def side(self, *arrays: ArrayLike) -> Side:
        side = Side.NEITHER
        for ids in arrays:
            for start in _starts_of(ids):
                owner = self.owner(start)
                side |= owner.side if isinstance(owner, Source) else Side.BOTH
        return side

    def number(self, scalar: int) -> float | None:
        """Its value, if it is a constant."""
        owner = self.owner(scalar)
        if isinstance(owner, Source) and not isinstance(owner.values, Node):
            return float(owner.values[_entries(scalar)])
        return None

    def term(self, term: Term) -> int:
        return self._start(term, term)

    def source(self, node: Node, count: int) -> Ids:
        """The entries of a node of shape `[particles or rows, count]`."""
        return self._start(node, Source(node.side, node, count)) + np.arange(count)

    def constants(self, values: ArrayLike) -> Ids:
        array = np.asarray(values, np.float64)
        start = self._start(array.tobytes(), Source(Side.NEITHER, array.ravel(), array.size))
        return np.asarray(start + np.arange(array.size).reshape(array.shape))

    def apply(self, name: str, *arrays: Ids) -> Ids:
        """Elementwise. What needs no parameter is left to torch, which does it once for a row."""
        if not self.side(*arrays) & Side.PARAMETERS:
            return self.derive(OPERATIONS[name], *arrays)
        return self.terms(name, *arrays)

    def terms(self, name: str, *arrays: Ids) -> Ids:
        """Elementwise, and in the formula."""
        together = np.broadcast(*arrays)
        if together.size > _MAX_TERMS:
            raise Untraceable(TOO_WIDE)
        ids = [self.term(Operation(name, tuple(map(int, parts)))) for parts in together]
        return np.array(ids, np.int64).reshape(together.shape)

    def derive(self, function: Callable[..., object], *arrays: Ids) -> Ids:
        """An elementwise function of scalars of one side, as a new source."""
        side, shape = self.side(*arrays), np.broadcast_shapes(*(ids.shape for ids in arrays))
        # One scalar broadcasts as it is.
        flat = [(a if a.size == 1 else np.broadcast_to(a, shape)).ravel() for a in arrays]
        if side == Side.NEITHER:
            values = function(*(torch.from_numpy(self._numbers(ids)) for ids in flat))
            return self.constants(np.asarray(values).reshape(shape))
        given = (self.floating(self.take(ids, side)) for ids in flat)
        node = self.graph.call(function, *given, dtype=self.dtype)
        return self.source(node, int(np.prod(shape))).reshape(shape)

    def take(self, ids: Ids, side: Side) -> Node:
        """A node of shape `[particles or rows, len(ids)]`, from scalars of that side or none."""
        order = np.argsort(ids >> _ENTRY_BITS, kind="stable")
        runs = np.split(ids[order], np.flatnonzero(np.diff(ids[order] >> _ENTRY_BITS)) + 1)
        pieces = tuple(self._piece(run, side) for run in runs)
        joined = pieces[0] if len(pieces) == 1 else self.graph.call(torch.cat, pieces, 1)
        return self._chosen(joined, np.argsort(order), len(ids))

    def floating(self, node: Node) -> Node:
        return self.graph.call(_cast, node, dtype=self.dtype)

    def _piece(self, ids: Ids, side: Side) -> Node:
        owner = self.owner(int(ids[0]))
        assert isinstance(owner, Source)
        if isinstance(owner.values, Node):
            return self._chosen(owner.values, _entries(ids), owner.size)
        constants = self._tensor(self._numbers(ids), self.dtype)
        return self.graph.call(Tensor.expand, constants, (LENGTHS[side], len(ids)))

    def _chosen(self, node: Node, places: Ids, count: int) -> Node:
        if np.any(np.diff(places) != 1):
            return self.graph.call(torch.index_select, node, 1, self._tensor(places, torch.int64))
        if len(places) == count:
            return node
        return self.graph.call(torch.narrow, node, 1, int(places[0]), len(places))

    def _tensor(self, values: NDArray[np.generic], dtype: torch.dtype) -> Node:
        given = values.tobytes(), values.dtype.str, self.device
        return self.graph.call(_from_bytes, *given, dtype=dtype)

    def _numbers(self, ids: Ids) -> NDArray[np.float64]:
        return np.array([self.number(scalar) for scalar in ids.tolist()], np.float64)

    def _start(self, key: Hashable, owner: Source | Term) -> int:
        if key not in self._starts:
            if len(self._owners) > _MAX_TERMS:
                raise Untraceable(TOO_WIDE)
            self._starts[key] = len(self._owners) << _ENTRY_BITS
            self._owners.append(owner)
        return self._starts[key]


def _entries(ids: ArrayLike) -> Ids:
    return np.asarray(ids) & (2**_ENTRY_BITS - 1)


def _starts_of(ids: ArrayLike) -> set[int]:
    if isinstance(ids, int):
        return {ids}
    owners = np.asarray(ids).ravel() >> _ENTRY_BITS
    if len(owners) > 1 and (owners == owners[0]).all():
        owners = owners[:1]
    return {owner << _ENTRY_BITS for owner in owners.tolist()}


def _cast(values: Tensor) -> Tensor:
    return values  # a replay gives each node's value its dtype


def _from_bytes(raw: bytes, kind: str, device: torch.device) -> Tensor:
    return torch.tensor(np.frombuffer(raw, kind), device=device)


class Scalars:
    """An array of ids with arithmetic, in which torch's operations are written out."""

    def __init__(self, pool: Pool, ids: ArrayLike) -> None:
        self.pool, self.ids = pool, np.asarray(ids, np.int64)

    @property
    def side(self) -> Side:
        return self.pool.side(self.ids)

    @property
    def number(self) -> float | None:
        """The one constant that it holds throughout, if it does."""
        if self.side != Side.NEITHER:
            return None
        numbers = set(map(self.pool.number, self.ids.ravel().tolist()))
        return numbers.pop() if len(numbers) == 1 else None

    def like(self, value: "Operand") -> "Scalars":
        if isinstance(value, Scalars):
            return value
        return Scalars(self.pool, self.pool.constants(value))

    def apply(self, name: str, *others: "Operand") -> "Scalars":
        arrays = (self.like(other).ids for other in others)
        return Scalars(self.pool, self.pool.apply(name, self.ids, *arrays))

    def derive(self, function: Callable[..., Tensor]) -> "Scalars":
        return Scalars(self.pool, self.pool.derive(function, self.ids))

    def along(self, axis: int) -> list["Scalars"]:
        return [Scalars(self.pool, ids) for ids in np.moveaxis(self.ids, axis, 0)]

    def where(self, then: "Operand", otherwise: "Operand") -> "Scalars":
        if (flag := self.number) is None:
            return self.apply("where", then, otherwise)
        options = self.like(then).ids, self.like(otherwise).ids
        return Scalars(self.pool, np.broadcast_arrays(*options, self.ids)[0 if flag else 1])

    def equals(self, other: "Operand") -> "Scalars":
        return self.apply("equal", other)

    def __lt__(self, other: "Operand") -> "Scalars":
        return self.apply("less", other)

    def __gt__(self, other: "Operand") -> "Scalars":
        return self.like(other) < self

    def __neg__(self) -> "Scalars":
        return self.apply("neg")

    def __add__(self, other: "Operand") -> "Scalars":
        return self.apply("add", other)

    def __sub__(self, other: "Operand") -> "Scalars":
        return self.apply("sub", other)

    def __mul__(self, other: "Operand") -> "Scalars":
        is_one = not isinstance(other, Scalars) and other == 1
        return self if is_one else self.apply("mul", other)

    def __truediv__(self, other: "Operand") -> "Scalars":
        return self.apply("div", other)

    def __rsub__(self, other: float) -> "Scalars":
        return self.like(other) - self

    def __rtruediv__(self, other: float) -> "Scalars":
        return self.like(other) / self

    __radd__, __rmul__ = __add__, __mul__


Operand = Scalars | float

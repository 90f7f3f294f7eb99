"""Lowering for a step in time, which also has a state, draws, and whole numbers among them."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from torchsmc.tracing.draws import LAWS
from torchsmc.tracing.graph import Node, Size, Untraceable
from torchsmc.tracing.lowering import Lowering
from torchsmc.tracing.recorder import Record
from torchsmc.tracing.scalars import Ids, Operand, Pool, Scalars


class Drawn(NamedTuple):
    """One random call."""

    #: The number of its first entry, among those of all draws.
    first: int
    #: For one particle.
    shape: tuple[int, ...]
    #: Of which the particles are the outer part.
    axis: int


def _floor(x: Scalars) -> Scalars:
    return x.apply("floor")


def _truncated(x: Scalars) -> Scalars:
    return (x < 0).where(-_floor(-x), _floor(x))


def _remainder(a: Scalars, b: Operand) -> Scalars:
    # Dividing may be done by a reciprocal, whose rounding leaves a whole quotient just short.
    rest = a - _floor(a / b) * b
    return rest.equals(b).where(0, rest)


def _rounded(x: Scalars) -> Scalars:
    """Halves go to the even side."""
    up = _floor(x + 0.5)
    return up - (up - x).equals(0.5) * _remainder(up, 2)


def _one_hot(x: Scalars, count: int) -> Scalars:
    return Scalars(x.pool, x.ids[..., None]).equals(x.like(np.arange(count)))  # type: ignore[arg-type]


#: They have no slopes, so a `log_prob` is not traced through them.
_STEPWISE: dict[str, Callable[..., Scalars]] = {
    "floor": _floor,
    "ceil": lambda x: -_floor(-x),
    "trunc": _truncated,
    "round": _rounded,
    "remainder": _remainder,
    "one_hot": _one_hot,
}


class StepLowering(Lowering):
    """An entry of the state, or of a draw, is an operation whose first argument is its number."""

    def __init__(self, record: Record, pool: Pool, state: Sequence[Node]) -> None:
        super().__init__(record, pool)
        #: By each call's place among the random ones.
        self.drawn: dict[int, Drawn] = {}
        self.num_entries = self._num_drawn = 0
        self._state: dict[Node, Ids] = {}
        for node in state:
            self._state[node] = self._numbered("state", self.num_entries, node)
            self.num_entries += math.prod(node.unit_shape)

    def _lowered(self, node: Node) -> Any:
        if node in self._state:
            return self._state[node]
        if node.function in LAWS:
            return self._draw(node)
        if node.name in _STEPWISE and not node.options and isinstance(node.arguments[0], Node):
            given = (self.scalars(a) if isinstance(a, Node) else a for a in node.arguments)
            return _STEPWISE[node.name](*given).ids
        return super()._lowered(node)

    def _converted(self, node: Node, dtype: torch.dtype | None) -> Scalars:
        assert dtype is not None and node.dtype is not None
        if node.dtype.is_floating_point and not dtype.is_floating_point and dtype != torch.bool:
            return _truncated(self.scalars(node))
        return super()._converted(node, dtype)

    def _draw(self, node: Node) -> Ids:
        axes = [axis for axis, size in enumerate(node.shape) if isinstance(size, Size)]
        if len(axes) != 1:
            raise Untraceable("log_prob makes a draw that is not one for each particle")
        first, shape = self._num_drawn, node.unit_shape
        self.drawn[dict(node.options)["place"]] = Drawn(first, shape, axes[0])
        self._num_drawn += math.prod(shape)
        arguments = (self.scalars(each).ids for each in node.arguments if isinstance(each, Node))
        return self._numbered(LAWS[node.function], first, node, *arguments)

    def _numbered(self, name: str, first: int, node: Node, *arguments: Ids) -> Ids:
        numbers = first + np.arange(math.prod(node.unit_shape)).reshape(node.unit_shape)
        return self._pool.terms(name, self._pool.constants(numbers), *arguments)

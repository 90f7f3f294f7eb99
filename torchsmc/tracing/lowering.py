"""From the recorded tensors that depend on both parameters and rows, to scalars.

A row's log density is the same function for every particle and row. So all of this is done for one
of each, and no axis needs a name. The trial finds out a `log_prob` of which that is not true.
"""

import math
import operator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsmc.tracing.elementwise import ELEMENTWISE, LOSSES
from torchsmc.tracing.graph import (
    LENGTHS,
    Argument,
    Node,
    Side,
    Size,
    Untraceable,
    ancestors,
    at_unit,
    substituted,
)
from torchsmc.tracing.picks import PICKS, negative_pick
from torchsmc.tracing.recorder import Record
from torchsmc.tracing.reductions import REDUCTIONS, averaged, summed
from torchsmc.tracing.scalars import Ids, Pool, Scalars

_RULES = ELEMENTWISE | REDUCTIONS | PICKS
#: These only show their first argument in another way, so they can be done to its ids.
_VIEWS = {
    *("reshape", "expand", "permute", "transpose", "t", "squeeze", "unsqueeze", "select", "slice"),
    *("diagonal", "unfold", "clone"),
}
#: These move entries too, and may take them from several tensors.
_MOVES = {*_VIEWS, "cat", "stack", "unbind", "split", "split_with_sizes", "flip", "roll", "repeat"}
#: These add zeros.
_PADS = {"constant_pad_nd", "tril", "triu", "diag_embed"}
#: By ATen's number for a loss's reduction.
_POOLINGS = (lambda losses: losses, averaged, summed)


def lower(record: Record, pool: Pool) -> int:
    """The scalar that is a row's log density."""
    return int(Lowering(record, pool).result().item())


class Lowering:
    def __init__(self, record: Record, pool: Pool) -> None:
        self._record, self._pool, self._factorials = record, pool, _log_factorials(record.nodes)
        #: A call that gives several tensors has a list.
        self._ids: dict[Node, Any] = {}

    def result(self) -> Ids:
        record = self._record
        for node in ancestors([record.result, *record.failures], lambda n: n.side != Side.BOTH):
            if node.side == Side.BOTH:
                self.add(node)
        result = self.scalars(record.result)
        for codes in record.failures:
            result = summed(self.scalars(codes).apply("abs")).where(-math.inf, result)
        return result.ids

    def scalars(self, node: Node) -> Scalars:
        if node not in self._ids:
            self._ids[node] = self._of_one_side(node)
        return Scalars(self._pool, self._ids[node])

    def add(self, node: Node) -> None:
        kind = node.dtype or torch.float32
        if kind.is_complex or (kind.is_floating_point and kind.itemsize < torch.float32.itemsize):
            raise Untraceable(f"log_prob works in {kind}")
        ids = self._lowered(node)
        self._ids[node] = ids if node.dtype is None else np.broadcast_to(ids, node.unit_shape)

    def _lowered(self, node: Node) -> Any:
        name, arguments = node.name, node.arguments
        if node.function is operator.getitem:
            if arguments[1] >= len(outputs := self._ids[arguments[0]]):
                raise _unknown(f"the indices of {arguments[0].name}")
            return outputs[arguments[1]]
        if name in _MOVES:
            return self._moved(node)
        if name == "index_put":
            return self._put(*arguments)
        if name == "index" and not any(index and index.side for index in arguments[1]):
            return self.scalars(arguments[0]).ids[self._places(arguments[1])]
        if name in _PADS:
            return self._padded(node)
        if name == "_to_copy":
            return self._converted(arguments[0], node.dtype).ids
        ids = self._computed(node).ids
        return ids if node.dtype is not None else [ids]

    def _computed(self, node: Node) -> Scalars:
        def value_of(atom: Argument) -> Argument:
            return self.scalars(atom) if isinstance(atom, Node) else at_unit(atom)

        name, given = node.name, list(substituted(node.arguments, value_of))
        options = dict(substituted(node.options, value_of))
        if name in LOSSES:
            rule, place = LOSSES[name]
            pooling = _POOLINGS[given.pop(place) if place < len(given) else 1]
            return pooling(rule(*given, **options))
        if name in ("nll_loss_forward", "nll_loss2d_forward") and given[3] != 1:
            pooling = _POOLINGS[given.pop(3)]
            return pooling(negative_pick(*given))
        # On flags and whole numbers, torch's arithmetic is not that of floats.
        is_logic = name.startswith("bitwise")
        if node.dtype == torch.bool and name == "add":
            name = "logical_or"
        if name not in _RULES or (is_logic and node.dtype != torch.bool):
            raise _unknown(name)
        if not isinstance(given[0], Scalars):
            given[0] = Scalars(self._pool, self._pool.constants(given[0]))
        return _RULES[name](*given, **options)

    def _converted(self, node: Node, dtype: torch.dtype | None) -> Scalars:
        assert dtype is not None and node.dtype is not None
        if dtype == torch.bool:
            return 1 - self.scalars(node).equals(0)
        if node.dtype.is_floating_point and not dtype.is_floating_point:
            raise _unknown("a cast to whole numbers")
        return self.scalars(node)

    def _tensor(self, atom: Argument) -> Argument:
        if not isinstance(atom, Node):
            return at_unit(atom)
        ids = self.scalars(atom).ids
        # Copies that a broadcast has spared stay spared.
        own = ids[tuple(slice(None if stride else 1) for stride in ids.strides)]
        return torch.from_numpy(np.array(own)).expand(ids.shape)

    def _moved(self, node: Node) -> Any:
        try:
            moved = node.call(self._tensor)
        except IndexError:
            raise Untraceable("log_prob singles out a particle or a row by its place") from None
        return moved.numpy() if isinstance(moved, Tensor) else [part.numpy() for part in moved]

    def _padded(self, node: Node) -> Ids:
        assert node.function is not None
        ids, *given = substituted(node.arguments, self._tensor)
        filler = given.pop() if node.name == "constant_pad_nd" and len(given) == 2 else 0
        padded = node.function(ids + 1, *given).numpy() - 1
        return np.where(padded < 0, self._pool.constants(filler), padded)

    def _places(self, indices: tuple[Node | None, ...]) -> tuple[Any, ...]:
        return tuple(slice(None) if i is None else i.constant.cpu().numpy() for i in indices)

    def _put(
        self, base: Node, indices: tuple[Node | None, ...], value: Node, adds: bool = False
    ) -> Ids:
        if adds or any(index and index.side for index in indices):
            raise _unknown("index_put")
        ids = self.scalars(base).ids.copy()
        ids[self._places(indices)] = self.scalars(value).ids
        return ids

    def _of_one_side(self, node: Node) -> Ids:
        """Views are left to the ids, which saves their calls and shows what is a copy of what."""
        if node.side == Side.NEITHER:
            return self._pool.constants(node.constant.to_dense().double().cpu().numpy())
        if node in self._factorials and node.name not in _VIEWS:
            if node.name == "lgamma":
                return self._pool.terms("lgamma", self.scalars(node.arguments[0]).ids)
            return np.broadcast_to(self._computed(node).ids, node.unit_shape)
        if node.name in _VIEWS and self._rests_on_own_axis(node.arguments[0]):
            return self._moved(node)
        axes = self._axes(node)
        if len(axes) != 1 or axes[0][1].power(node.side) != 1:
            across = "particles" if node.side == Side.PARAMETERS else "rows"
            raise Untraceable(f"log_prob combines different {across}, by {node.name}")
        call, shape, (axis, size) = self._pool.graph.call, node.unit_shape, axes[0]
        flat, length, count = node, LENGTHS[node.side], math.prod(shape)
        if size.factor > 1:  # it shares an axis, of which it is most often the outer part
            flat = call(torch.unflatten, flat, axis, (length, size.factor))
        if math.prod(shape[:axis]) > 1:
            flat = call(torch.movedim, flat, axis, 0)
        if node.shape != (length, count):
            flat = call(torch.reshape, flat, (length, count))
        return self._pool.source(flat, count).reshape(shape)

    def _axes(self, node: Node) -> list[tuple[int, Size]]:
        """Those along which its particles or rows lie."""
        if self._pool.is_single and node.side == Side.PARAMETERS:
            return [(0, LENGTHS[node.side])]
        sizes = enumerate(node.shape)
        return [(axis, n) for axis, n in sizes if isinstance(n, Size) and n.power(node.side)]

    def _rests_on_own_axis(self, node: Node) -> bool:
        """Whether it, or what it is a view of, has an axis for its particles or rows alone."""
        if [size.factor for _, size in self._axes(node)] == [1]:
            return True
        return node.name in _VIEWS and self._rests_on_own_axis(node.arguments[0])


def _log_factorials(nodes: list[Node]) -> set[Node]:
    """And their sums. They cancel, so they stay in the formula, which has them in float64."""
    found: set[Node] = set()
    for node in nodes:
        is_sum = node.name in ("add", "sub", "rsub", "neg") and not found.isdisjoint(node.parents)
        is_view = node.name in _VIEWS and node.arguments[0] in found
        if node.side == Side.ROWS and (node.name == "lgamma" or is_sum or is_view):
            found.add(node)
    return found


def _unknown(operation: str) -> Untraceable:
    return Untraceable(f"log_prob uses {operation} where parameters and rows have met")

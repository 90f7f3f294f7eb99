"""Two records of one `log_prob`, on different numbers of particles and rows, made into one."""

from collections.abc import Mapping
from fractions import Fraction
from itertools import product

import torch
from torch import Tag, Tensor

from torchsmc.tracing.graph import Argument, Graph, Node, Size, Untraceable
from torchsmc.tracing.recorder import Record

#: The particles and rows of each record. They are primes, so a ratio tells what a size is made of.
FIRST, SECOND = (3, 5), (7, 11)
_POWERS = {
    Fraction(SECOND[0], FIRST[0]) ** a * Fraction(SECOND[1], FIRST[1]) ** b: (a, b)
    for a, b in product(range(3), repeat=2)
}


class OtherSteps(Untraceable):
    """The two records are not of the same calls."""


def generalised(first: Record, second: Record, graph: Graph) -> Record:
    """A record in which the whole numbers that differ between these are each a `Size`."""
    twins: dict[Node, Node] = {}
    made: dict[Node, Node] = {}

    def merged(a: Argument, b: Argument, may_be_size: bool) -> Argument:
        if isinstance(a, Node) and twins[a] is b:
            return made[a]
        if isinstance(a, tuple) and isinstance(b, tuple) and len(a) == len(b):
            return tuple(merged(*pair, may_be_size) for pair in zip(a, b, strict=True))
        if _is_same(a, b, twins):
            return a
        if may_be_size and type(a) is type(b) is int and a and Fraction(b, a) in _POWERS:
            powers = _POWERS[Fraction(b, a)]
            return Size(a // Size(1, *powers).at(*FIRST), *powers)
        raise OtherSteps(
            f"what log_prob gives to {one.name or 'torch'} changes with the number of particles "
            "or rows, or from call to call"
        )

    for one, other in zip(first.nodes, second.nodes, strict=False):
        if not _is_alike(one, other):
            break
        is_arithmetic = Tag.pointwise in getattr(one.function, "tags", ())
        arguments, options = merged(
            (one.arguments, one.options), (other.arguments, other.options), not is_arithmetic
        )
        shape = merged(one.shape, other.shape, True)
        node = Node(one.function, arguments, options, shape, one.dtype, one.side, one.captured)
        twins[one], made[one] = other, graph.shared(node)
    if not _ends_alike(first, second, twins):
        raise OtherSteps(
            "log_prob takes other steps or constants for other rows, as a loop over them does"
        )
    lists = ([made[node] for node in nodes] for nodes in (first.assumptions, first.failures))
    return Record(list(made.values()), made[first.result], *lists)


def is_repeat(first: Record, second: Record) -> bool:
    """Whether two records have just the same steps and constants."""
    twins: dict[Node, Node] = {}
    for one, other in zip(first.nodes, second.nodes, strict=False):
        given = ((node.arguments, node.options, node.shape) for node in (one, other))
        if not (_is_alike(one, other) and _is_same(next(given), next(given), twins)):
            return False
        twins[one] = other
    return _ends_alike(first, second, twins)


def _ends_alike(first: Record, second: Record, twins: Mapping[Node, Node]) -> bool:
    is_whole = len(twins) == len(first.nodes) == len(second.nodes)
    return is_whole and _is_same(first[1:], second[1:], twins)


def _is_alike(one: Node, other: Node) -> bool:
    is_same_call = (one.function, one.dtype, one.side) == (other.function, other.dtype, other.side)
    return is_same_call and _is_same(one.captured, other.captured, {})


def _is_same(a: Argument, b: Argument, twins: Mapping[Node, Node]) -> bool:
    if isinstance(a, Node):
        return twins.get(a) is b
    if type(a) is not type(b):
        return False
    if isinstance(a, tuple | list):
        return len(a) == len(b) and all(_is_same(x, y, twins) for x, y in zip(a, b, strict=True))
    if isinstance(a, Tensor):
        if a.shape != b.shape or a.layout != b.layout:
            return False
        if a.layout != torch.strided:
            a, b = a.to_sparse_coo().coalesce(), b.to_sparse_coo().coalesce()
            return _is_same((a.indices(), a.values()), (b.indices(), b.values()), twins)
        return torch.equal(a, b) or bool(((a == b) | (a.isnan() & b.isnan())).all())
    return a == b or (a != a and b != b)

"""The operations that a `log_prob` called, for any numbers of particles and rows."""

import enum
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

#: What an operation takes: nodes, sizes, plain values, and tuples of these.
Argument = Any


class Untraceable(Exception):
    """Its text says why, and follows the word "since"."""


class Side(enum.IntFlag):
    """What a value depends on."""

    NEITHER = 0
    PARAMETERS = 1
    ROWS = 2
    BOTH = 3


@dataclass(frozen=True)
class Size:
    """A factor, times powers of the numbers of particles and rows."""

    factor: int
    particles: int
    rows: int

    def at(self, particles: int = 1, rows: int = 1) -> int:
        return self.factor * particles**self.particles * rows**self.rows

    def power(self, side: Side) -> int:
        return self.particles if side == Side.PARAMETERS else self.rows


#: The length of the axis along which the values of a side lie.
LENGTHS = {Side.PARAMETERS: Size(1, 1, 0), Side.ROWS: Size(1, 0, 1)}


@dataclass(eq=False, repr=False)
class Node:
    """A call, an input, or a tensor that came from outside."""

    function: Callable[..., Any] | None
    arguments: tuple[Argument, ...] = ()
    options: tuple[tuple[str, Argument], ...] = ()
    shape: tuple[int | Size, ...] = ()
    #: None for a call that gives several tensors.
    dtype: torch.dtype | None = None
    side: Side = Side.NEITHER
    captured: Tensor | None = None
    parents: list["Node"] = field(init=False)
    #: Whether it is one tensor, whatever the particles and rows are and however many.
    is_fixed: bool = field(init=False)

    def __post_init__(self) -> None:
        atoms = list(_atoms((self.arguments, self.options)))
        self.parents = [atom for atom in atoms if isinstance(atom, Node)]
        for parent in self.parents:
            self.side |= parent.side
        is_sized = any(isinstance(atom, Size) for atom in atoms)
        self.is_fixed = not (self.side or is_sized) and all(p.is_fixed for p in self.parents)

    @property
    def name(self) -> str:
        """The operation, without its overload."""
        return getattr(self.function, "__name__", "").partition(".")[0]

    @property
    def unit_shape(self) -> tuple[int, ...]:
        """For one particle and one row."""
        return substituted(self.shape, at_unit)

    @cached_property
    def constant(self) -> Tensor:
        """Of a node of neither side, for one particle and one row."""
        if self.function is None:
            assert self.captured is not None
            return self.captured
        return self.call(lambda atom: atom.constant if isinstance(atom, Node) else at_unit(atom))

    def call(self, value_of: Callable[[Argument], Argument]) -> Any:
        assert self.function is not None
        options = {name: substituted(value, value_of) for name, value in self.options}
        return self.function(*substituted(self.arguments, value_of), **options)


def at_unit(atom: Argument) -> Argument:
    return atom.factor if isinstance(atom, Size) else atom


def substituted(argument: Argument, value_of: Callable[[Argument], Argument]) -> Argument:
    if isinstance(argument, (tuple, list)):
        return tuple([substituted(part, value_of) for part in argument])
    return value_of(argument)


def _atoms(argument: Argument) -> Iterator[Argument]:
    for part in argument:
        if isinstance(part, tuple):
            yield from _atoms(part)
        else:
            yield part


class Graph:
    """Makes each distinct call once."""

    def __init__(self) -> None:
        self._known: dict[object, Node] = {}

    def shared(self, node: Node) -> Node:
        if node.function is None:
            return node
        key = node.function, node.arguments, node.options, node.dtype
        return self._known.setdefault(key, node)

    def call(
        self, function: Callable[..., Any], *arguments: Argument, dtype: torch.dtype | None = None
    ) -> Node:
        return self.shared(Node(function, arguments, dtype=dtype))


def ancestors(outputs: Iterable[Node], stops: Callable[[Node], bool]) -> list[Node]:
    """The outputs and all that they need, each after its parents."""
    done: dict[Node, None] = {}
    waiting = list(outputs)[::-1]
    while waiting:
        node = waiting[-1]
        if missing := [] if stops(node) else [p for p in node.parents if p not in done]:
            waiting += missing[::-1]
        else:
            done[waiting.pop()] = None
    return list(done)


class _Call(NamedTuple):
    """A node, laid out so that chains can afford to replay it thousands of times."""

    node: Node
    #: The places of the arguments that are nodes, and of the others that must be worked out.
    of_nodes: list[int]
    of_others: list[int]
    #: Values that nothing later needs.
    spent: list[Node]

    @classmethod
    def of(cls, node: Node) -> "_Call":
        def varies(argument: Argument) -> bool:
            return any(isinstance(a, Node | Size | torch.dtype) for a in _atoms((argument,)))

        given = dict(enumerate(node.arguments))
        of_nodes = [place for place in given if isinstance(given[place], Node)]
        of_others = [place for place in given if place not in of_nodes and varies(given[place])]
        return cls(node, of_nodes, of_others, [])


class Replay:
    """Computes some nodes of one side from its inputs."""

    def __init__(self, outputs: Sequence[Node]) -> None:
        self._outputs = outputs
        nodes = ancestors(outputs, lambda node: node.is_fixed)
        self._fixed = {node: node.constant for node in nodes if node.is_fixed}
        self._calls = [_Call.of(node) for node in nodes if node.function and not node.is_fixed]
        last_users = {parent: call for call in self._calls for parent in call.node.parents}
        for parent in last_users.keys() - set(outputs):
            last_users[parent].spent.append(parent)
        #: The most numbers that a call gives for one particle or row.
        self.width = max((math.prod(call.node.unit_shape) for call in self._calls), default=1)

    def __call__(
        self,
        inputs: Mapping[Node, Tensor],
        particles: int = 1,
        rows: int = 1,
        least: torch.dtype = torch.float32,
    ) -> list[Tensor]:
        """Values that were float32 when they were recorded take the `least` precision."""

        def value_of(atom: Argument) -> Argument:
            if isinstance(atom, Node):
                return values[atom]
            if isinstance(atom, Size):
                return atom.at(particles, rows)
            return least if atom is torch.float32 else atom

        def cast(node: Node, value: Tensor) -> Tensor:
            dtype = least if node.dtype is torch.float32 else node.dtype
            return value if dtype is None or value.dtype is dtype else value.to(dtype)

        values = {node: cast(node, value) for node, value in {**self._fixed, **inputs}.items()}
        for node, of_nodes, of_others, spent in self._calls:
            assert node.function is not None
            given = list(node.arguments)
            for place in of_nodes:
                given[place] = values[given[place]]
            for place in of_others:
                given[place] = substituted(given[place], value_of)
            options = dict(substituted(node.options, value_of)) if node.options else {}
            values[node] = cast(node, node.function(*given, **options))
            for parent in spent:
                del values[parent]
        return [values[node] for node in self._outputs]

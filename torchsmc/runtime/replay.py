"""Many small kernels as one launch, by CUDA graphs.

A GPU runs a small kernel sooner than Python can ask for the next. So a function that is called
again and again with the same shapes is recorded once, and from then on only replayed.
"""

import os
import threading
import warnings
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import lru_cache, partial, wraps
from typing import Any, TypeVar, cast

import torch
from torch import Generator, Tensor

from torchsmc.runtime import private
from torchsmc.runtime.records import like

Function = TypeVar("Function", bound=Callable[..., Any])

#: With more numbers in a tensor, a kernel takes about as long as its launch. A judgement.
MOST_CELLS = 2**20
# Each graph holds the memory of one call.
_MOST_GRAPHS = 32
# Lengths are padded to this times a power of eight, so that few graphs serve them all.
_LEAST_PADDED = 128
# Of a replay against the plain call. Atomic adds come in any order.
_ROUNDING = 1e-4

_graphs: ContextVar[Callable[..., "_Graph"] | None] = ContextVar("graphs", default=None)


@contextmanager
def replaying(device: torch.device) -> Iterator[None]:
    """Within it, a `replayed` function uses graphs on this device."""
    if device.type != "cuda" or not torch.cuda.is_available() or _graphs.get():
        yield
        return
    stream = torch.cuda.Stream(device)
    graphs = lru_cache(_MOST_GRAPHS)(lambda function, *_: _Graph(function, stream))
    try:
        with _using(graphs):
            yield
    finally:
        if graphs.cache_info().currsize:
            graphs.cache_clear()
            torch.cuda.empty_cache()  # nothing else can use the memory that they had


def padded_length(count: int) -> int:
    length = _LEAST_PADDED
    while length < count:
        length *= 8
    return length


def replayed(function: Function, pads: bool = False) -> Function:
    """For a function whose results follow from its arguments alone, and that never waits.

    Arguments and results are nested tuples and lists. Whatever in them is not a tensor must be
    hashable, and each value of it gets a graph of its own. Any other tensor that the function
    reads must stay as it is. Its Python does not run in a replay, so it can count nothing.

    Args:
        pads: The tensors of the first argument may be filled up with zeros along their first axis.
    """

    @wraps(function)
    def call(*arguments: Any) -> Any:
        if (graphs := _graphs.get()) is None:
            return function(*arguments)
        given = _tensors(arguments)
        shapes = [tuple(each.shape) for each in given]
        for k in range(len(_tensors(arguments[0])) * pads):
            shapes[k] = padded_length(shapes[k][0]), *shapes[k][1:]
        if not all(map(_suits, given, shapes)):
            return function(*arguments)
        kinds = iter(zip(shapes, (each.dtype for each in given), strict=True))
        mode = torch.is_inference_mode_enabled()
        with _using(None):
            return graphs(function, _outline(arguments, kinds), mode)(arguments, shapes)

    return cast(Function, call)


def replayed_padded(function: Function) -> Function:
    return replayed(function, pads=True)


class _Graph:
    """The first call is plain, and the second is recorded. If a replay does not then give what the
    first call did, or the function has waited for the device, all calls are plain.
    """

    def __init__(self, function: Callable[..., Any], stream: "torch.cuda.Stream") -> None:
        self._function, self._stream = function, stream
        #: Where every call's arguments are copied to, and where a replay leaves its results.
        self._inputs: Any = None
        self._outputs: Any = None
        self._lengths: list[int] = []
        #: The first call's results, and the generators' states before it.
        self._first: tuple[Any, list[Tensor]] | None = None
        self._graph: torch.cuda.CUDAGraph | None = None

    def __call__(self, arguments: tuple[Any, ...], shapes: Sequence[tuple[int, ...]]) -> Any:
        if is_first := self._inputs is None:
            self._inputs = _with_tensors(arguments, map(_blank, _tensors(arguments), shapes))
            self._generators = [each for each in arguments if isinstance(each, Generator)]
        elif self._first:
            self._record(*self._first)
            self._first = None
        self._take_in(_tensors(arguments))
        if self._graph:
            self._graph.replay()
            return _cloned(self._outputs)
        if is_first and _may_record():
            self._first = self._try_without_waits()
        return _cloned(self._first[0] if self._first else self._run())

    def _take_in(self, sources: Sequence[Tensor]) -> None:
        lengths = [each.shape[:1].numel() for each in sources]
        pairs = list(zip(self._given, lengths, strict=True))
        if lengths < self._lengths:  # the padded ones come first, and change together
            private.zero_all([each[n:] for each, n in pairs if each.ndim and n < len(each)])
        self._lengths = lengths
        _copy([each[:length] if each.ndim else each for each, length in pairs], sources)

    def _run(self) -> Any:
        # As new objects, or a cache could take them for those of the last call.
        return self._function(*_with_tensors(self._inputs, map(Tensor.detach, self._given)))

    @property
    def _given(self) -> list[Tensor]:
        return _tensors(self._inputs)

    def _try_without_waits(self) -> tuple[Any, list[Tensor]] | None:
        """A wait during a recording would leave torch's own generator unusable."""
        states = [each.get_state() for each in self._generators]
        try:
            with _beside(self._stream), _refusing_waits():
                return self._run(), states
        except RuntimeError:  # the plain call raises any other again
            self._set_states(states)
            return None

    def _record(self, expected: Any, first_states: Sequence[Tensor]) -> None:
        if not _may_record():
            return
        graph, states = torch.cuda.CUDAGraph(), [each.get_state() for each in self._generators]
        for each in self._generators:
            graph.register_generator_state(each)
        try:
            with _beside(self._stream):
                graph.capture_begin(capture_error_mode="thread_local")
                try:
                    outputs = self._run()
                finally:
                    graph.capture_end()
        except RuntimeError as error:
            error.add_note("Set TORCHSMC_CUDA_GRAPHS=0 to do without CUDA graphs")
            raise
        self._set_states(first_states)
        graph.replay()
        self._set_states(states)
        if _agree(_tensors(outputs), _tensors(expected)):
            self._graph, self._outputs = graph, outputs

    def _set_states(self, states: Sequence[Tensor]) -> None:
        for generator, state in zip(self._generators, states, strict=True):
            generator.set_state(state)


def _may_record() -> bool:
    """Meanwhile another thread could neither wait for the GPU nor draw from torch's generator."""
    others = (each for each in threading.enumerate() if each is not threading.current_thread())
    is_alone = all(each.daemon or each.name.startswith("torchsmc") for each in others)
    return is_alone and os.environ.get("TORCHSMC_CUDA_GRAPHS") != "0"


def _blank(tensor: Tensor, shape: tuple[int, ...]) -> Tensor:
    return torch.empty_like(tensor) if tensor.shape == shape else tensor.new_zeros(shape)


def _suits(tensor: Tensor, shape: tuple[int, ...]) -> bool:
    is_plain = tensor.is_cuda and tensor.layout == torch.strided and not tensor.requires_grad
    return is_plain and torch.Size(shape).numel() <= MOST_CELLS


@contextmanager
def _using(graphs: Callable[..., _Graph] | None) -> Iterator[None]:
    token = _graphs.set(graphs)
    try:
        yield
    finally:
        _graphs.reset(token)


@contextmanager
def _beside(stream: "torch.cuda.Stream") -> Iterator[None]:
    """CUDA records on any stream but the default one."""
    usual = torch.cuda.current_stream(stream.device)
    stream.wait_stream(usual)
    try:
        with torch.cuda.stream(stream):
            yield
    finally:
        usual.wait_stream(stream)


@contextmanager
def _refusing_waits() -> Iterator[None]:
    before = torch.cuda.get_sync_debug_mode()
    with warnings.catch_warnings(action="ignore"):  # that the mode is a prototype
        torch.cuda.set_sync_debug_mode("error")
    try:
        yield
    finally:
        torch.cuda.set_sync_debug_mode(before)


def _copy(targets: Sequence[Tensor], sources: Sequence[Tensor]) -> None:
    """In about one launch for each type."""
    groups: dict[Hashable, list[tuple[Tensor, Tensor]]] = {}
    for target, source in zip(targets, sources, strict=True):
        if source.numel():  # one that has other strides would part its whole group
            kind = source.dtype, source.stride() == target.stride()
            groups.setdefault(kind, []).append((target, source))
    for pairs in groups.values():
        private.copy_all(*zip(*pairs, strict=True))


def _cloned(results: Any) -> Any:
    found = _tensors(results)
    _copy(clones := list(map(torch.empty_like, found)), found)
    return _with_tensors(results, iter(clones))


def _agree(found: Sequence[Tensor], expected: Sequence[Tensor]) -> bool:
    one, other = (torch.cat([t.flatten() for t in each]).double() for each in (found, expected))
    tolerance = 0.0 if torch.are_deterministic_algorithms_enabled() else _ROUNDING
    return torch.allclose(one, other, tolerance, tolerance, equal_nan=True)


def _tensors(value: object) -> list[Tensor]:
    if isinstance(value, tuple | list):
        return [tensor for part in value for tensor in _tensors(part)]
    return [value] if isinstance(value, Tensor) else []


def _with_tensors(value: Any, tensors: Iterator[Tensor]) -> Any:
    if isinstance(value, tuple | list):
        parts = [_with_tensors(part, tensors) for part in value]
        return parts if isinstance(value, list) else like(value, parts)
    return next(tensors) if isinstance(value, Tensor) else value


def _outline(value: Any, kinds: Iterator[Hashable]) -> Hashable:
    """All but the tensors' values."""
    if isinstance(value, tuple | list):
        return type(value), *map(partial(_outline, kinds=kinds), value)
    return next(kinds) if isinstance(value, Tensor) else value

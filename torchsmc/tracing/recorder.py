"""Recording the ATen operations of one call, with its in-place writes turned into new values."""

import itertools
import math
import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tag, Tensor
from torch.overrides import TorchFunctionMode

from torchsmc.runtime import private
from torchsmc.runtime.supports import judged_by
from torchsmc.tracing.bounds import Bounds, Interval
from torchsmc.tracing.graph import Argument, Node, Side, Untraceable, ancestors, substituted

aten: Any = torch.ops.aten
#: Ways to a tensor's numbers that pass no operation.
_ESCAPES = {
    *("tolist", "numpy", "__array__", "__dlpack__", "data_ptr", "untyped_storage", "storage"),
    *("__reduce_ex__", "__deepcopy__", "apply_", "map_", "__set__"),
}
#: These take only a shape from their first argument, and fill it with this or their last.
_FILLS = {
    **dict.fromkeys(("zeros_like", "empty_like", "new_zeros", "new_empty", "zero_"), 0),
    **dict.fromkeys(("ones_like", "new_ones"), 1),
    **dict.fromkeys(("full_like", "new_full", "fill_")),
}
_MASKABLE = {aten.index.Tensor, aten.index_put.default, aten.index_put_.default}
_FALLIBLE = {
    *("_linalg_eigh", "linalg_eig", "_linalg_eigvals", "_linalg_svd", "linalg_pinv"),
    *("linalg_lstsq", "cholesky", "cholesky_inverse"),
}
_RESHAPES = {"view", "_unsafe_view", "_reshape_alias", "detach", "alias"}


class Record(NamedTuple):
    #: Each after its parents. The parameters come first, then the rows, and then any states.
    nodes: list[Node]
    result: Node
    #: Flags on the rows, none of which was taken to be set.
    assumptions: list[Node]
    #: Codes that are not 0 where a matrix could not be factorised.
    failures: list[Node]


def record(
    call: Callable[[], Tensor],
    parameters: Mapping[Tensor, Interval],
    rows: Sequence[Tensor],
    assumes_support: bool,
    states: Sequence[Tensor] = (),
    draws: Mapping[object, Callable[..., Tensor]] | None = None,
) -> Record:
    """With `assumes_support`, the guards that concern only rows are left out, as assumptions.

    `states` are inputs of both sides. So are the results of the random operations in `draws`,
    which gives a stand-in for each. Their only option is their place among all such calls.
    """
    recorder = _Recorder(parameters, rows, assumes_support, states, draws or {})
    try:
        with (
            judged_by(recorder.is_never_set),
            _Escapes(recorder),
            private.dispatching(recorder.run),
        ):
            values = call()
    except Exception:
        if not recorder.refusal:  # which may well have led to it
            raise
    if recorder.refusal:
        raise Untraceable(recorder.refusal)
    ends = recorder.node_of(values), recorder.assumptions, recorder.failures
    nodes = ancestors([*recorder.inputs, ends[0], *ends[1], *ends[2]], lambda _: False)
    return Record(nodes, *ends)


@dataclass
class _Memory:
    #: What it holds now.
    node: Node
    #: Whether it outlives the call.
    is_outside: bool


class _Held(NamedTuple):
    #: Kept, so that no other takes its id.
    tensor: Tensor
    memory: _Memory
    #: The calls that lead from the memory to this view of it.
    views: tuple[Node, ...] = ()


class _Recorder:
    """It never raises inside the user's code, which might catch that and go on."""

    def __init__(
        self,
        parameters: Mapping[Tensor, Interval],
        rows: Sequence[Tensor],
        assumes_support: bool,
        states: Sequence[Tensor],
        draws: Mapping[object, Callable[..., Tensor]],
    ) -> None:
        self._draws, self._places_of_draws = draws, itertools.count()
        self.assumptions: list[Node] = []
        self.failures: list[Node] = []
        self.refusal = ""
        self._held: dict[int, _Held] = {}
        self._addresses: set[int] = set()
        self._is_paused, self._assumes_support = False, assumes_support
        inputs = {self._enter(value, Side.PARAMETERS): ends for value, ends in parameters.items()}
        self._bounds = Bounds(inputs)
        self.inputs = [*inputs, *(self._enter(leaf, Side.ROWS) for leaf in rows)]
        self.inputs += [self._enter(leaf, Side.BOTH) for leaf in states]

    def run(self, function: Any, arguments: Sequence[Any], options: dict[str, Any]) -> Any:
        if self._is_paused or self.refusal:
            return function(*arguments, **options)
        if (
            function in _MASKABLE
            and (axis := self._masked_axis(function, arguments[1])) is not None
        ):
            return self._unmasked(function, axis, *arguments)
        call = None
        with self._noting():
            given = substituted((arguments, sorted(options.items())), self._argument)
            call = Node(function, *given)
        with self._paused():
            result = self._draws.get(function, function)(*arguments, **options)
        if call is not None:
            with self._noting():
                self._note(call, function, arguments, result)
        return result

    def node_of(self, tensor: Tensor) -> Node:
        if id(tensor) not in self._held:
            if _address(tensor) in self._addresses:
                raise Untraceable("log_prob shares a tensor's memory in a way that torch hides")
            self._enter(tensor, Side.NEITHER)
        _, memory, views = held = self._held[id(tensor)]
        if views and views[0].arguments[0] is not memory.node:  # it has been written since
            views = self._viewed(memory.node, views)
            self._held[id(tensor)] = held._replace(views=views)
        return views[-1] if views else memory.node

    def is_never_set(self, flags: Tensor) -> bool:
        with self._noting():
            node = self.node_of(flags := torch.func.debug_unwrap(flags))
            if node.side == Side.NEITHER:
                return not flags.any()
            if node.side == Side.ROWS and self._assumes_support:
                self.assumptions.append(node)
                return True
            return self._bounds(node) == (0, 0)
        return False

    def note_escape(self, name: str, arguments: Sequence[object]) -> None:
        if not self._is_paused:
            with self._noting():
                tensors = (torch.func.debug_unwrap(a) for a in arguments if isinstance(a, Tensor))
                if any(self.node_of(tensor).side for tensor in tensors):
                    raise Untraceable(f"log_prob takes numbers out of torch, by {name}")

    def _masked_axis(self, function: Any, indices: Sequence[Tensor | None]) -> int | None:
        """Where the only index begins, if that is a mask which is no constant.

        What a mask of the rows has read can only be written back, but one of parameters may sum it.
        """
        *leading, mask = indices
        sides = Side.ROWS if function is aten.index.Tensor else Side.BOTH
        if mask is not None and mask.dtype == torch.bool and all(i is None for i in leading):
            with self._noting():
                return len(leading) if self.node_of(mask).side & sides else None
        return None

    def _unmasked(
        self,
        function: Any,
        axis: int,
        base: Tensor,
        indices: Sequence[Tensor],
        value: Tensor | None = None,
        adds: bool = False,
    ) -> Tensor:
        """Reading by a mask takes every entry, and writing by it then chooses among them."""

        def run(operation: Any, *arguments: object) -> Tensor:
            return self.run(operation, arguments, {})

        mask, reshape = indices[-1], aten._unsafe_view.default
        after = base.shape[axis + mask.ndim :]
        flat = (*base.shape[:axis], mask.numel(), *after)
        if value is None:
            return run(reshape, self._compact(base), flat)
        value = run(reshape, self._compact(run(aten.expand.default, value, flat)), base.shape)
        value = run(aten.add.Tensor, base, value) if adds else value
        flags = run(reshape, self._compact(mask), (*mask.shape, *[1] * len(after)))
        chosen = run(aten.where.self, flags, value, base)
        return (
            chosen if function is aten.index_put.default else run(aten.copy_.default, base, chosen)
        )

    def _compact(self, tensor: Tensor) -> Tensor:
        return self.run(aten.clone.default, (tensor,), {"memory_format": torch.contiguous_format})

    @contextmanager
    def _paused(self) -> Iterator[None]:
        before, self._is_paused = self._is_paused, True
        try:
            yield
        finally:
            self._is_paused = before

    @contextmanager
    def _noting(self) -> Iterator[None]:
        try:
            with self._paused():
                yield
        except Untraceable as refusal:
            self.refusal = self.refusal or str(refusal)

    def _argument(self, atom: object) -> Argument:
        return self.node_of(atom) if isinstance(atom, Tensor) else atom

    def _enter(self, tensor: Tensor, side: Side) -> Node:
        copy = None if side else tensor.detach().clone()
        node = Node(None, shape=tuple(tensor.shape), dtype=tensor.dtype, side=side, captured=copy)
        self._hold(tensor, _Memory(node, is_outside=True))
        return node

    def _hold(self, tensor: Tensor, memory: _Memory, views: tuple[Node, ...] = ()) -> None:
        self._held[id(tensor)] = _Held(tensor, memory, views)
        if memory.node.side and (address := _address(tensor)):
            self._addresses.add(address)

    def _note(self, call: Node, function: Any, arguments: Sequence[Any], result: Any) -> None:
        name = call.name
        if name == "_linalg_check_errors":
            self.failures.append(call.arguments[0])
            return
        if function in self._draws:
            place = ("place", next(self._places_of_draws))
            call = Node(function, call.arguments, (place,), side=Side.BOTH)
        else:
            _refuse_unrepeatable(call, function)
        if name == "lift_fresh":  # a tensor that was made from Python's numbers
            self._hold(result, _Memory(call.arguments[0], is_outside=False))
        elif Tag.inplace_view in function.tags:
            self._view(replace(call, function=_functional(function)), arguments[0], result)
        elif private.writes(function):
            self._write(_like(result, _written(call, function, result)), arguments[0])
        elif name in _RESHAPES:
            self._view(_reshaped(call.arguments[0], tuple(result.shape)), arguments[0], result)
        elif function.is_view:
            self._view(call, arguments[0], result)
        elif name in _FILLS:
            self._hold(result, _Memory(_like(result, _filled(call, result)), False))
        elif isinstance(result, Tensor | tuple | list):
            for tensor, nodes in self._outputs(call, result):
                self._hold(tensor, _Memory(nodes[-1], is_outside=False))
        elif call.side and not self._is_settled(call):
            raise Untraceable(
                "log_prob takes a Python number from the parameters or the rows, as `if`, "
                "`item()` and `validate_args=True` do"
            )

    def _is_settled(self, call: Node) -> bool:
        """Whether it asks for a flag that can never be set, as a check of a variance's sign may."""
        return call.name == "_local_scalar_dense" and self._bounds(call.arguments[0]) == (0, 0)

    def _outputs(self, call: Node, result: Any) -> list[tuple[Tensor, tuple[Node, ...]]]:
        if isinstance(result, Tensor):
            return [(result, (_like(result, call),))]
        return [
            (tensor, (call, _like(tensor, Node(operator.getitem, (call, place)))))
            for place, tensor in enumerate(result)
            if isinstance(tensor, Tensor)
        ]

    def _view(self, call: Node, base: Tensor, result: Any) -> None:
        _, memory, views = self._held[id(base)]
        for tensor, nodes in self._outputs(call, result):
            self._hold(tensor, memory, (*views, *nodes))

    def _viewed(self, node: Node, views: Sequence[Node]) -> tuple[Node, ...]:
        """The same views, of another node."""
        made = [node]
        for view in views:
            dtype = view.dtype and node.dtype
            given = (made[-1], *view.arguments[1:])
            made.append(Node(view.function, given, view.options, view.shape, dtype))
        return tuple(made[1:])

    def _write(self, value: Node, target: Tensor) -> None:
        _, memory, views = self._held[id(target)]
        if memory.is_outside:
            raise Untraceable("log_prob writes into its parameters, its rows or a buffer")
        if views:
            whole = memory.node
            flat = (math.prod(whole.shape),)  # type: ignore[arg-type]
            count = Node(_places, (flat, target.device), (), flat, torch.int64)
            places = self._viewed(_reshaped(count, whole.shape), views)[-1]
            given = (_reshaped(whole, flat), (places,), value)
            value = Node(aten.index_put.default, given, (), flat, whole.dtype)
            value = _reshaped(value, whole.shape)
        memory.node = value
        self._hold(target, memory, views)


class _Escapes(TorchFunctionMode):
    def __init__(self, recorder: _Recorder) -> None:
        super().__init__()
        self._recorder = recorder

    def __torch_function__(
        self,
        function: Callable[..., Any],
        types: object,
        args: Sequence[Any] = (),
        kwargs: dict[str, Any] | None = None,
    ) -> object:
        name, options = getattr(function, "__name__", ""), kwargs or {}
        if name in _ESCAPES:
            self._recorder.note_escape(name, args)
        if name == "one_hot" and (count := (*args, options.get("num_classes", -1))[1]) > 0:
            # Its own check of the classes would take their extremes as Python numbers.
            return self._recorder.run(aten.one_hot.default, (args[0], count), {})
        return function(*args, **options)


def _like(tensor: Tensor, node: Node) -> Node:
    node.shape, node.dtype = tuple(tensor.shape), tensor.dtype
    return node


def _address(tensor: Tensor) -> int | None:
    return tensor.untyped_storage().data_ptr() if tensor.layout == torch.strided else None


def _refuse_unrepeatable(call: Node, function: Any) -> None:
    name = call.name
    if Tag.nondeterministic_seeded in function.tags and "attention" not in name:
        raise Untraceable(f"log_prob draws random numbers, by {name}")
    if name.startswith("as_strided") or function is aten.view.dtype:
        raise Untraceable(f"log_prob reads a tensor's memory, by {name}")
    if name in _FALLIBLE and call.side & Side.PARAMETERS:
        raise Untraceable(f"log_prob uses {name}, which one bad particle would stop for all")
    if name == "index":
        is_dynamic = any(i and i.side and i.dtype == torch.bool for i in call.arguments[1])
    else:
        is_dynamic = Tag.dynamic_output_shape in function.tags and name != "one_hot"
    if is_dynamic and call.side:
        raise Untraceable(
            f"log_prob makes a tensor whose shape depends on values, by {name}, where "
            "torch.where may serve"
        )


def _functional(function: Any) -> Any:
    name, overload = function.__name__.split(".")
    twin = getattr(getattr(aten, name.removesuffix("_"), None), overload, None)
    if twin is None or not name.endswith("_"):
        raise Untraceable(f"log_prob writes in place, by {name}")
    return twin


def _written(call: Node, function: Any, result: Tensor) -> Node:
    """What an in-place operation leaves in its first argument."""
    if call.name == "copy_" or (call.name == "fill_" and isinstance(call.arguments[1], Node)):
        return Node(aten.expand.default, (call.arguments[1], tuple(result.shape)))
    if call.name in _FILLS:
        return _filled(call, result)
    return replace(call, function=_functional(function))


def _filled(call: Node, like: Tensor) -> Node:
    number = call.arguments[-1] if _FILLS[call.name] is None else _FILLS[call.name]
    options = ("device", like.device), ("dtype", like.dtype)
    return Node(aten.full.default, (tuple(like.shape), number), options)


def _reshaped(node: Node, shape: tuple[Argument, ...]) -> Node:
    return Node(torch.reshape, (node, shape), (), shape, node.dtype)


def _places(shape: tuple[int], device: torch.device) -> Tensor:
    return torch.arange(shape[0], device=device)

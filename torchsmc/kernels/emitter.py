"""Writing loops over `Lanes` as LLVM code, and compiling them in a few hundredths of a second."""

import ctypes
import math
import os
import sys
from array import array
from collections.abc import Callable, Sequence
from functools import cache
from itertools import chain, pairwise
from types import SimpleNamespace

import llvmlite.binding as llvm
import numpy as np
from llvmlite import ir
from numpy.typing import DTypeLike

from torchsmc.kernels.compiler import run_on_threads
from torchsmc.kernels.lanes import Lanes, Mask, Preamble
from torchsmc.kernels.values import Nested, map_values

_INDEX = ir.IntType(64)
_ELEMENTS = {
    "float32": ir.FloatType(),
    "float64": ir.DoubleType(),
    "int32": ir.IntType(32),
    "int64": _INDEX,
}


@cache
def _processor() -> tuple[str, str]:
    """Its name and features. numba's variables choose another, for its kernels and for these."""
    if name := os.environ.get("NUMBA_CPU_NAME"):
        return name, os.environ.get("NUMBA_CPU_FEATURES", "")
    try:
        return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # some systems do not tell
        return "generic", ""


def has_wide_registers() -> bool:
    """32 of 64 bytes, and not the 16 of 32 bytes that AVX2 has, or NEON's 32 of 16."""
    return "+avx512f" in _processor()[1]


def aligned(*shape: int, dtype: DTypeLike = np.float64) -> np.ndarray:
    """Zeros that start on a cache line, so that no load straddles two."""
    size, item = math.prod(shape), np.dtype(dtype).itemsize
    room = np.zeros(size + 64 // item, dtype)
    start = -address_of(room) % 64 // item
    return room[start : start + size].reshape(shape)


def address_of(values: np.ndarray) -> int:
    return values.ctypes.data


def cuts(size: int, count: int) -> list[tuple[int, int]]:
    """`count` even spans, or one."""
    count = max(count, 1)
    return list(pairwise(size * part // count for part in range(count + 1)))


class Index:
    """An integer in the compiled code."""

    def __init__(self, builder: ir.IRBuilder, value: ir.Value) -> None:
        self.builder, self.value = builder, value

    @staticmethod
    def of(lanes: Lanes) -> "Index":
        """The whole part of the first lane."""
        builder = lanes.builder
        first = builder.extract_element(lanes.value, _INDEX(0))
        return Index(builder, builder.fptosi(first, _INDEX))

    def as_lane(self, like: Lanes) -> Lanes:
        number = self.builder.sitofp(self.value, like.value.type.element)
        return Lanes(self.builder, self.builder.insert_element(like.value, number, _INDEX(0)))

    def __add__(self, other: "Index | int") -> "Index":
        return Index(self.builder, self.builder.add(self.value, _lift(other)))

    def __sub__(self, other: "Index | int") -> "Index":
        return Index(self.builder, self.builder.sub(self.value, _lift(other)))

    def __mul__(self, other: "Index | int") -> "Index":
        return Index(self.builder, self.builder.mul(self.value, _lift(other)))

    def __mod__(self, other: int) -> "Index":
        return Index(self.builder, self.builder.urem(self.value, _lift(other)))

    def at_most(self, other: "Index | int") -> "Index":
        is_less = self.builder.icmp_signed("<", self.value, _lift(other))
        return Index(self.builder, self.builder.select(is_less, self.value, _lift(other)))


def _lift(index: Index | int) -> ir.Value:
    return index.value if isinstance(index, Index) else _INDEX(index)


class Array:
    """A contiguous array in the compiled code, by flat offset and with no bounds check."""

    def __init__(self, builder: ir.IRBuilder, pointer: ir.Value, dtype: str, width: int) -> None:
        self._builder, self._pointer = builder, pointer
        self._vector = ir.VectorType(_ELEMENTS[dtype], width)
        self._dtype = dtype

    def part(self, offset: Index | int, width: int | None = None) -> "Array":
        """The same memory from `offset` on, and for another number of lanes if that is given."""
        return Array(self._builder, self.address(offset), self._dtype, width or self._vector.count)

    def index(self, offset: Index | int) -> Index:
        entry = self._builder.load(self.address(offset))
        return Index(self._builder, self._builder.sext(entry, _INDEX))

    def splat(self, offset: Index | int) -> Lanes:
        """One entry in every lane."""
        builder, vector = self._builder, self._vector
        entry = builder.load(self.address(offset))
        first = builder.insert_element(vector(ir.Undefined), entry, _INDEX(0))
        zeros = ir.VectorType(ir.IntType(32), vector.count)(None)
        return Lanes(builder, builder.shuffle_vector(first, first, zeros))

    def load(self, offset: Index | int) -> Lanes:
        return Lanes(self._builder, self._builder.load(self._lanes_at(offset), align=4))

    def store(self, offset: Index | int, lanes: Lanes) -> None:
        self._builder.store(lanes.value, self._lanes_at(offset), align=4)

    def add(self, offset: Index | int, lanes: Lanes) -> None:
        """The array may be more precise than the lanes."""
        widened = Lanes(self._builder, self._builder.fpext(lanes.value, self._vector))
        self.store(offset, self.load(offset) + widened)

    def copy(self, offset: Index | int, source: "Array", place: Index | int) -> None:
        """One entry, from an array that may be less precise."""
        entry = self._builder.load(source.address(place))
        self._builder.store(self._builder.fpext(entry, self._vector.element), self.address(offset))

    def store_sum(self, offset: Index | int, lanes: Lanes) -> None:
        """One entry: the sum of the lanes."""
        builder, value = self._builder, lanes.value
        while (half := value.type.count // 2) > 0:
            masks = (
                ir.VectorType(ir.IntType(32), half)(list(range(at, at + half))) for at in (0, half)
            )
            value = builder.fadd(*(builder.shuffle_vector(value, value, mask) for mask in masks))
        builder.store(builder.extract_element(value, _INDEX(0)), self.address(offset))

    def address(self, offset: Index | int) -> ir.Value:
        return self._builder.gep(self._pointer, [_lift(offset)])

    def _lanes_at(self, offset: Index | int) -> ir.Value:
        return self._builder.bitcast(self.address(offset), self._vector.as_pointer())


class Emitter:
    """One function. `arguments` maps each name to an array's dtype, or to None for an integer."""

    def __init__(
        self,
        arguments: dict[str, str | None],
        dtype: str,
        width: int,
        caller: "Emitter | None" = None,
    ) -> None:
        types = [_ELEMENTS[kind].as_pointer() if kind else _INDEX for kind in arguments.values()]
        self._module: ir.Module = caller._module if caller else ir.Module()
        name = self._module.get_unique_name("kernel")
        function = ir.Function(self._module, ir.FunctionType(ir.VoidType(), types), name)
        self._builder = builder = ir.IRBuilder(function.append_basic_block())
        self.given = SimpleNamespace(**{
            name: Array(builder, value, kind, width) if kind else Index(builder, value)
            for (name, kind), value in zip(arguments.items(), function.args, strict=True)
        })  # fmt: skip
        self._width = width
        self.zero = self.zero_of(dtype)

    def zero_of(self, dtype: str) -> Lanes:
        return Lanes(self._builder, ir.VectorType(_ELEMENTS[dtype], self._width)(None))

    def local(self, count: int) -> Array:
        """Room on the stack for so many vectors of float64. Call it before any loop."""
        room = self._builder.alloca(ir.DoubleType(), count * self._width)
        room.align = 64
        return Array(self._builder, room, "float64", self._width)

    def invariant(self, values: Sequence[Lanes]) -> list[Lanes]:
        """The same lanes. What is later computed from them alone is computed here."""
        builder, after = self._builder, self._builder.append_basic_block()
        preamble = Preamble()
        preamble.position_before(builder.branch(after))
        builder.position_at_end(after)
        return [Lanes(preamble, lanes.value) for lanes in values]

    def loop(
        self,
        span: tuple[Index | int, Index | int, Index | int],
        body: Callable[..., Sequence[Lanes] | None],
        carried: Sequence[Lanes] = (),
    ) -> list[Lanes]:
        """`for index in range(*span): carried = body(index, *carried)`."""
        builder, (start, stop, step) = self._builder, span
        before = builder.block
        test, inside, after = (builder.append_basic_block() for _ in range(3))
        builder.branch(test)
        builder.position_at_end(test)
        nodes = [builder.phi(_INDEX), *(builder.phi(lanes.value.type) for lanes in carried)]
        builder.cbranch(builder.icmp_signed("<", nodes[0], _lift(stop)), inside, after)
        builder.position_at_end(inside)
        index, current = Index(builder, nodes[0]), [Lanes(builder, node) for node in nodes[1:]]
        updated = body(index, *current) or ()
        firsts = [_lift(start), *(lanes.value for lanes in carried)]
        laters = [(index + step).value, *(lanes.value for lanes in updated)]
        for node, first, later in zip(nodes, firsts, laters, strict=True):
            node.add_incoming(first, before)
            node.add_incoming(later, builder.block)
        builder.branch(test)
        builder.position_at_end(after)
        return current

    def repeat(
        self,
        span: tuple[Index | int, Index | int],
        body: Callable[[Index, Nested], Nested],
        state: Nested,
        unsettled: Callable[[Nested], Lanes] | None = None,
    ) -> tuple[Index, Nested]:
        """`values.repeat`, for a state of lanes."""
        builder = self._builder
        before, inside = builder.block, builder.append_basic_block()
        builder.branch(inside)
        builder.position_at_end(inside)
        index = Index(builder, builder.phi(_INDEX))
        current = map_values(lambda lanes: Lanes(builder, builder.phi(lanes.value.type)), state)
        updated, following = body(index, current), index + 1
        goes_on = builder.icmp_signed("<", following.value, _lift(span[1]))
        if unsettled:
            goes_on = builder.and_(goes_on, (unsettled(updated) > 0).anywhere(builder))

        def connect(node: Lanes | Index, first: Lanes | Index, later: Lanes | Index) -> None:
            node.value.add_incoming(first.value, before)
            node.value.add_incoming(later.value, builder.block)

        connect(index, Index(builder, _lift(span[0])), following)
        map_values(connect, current, state, updated)
        after = builder.append_basic_block()
        builder.cbranch(goes_on, inside, after)
        builder.position_at_end(after)
        return index, updated

    def when(self, mask: Mask, body: Callable[[], object]) -> None:
        """Run `body` only if the mask holds in some lane. It leaves its results in arrays."""
        with self._builder.if_then(mask.anywhere(self._builder)):
            body()

    def call(self, routine: "Emitter", *arrays: Array) -> None:
        """Call a function of arrays that was made with this one as its `caller`, and is whole."""
        if not routine._builder.block.is_terminated:
            routine._builder.ret_void()
        self._builder.call(routine._builder.function, [each.address(0) for each in arrays])

    def compile(self) -> Callable[..., None]:
        """A function of NumPy arrays and integers, by name. It runs without the GIL."""
        self._builder.ret_void()
        names = list(vars(self.given))
        function = self._load("kernel", len(names))

        def call(**given: np.ndarray | int) -> None:
            values = (given[name] for name in names)
            function(
                *(v if isinstance(v, int) else v.__array_interface__["data"][0] for v in values)
            )

        return call

    def compile_for_tasks(self) -> Callable[[Sequence[Sequence[int]]], None]:
        """A function of many calls' arguments, as integers and addresses in order.

        The threads share them out in machine code, since waiting for the GIL would take longer
        than a short call does.
        """
        self._builder.ret_void()
        kernel, size = self._builder.function, len(vars(self.given))
        signature = ir.FunctionType(ir.VoidType(), [_INDEX.as_pointer()])
        builder = ir.IRBuilder(ir.Function(self._module, signature, "drain").append_basic_block())
        # The table holds the next call's number, how many there are, and their arguments.
        (table,) = builder.function.args
        test, inside, after = (builder.append_basic_block() for _ in range(3))
        builder.branch(test)
        builder.position_at_end(test)
        number, entries = (
            builder.atomic_rmw("add", table, _INDEX(1), "monotonic"),
            Array(builder, table, "int64", 1),
        )
        builder.cbranch(builder.icmp_signed("<", number, entries.index(1).value), inside, after)
        builder.position_at_end(inside)
        values = (entries.index(Index(builder, number) * size + 2 + k).value for k in range(size))
        pairs = zip(values, kernel.function_type.args, strict=True)
        builder.call(
            kernel, [v if kind == _INDEX else builder.inttoptr(v, kind) for v, kind in pairs]
        )
        builder.branch(test)
        builder.position_at_end(after)
        builder.ret_void()
        drain = self._load("drain", 1)

        def run(calls: Sequence[Sequence[int]]) -> None:
            table = array("q", chain((0, len(calls)), *calls))
            run_on_threads(drain, table.buffer_info()[0], len(calls))

        return run

    def _load(self, name: str, num_arguments: int) -> Callable[..., None]:
        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
        target = llvm.Target.from_triple(llvm.get_process_triple())
        # In one block of memory, code can address its constants directly, and not by a register.
        is_compact = sys.platform == "linux" and target.triple.startswith("x86_64")
        layout = {"reloc": "pic", "codemodel": "small"} if is_compact else {}
        machine = target.create_target_machine(*_processor(), opt=2, jit=True, **layout)
        context = llvm.create_context()
        module = llvm.parse_assembly(str(self._module), context)
        engine = llvm.create_mcjit_compiler(module, machine, use_lmm=is_compact or None)
        engine.finalize_object()
        signature = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * num_arguments)
        function = signature(engine.get_function_address(name))
        vars(function)["owners"] = engine, context  # of the machine code
        return function

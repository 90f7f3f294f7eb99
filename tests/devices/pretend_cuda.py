"""A GPU for a machine without one: the CPU's arithmetic, under CUDA's rules.

Inside `pretend_cuda()`, memory that is sent to "cuda" stays where it is and gets a label. Every
torch call then passes through `Gpu`, which notes what CUDA would refuse, and counts the kernels
that it would launch and the times that the host would wait. It cannot see inside a call, so a
backward pass counts as one launch. A replayed graph counts as one too, and the kernels in it are
counted apart.
"""

import sys
import weakref
from collections import Counter
from contextlib import ExitStack, contextmanager, nullcontext
from copy import copy
from functools import partial
from operator import itemgetter
from unittest import mock

import torch
from torch import Tensor
from torch._C import _functorch
from torch.overrides import TorchFunctionMode

from torchsmc.runtime import rng

CUDA = torch.device("cuda:0")

# These take tensors from both sides, and leave each result where its source is.
_PASS_THROUGH = {
    *("broadcast_tensors", "atleast_1d", "atleast_2d", "expand_as", "view_as", "reshape_as"),
    *("__set__", "_has_compatible_shallow_copy_type", "is_same_size", "result_type", "_parse_to"),
    *("device", "size", "dim", "__len__", "numel", "is_floating_point", "element_size"),
}
# Arithmetic lets a number on the host join in as a tensor of no axes. These do not.
_NO_HOST_NUMBERS = {
    *("cat", "stack", "hstack", "vstack", "column_stack", "searchsorted", "bucketize", "gather"),
    *("index_select", "dot", "matmul", "equal", "addcmul", "addcdiv"),
}
_PRODUCTS = {"matmul", "__matmul__", "__rmatmul__", "mm", "mv", "bmm", "dot", "addmm", "einsum"}
# The host needs a value, a length that depends on values, or a solver's status.
_READ_BACK = {
    *("item", "tolist", "__bool__", "__int__", "__float__", "__index__", "__format__", "equal"),
    *("allclose", "nonzero", "argwhere", "masked_select", "unique", "unique_consecutive"),
    *("bincount", "linalg_cholesky", "linalg_eigh", "linalg_eigvalsh", "linalg_svd"),
    *("linalg_solve", "linalg_inv", "linalg_lstsq", "linalg_pinv", "cholesky_inverse"),
    *("cholesky_solve",),
}
_FROM_PYTHON = {"tensor", "new_tensor", "as_tensor", "asarray"}
_SPARSE_PARTS = {torch.sparse_coo: Tensor._values}


class CudaGenerator(torch.Generator):
    device = CUDA


class Gpu(TorchFunctionMode):
    """What has happened on the device. Each counter is by the line of the library at fault."""

    def __init__(self):
        super().__init__()
        self.faults, self.waits = Counter(), Counter()
        self.launches = self.replayed = self.bytes_sent = self.largest = 0
        self.names = Counter()
        #: Set by torch's switch, and the graph that is being recorded.
        self.refuses_waits, self.graph = 0, None

    @contextmanager
    def counting(self):
        """Gives a record of only what happens inside."""
        own, names = Gpu(), ("launches", "replayed", "bytes_sent", "waits", "names")
        before = [copy(getattr(self, name)) for name in names]
        yield own
        for name, old in zip(names, before, strict=True):
            setattr(own, name, getattr(self, name) - old)

    def __torch_function__(self, function, types, args=(), kwargs=None):
        name, options = getattr(function, "__name__", ""), kwargs or {}
        if name == "__get__":
            return self._noted(function, args, {}, _attribute(function, args[0]))
        if name in _PASS_THROUGH:
            return self._noted(function, args, options, function(*args, **options))
        if not all(issubclass(kind, Tensor) for kind in types):
            return NotImplemented  # a term, or the like, whose own calls come here in turn
        if special := _SPECIAL.get(name):
            return special(self, *args, **options)
        name, _, overload = name.partition(".")
        given = _tensors((*args, *options.values()))
        sides = [_is_on_gpu(each) for each in given]
        is_on_gpu = any(sides)
        if name in _FROM_PYTHON or name.startswith("new_") or name == "copy_":
            is_on_gpu = isinstance(args[0], Tensor) and sides[0]
        elif is_on_gpu:
            is_on_gpu = self._check(name, args, options, given, sides)
        if (asked := options.get("device")) is not None:
            # A trace replays ATen's calls, which were recorded below this mode, as the CPU's.
            is_on_gpu = bool(overload) or torch.device(asked).type == "cuda"
            options = {**options, "device": "cpu"}
        if name in _FROM_PYTHON:
            if isinstance(args[-1], Tensor):
                return self._move(args[-1], is_on_gpu, options.get("dtype"), name == "tensor")
            self._wait(is_on_gpu)
        for each in (*args, *options.values()):
            if isinstance(each, torch.Generator) and (each.device == CUDA) != is_on_gpu:
                self._fault(f"{name} has another device's generator")
        result = function(*args, **options)
        if is_on_gpu:
            made = _tensors((result,))
            if name in _FROM_PYTHON:  # it may share an array's memory
                made = [result := result.clone()]
            is_new = any([self._label(each) for each in made]) and "empty" not in name  # noqa: C419
            self.launches += _kernels(name, args) if is_new or _writes(name) else 0
            self.names[name] += 1
            self._noted(function, args, options, result)
        return result

    def _noted(self, function, args, options, result):
        if self.graph is not None:
            self.graph.note(function, args, options, result)
        return result

    def _check(self, name, args, options, given, sides):
        """Of a call with some tensor on the GPU. Says whether its result is there."""
        hosts = [each for each, side in zip(given, sides, strict=True) if not side]
        if name in ("__getitem__", "__setitem__"):
            self._check_index(*args)
            return sides[0]
        if name == "tensor_split":
            self._fault("tensor_split has indices on the GPU", any(sides[1:]))
        elif name in ("numpy", "__array__"):
            self._fault("NumPy cannot read the GPU's memory")
        elif hosts and name not in ("grad", "backward", "__deepcopy__"):
            is_mixed = name in _NO_HOST_NUMBERS or any(each.ndim for each in hosts)
            self._fault(f"{name} mixes devices", is_mixed or (_writes(name) and not sides[0]))
        self._fault(f"{name} of integers", name in _PRODUCTS and not given[0].is_floating_point())
        if torch.are_deterministic_algorithms_enabled():
            self._fault(f"{name} has no fixed order", _is_unordered(name, args, options, given))
        counts_are_read = name == "repeat_interleave" and (len(given) > 1 or len(args) == 1)
        self._wait(name in _READ_BACK or (counts_are_read and "output_size" not in options))
        return True

    def _check_index(self, target, index, value=None):
        parts = index if isinstance(index, tuple) else (index,)
        indices, is_on_gpu = _tensors(parts), _is_on_gpu(target)
        has_list = any(isinstance(part, list) and part for part in parts)
        reaches_in = any(each.ndim and _is_on_gpu(each) for each in indices)
        self._fault("an index on the GPU picks from the host", reaches_in and not is_on_gpu)
        if isinstance(value, Tensor) and value.ndim and _is_on_gpu(value) != is_on_gpu:
            self._fault("an assignment by index mixes devices", has_list or bool(indices))
            self._wait()
        # A mask is counted and a lone number is read. An index on the host has to be sent.
        is_read = (i.dtype == torch.bool or bool(i.ndim) != _is_on_gpu(i) for i in indices)
        self._wait(has_list or any(is_read))

    def _move(self, tensor, to_gpu, dtype=None, copy=False, non_blocking=False):
        crosses = to_gpu != _is_on_gpu(tensor)
        moved = tensor.to(dtype or tensor.dtype, copy=copy or crosses)
        self._wait(crosses and not (non_blocking and to_gpu))
        if to_gpu and self._label(moved):
            self.launches += not crosses
            self.bytes_sent += _memory(moved).nbytes() * crosses
        options = {"dtype": moved.dtype, "copy": moved is not tensor}
        self._fault("a graph holds a copy from the host", crosses and self.graph is not None)
        return self._noted(Tensor.to, (tensor,), options, moved)

    def _to(self, tensor, *where, copy=False, **options):
        if where and isinstance(where[0], Tensor):
            return self._move(tensor, _is_on_gpu(where[0]), where[0].dtype, copy)
        device, dtype, non_blocking, _ = torch._C._nn._parse_to(*where, **options)
        to_gpu = _is_on_gpu(tensor) if device is None else device.type == "cuda"
        return self._move(tensor, to_gpu, dtype, copy, non_blocking)

    def _pin(self, tensor):
        self._fault("pinning keeps the gaps and repeats of a view", not tensor.is_contiguous())
        self._fault("only the host's memory can be pinned", _is_on_gpu(tensor))
        return tensor.clone()

    def _label(self, tensor):
        """Put its memory on the GPU. Says whether it was not there before."""
        if _is_on_gpu(tensor):
            return False
        _label(tensor)
        self.largest = max(self.largest, _memory(tensor).nbytes())
        return True

    def _fault(self, text, is_so=True):
        if is_so:
            self.faults[f"{text}, at {' < '.join(_callers(3))}"] += 1

    def _wait(self, is_so=True):
        if is_so and self.refuses_waits:
            self.waits[f"{_callers(1)[0]}, so there is no graph"] += 1
            raise RuntimeError("called a synchronizing CUDA operation")
        if is_so:
            self._fault("a wait while a graph is recorded", self.graph is not None)
            self.waits[_callers(1)[0]] += 1


class Graph:
    """As CUDA's, a replay runs the recorded calls on the same memory, and none of the Python."""

    def __init__(self, gpu):
        self._gpu, self._generators, self._calls = gpu, [], []
        #: The tensors that the calls make, and their places by identity.
        self._made, self._places = [], {}

    def register_generator_state(self, generator):
        self._generators.append(generator)

    def capture_begin(self, capture_error_mode):
        self._gpu.graph, self._launches = self, self._gpu.launches
        self._states = [each.get_state() for each in self._generators]

    def capture_end(self):
        self._gpu.graph, self._launches = None, self._gpu.launches - self._launches
        self._made = list(map(weakref.ref, self._made))
        for generator, state in zip(self._generators, self._states, strict=True):
            generator.set_state(state)

    def note(self, function, args, options, result):
        made = _tensors((result,))
        if not any(map(_is_on_gpu, made)) and not _writes(function.__name__):
            return
        is_known = options.get("generator") in (None, *self._generators)
        self._gpu._fault("a graph draws from a generator that it was not given", not is_known)
        given = self._sources(args), self._sources(tuple(options.values()))
        modes = torch.is_grad_enabled(), torch.is_inference_mode_enabled()
        self._calls.append((function, *given, tuple(options), modes, bool(made)))
        for each in made:
            self._places[id(each)] = len(self._made)
            self._made.append(each)

    def replay(self):
        self._gpu.launches += 1 + 2 * len(self._generators)  # each is sent its seed and offset
        self._gpu.replayed += self._launches
        made = []
        with torch._C.DisableTorchFunction(), torch.no_grad():
            for function, args, values, keys, (has_grad, is_inference), makes in self._calls:
                given = dict(zip(keys, values(made), strict=True))
                if is_inference == torch.is_inference_mode_enabled() and not has_grad:
                    result = function(*args(made), **given)
                else:
                    with torch.inference_mode(is_inference), torch.set_grad_enabled(has_grad):
                        result = function(*args(made), **given)
                made += _tensors((result,)) if makes else ()
            for reference, new in zip(self._made, made, strict=True):
                if (old := reference()) is not None and _memory(old) is not _memory(new):
                    _memory(old).copy_(_memory(new))

    def _sources(self, value):
        """A function that finds it again, among what a replay has made so far."""
        if isinstance(value, tuple | list) and _tensors(value):
            parts = list(map(self._sources, value))
            kind = list if isinstance(value, list) else tuple
            return lambda made: kind([part(made) for part in parts])
        if not isinstance(value, Tensor) or not _is_on_gpu(value):
            return lambda made: value
        if id(value) in self._places:
            return itemgetter(self._places[id(value)])
        return partial(_still_there, weakref.ref(value))


def _still_there(reference, made):
    assert reference() is not None, "a graph reads memory that has been freed"
    return reference()


_SPECIAL = {
    "to": Gpu._to,
    "cpu": lambda gpu, tensor: gpu._move(tensor, False),
    "cuda": lambda gpu, tensor: gpu._move(tensor, True),
    "type_as": lambda gpu, tensor, other: gpu._to(tensor, other),
    "pin_memory": Gpu._pin,
}


def _is_unordered(name, args, options, given):
    """What torch's deterministic mode refuses on CUDA, by its manual. A product's slope is a sum.

    The atomic adds, such as `index_add_`, are not among them, since that mode orders them.
    """
    if name.rstrip("_") in ("cumsum", "cumprod"):
        return given[0].is_floating_point()
    if name in ("median", "nanmedian"):
        return len(args) > 1 or "dim" in options
    if name == "bincount":
        return len(given) > 1
    return name in ("histc", "put_", "nll_loss") or "prod" in (*args[1:], options.get("reduce"))


def _kernels(name, args):
    """A copy of many tensors is one kernel only if they are all alike."""
    if name == "_foreach_zero_":
        return len({each.dtype for each in args[0]})
    if name != "_foreach_copy_":
        return 1
    kinds = {(a.dtype, b.dtype, a.stride() == b.stride()) for a, b in zip(*args, strict=True)}
    return 1 if kinds == {(args[0][0].dtype,) * 2 + (True,)} else len(args[0])


def _writes(name):
    if name.endswith("__"):
        return name in ("__setitem__", "__iadd__", "__isub__", "__imul__", "__itruediv__")
    return name.endswith("_") and name != "requires_grad_"


def _attribute(getter, tensor):
    name = getattr(getter.__self__, "__name__", "")
    if name in ("device", "is_cuda", "is_cpu") and _is_on_gpu(tensor):
        return CUDA if name == "device" else name == "is_cuda"
    value = getter(tensor)
    if name == "grad" and value is not None and _is_on_gpu(tensor):
        _label(value)
    return value


def _tensors(values):
    found = []
    for value in values:
        if isinstance(value, Tensor):
            found.append(value)
        elif isinstance(value, tuple | list):
            found += _tensors(value)
    return found


def _unwrapped(tensor):
    while _functorch.is_functorch_wrapped_tensor(tensor):
        tensor = _functorch.get_unwrapped(tensor)
    return tensor


def _memory(tensor):
    tensor = _unwrapped(tensor)
    if tensor.layout != torch.strided:
        tensor = _SPARSE_PARTS.get(tensor.layout, Tensor.values)(tensor)
    return tensor.untyped_storage()


def _is_on_gpu(tensor):
    return hasattr(_memory(tensor), "is_on_gpu")


def _label(tensor):
    _memory(tensor).is_on_gpu = True
    if tensor.layout == torch.sparse_csr:
        _label(tensor.crow_indices())
        _label(tensor.col_indices())


def _callers(count):
    frame, lines = sys._getframe(3), []
    while frame and len(lines) < count:
        path = frame.f_code.co_filename
        is_ours = "/torchsmc/" in path or "/experiments/" in path
        if is_ours and frame.f_code.co_name != "__torch_function__":
            lines.append(f"{'/'.join(path.split('/')[-2:])}:{frame.f_lineno}")
        frame = frame.f_back
    return lines or ["the test"]


def _make_generator(seed, device):
    kind = CudaGenerator if torch.device(device).type == "cuda" else torch.Generator
    return kind().manual_seed(rng.fresh_seed() if seed is None else seed)


@contextmanager
def deterministic(is_on=True):
    before = torch.are_deterministic_algorithms_enabled()
    # torch's public switch also imports its compiler, which takes seconds.
    torch._C._set_deterministic_algorithms(is_on)
    try:
        yield
    finally:
        torch._C._set_deterministic_algorithms(before)


@contextmanager
def pretend_cuda(memory=2**36):
    """Gives the `Gpu`, and fails at the end with all the faults that it has noted."""
    gpu, stream = Gpu(), mock.NonCallableMock(device=CUDA, wait_stream=lambda other: None)
    answers = {
        "is_available": lambda: True,
        "empty_cache": lambda: None,
        **dict.fromkeys(["Stream", "current_stream"], lambda device=None: stream),
        "stream": nullcontext,
        "CUDAGraph": partial(Graph, gpu),
        "get_sync_debug_mode": lambda: gpu.refuses_waits,
        "set_sync_debug_mode": partial(setattr, gpu, "refuses_waits"),
        "device_count": lambda: 1,
        "mem_get_info": lambda device=None: (memory, memory),
        "synchronize": lambda device=None: None,
        "get_device_name": lambda device=None: "a pretend GPU",
        "default_generators": (torch.default_generator,),
    }
    with ExitStack() as stack:
        stack.enter_context(mock.patch.multiple(torch.cuda, **answers))
        stack.enter_context(mock.patch.object(rng, "make_generator", _make_generator))
        stack.enter_context(gpu)
        yield gpu
    assert not gpu.faults, "\n".join(gpu.faults)

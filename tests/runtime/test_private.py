"""Each private API that we rely on. A failure here means that torch or numba has changed it."""

import ctypes
import pickle
import re
import sys
from pathlib import Path

import numba
import numpy as np
import pytest
import torch
from torch.distributions import ExpTransform, Normal
from torch.utils.data import DataLoader

import torchsmc
from torchsmc.kernels.compiler import subroutine
from torchsmc.runtime import private


def test_gamma_draws_follow_their_generator():
    shape = torch.full((10_000,), 3.0, dtype=torch.float64)
    first, again = (private.standard_gamma(shape, torch.Generator().manual_seed(0)) for _ in "ab")
    assert torch.equal(first, again), "torch._standard_gamma ignores its generator"
    assert abs(first.mean() - 3) < 4.5 * (3 / 10_000) ** 0.5


def test_validation_can_be_switched():
    normal = Normal(0.0, 1.0, validate_args=True)
    private.stop_validating(normal)
    assert normal.log_prob(torch.tensor(torch.nan)).isnan(), "Distribution._validate_args has gone"
    with private.validation_by(lambda: False):
        assert not private.opts_out_of_validation(Normal(0.0, -1.0).expand([2]))
    assert private.opts_out_of_validation(Normal(0.0, 1.0, validate_args=False))
    assert all(hasattr(torch, name) for name in private.RANDOM_FUNCTIONS)


def test_a_copied_inverse_transform_still_works():
    clone = pickle.loads(pickle.dumps(private.copy_transform(ExpTransform().inv)))
    assert clone(torch.ones(())) == 0, "Transform._inv"


@pytest.mark.filterwarnings("ignore:Sparse CSR")
def test_a_sparse_matrix_can_be_given_a_transpose():
    dense = torch.tensor([[0.0, 1.0], [2.0, 0.0]])
    product = torch.eye(2) @ private.transposable(dense.to_sparse_csr()).T
    assert type(product) is torch.Tensor and torch.equal(product, dense.T), "Tensor._make_subclass"


def test_operations_can_be_watched_and_say_whether_they_write():
    seen, value = [], torch.ones(())

    def run(operation, arguments, options):
        seen.append(private.writes(operation))
        return operation(*arguments, **options)

    with private.dispatching(run):
        value.exp().log_()
    assert seen == [False, True], "TorchDispatchMode, or OpOverload._schema"


def test_a_copied_loader_leaves_the_original_alone():
    loader = DataLoader(range(4))
    assert "_iterator" in vars(loader), "DataLoader._iterator has gone"
    before = torch.get_rng_state()
    assert len(list(private.iterate_apart(loader))) == 4
    assert loader.generator is None and torch.equal(before, torch.get_rng_state())


@pytest.mark.skipif(sys.platform != "linux", reason="other systems use a thread pool")
def test_torch_exports_its_openmp_runtime():
    parallel, calls = private.openmp_parallel(), []
    assert parallel is not None, "libtorch_cpu.so no longer leads to GOMP_parallel"
    parallel(ctypes.CFUNCTYPE(None, ctypes.c_void_p)(calls.append), None, 2, 0)
    assert calls


def test_numba_can_do_without_reference_counts():
    lean = numba.njit(**private.numba_options(allocates=False))
    assert lean(lambda values: values[0])(np.ones(1)) == 1
    with pytest.raises(Exception, match="NRT"):
        lean(lambda: np.ones(1))()


def test_numba_links_in_a_function_that_has_no_machine_code():
    for name in ("_optimize_functions", "_optimize_final_module", "_finalize_final_module"):
        assert hasattr(numba.core.codegen.JITCodeLibrary, name), f"numba's {name} has gone"
    twice = subroutine(lambda value: 2 * value)
    four_times = subroutine(lambda value: twice(twice(value)))
    assert numba.njit(lambda value: four_times(value) + twice(1))(1.5) == 8


def test_no_other_file_uses_them():
    pattern = re.compile(r"torch\._|\._inv\b|\._validate_args|\b_nrt\b|numba\.core|GOMP_")
    sources = Path(torchsmc.__file__).parent.rglob("*.py")
    assert [path.name for path in sources if pattern.search(path.read_text())] == ["private.py"]

from contextlib import nullcontext

import pytest
import torch

from torchsmc.kernels import matrix_loops
from torchsmc.kernels.compiler import torch_twins
from torchsmc.runtime import rng


def times(left, right):
    return (left[:, :, :, None] * right[:, None]).sum(2)


@pytest.mark.parametrize("mode", [nullcontext, torch_twins])
@pytest.mark.parametrize("upper", [False, True])
@pytest.mark.parametrize(("size", "columns", "chains"), [(1, 1, 1), (7, 1, 8), (50, 6, 3)])
def test_factors_and_solutions_multiply_back(mode, upper, size, columns, chains):
    generator = rng.make_generator(0, "cpu")
    wide = rng.normal((5, size, size + 3, chains), generator)
    right = rng.normal((1, columns, size, 1), generator).transpose(1, 2)  # shared, and strided
    with mode():
        square = matrix_loops.product(wide, wide.transpose(1, 2))
        root = matrix_loops.cholesky(square, upper)
        found = matrix_loops.solve(root, right, upper)
        assert matrix_loops.cholesky(-square, upper).diagonal(0, 1, 2).isnan().all()
    torch.testing.assert_close(square, times(wide, wide.transpose(1, 2)))
    torch.testing.assert_close(times(root, root.transpose(1, 2)), square)
    assert not root.transpose(1, 2 if upper else 1).movedim(3, 1).triu(1).any()
    torch.testing.assert_close(times(root, found), right.expand_as(found))

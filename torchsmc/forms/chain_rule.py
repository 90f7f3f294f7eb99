"""The map from positions to coefficients, and the chain rule back through it."""

from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from torchsmc.runtime.devices import is_device_failure, spend_sparse_warning

# How far from zero the map is tried, on both sides.
_SCALES = (0.3, 3.0, 100.0, 1e4)
# So few second derivatives cost no more than one weighted sum of them.
_FEW_CELLS = 2**14
# Beside a smaller Jacobian, a sparse product costs more than it saves.
_LEAST_SPARSE_CELLS = 128**2


class CoefficientMap:
    def __init__(
        self, function: Callable[[Tensor], Tensor], dimension: int, device: torch.device
    ) -> None:
        """`function` is from `[points, dimension]` to `[points, size]`."""
        self.function = function
        self._origin = torch.zeros(dimension, dtype=torch.float64, device=device)

    def pulled_back(self, points: Tensor, slopes: Tensor) -> Tensor:
        """From `[points, size]` to `[points, dimension]`."""
        with torch.enable_grad():
            tracked = points.detach().requires_grad_()
            return _grad(self.function(tracked), tracked, slopes)

    @cached_property
    def size(self) -> int:
        return self.function(self._origin[None]).shape[1]

    @cached_property
    def bent(self) -> Tensor:
        """The positions in which the map is not affine: its slopes differ between far points."""
        origin = self._origin
        steps = torch.arange(1, 1 + max(len(origin), self.size), device=origin.device).double()
        turns = origin.new_tensor(_SCALES)[:, None]
        points = turns * (steps[: len(origin)] * (1 + turns.log())).sin()
        points = torch.cat([origin[None], points, -points])
        try:
            slopes = self.pulled_back(
                points, (2 + steps[: self.size].cos()).expand(len(points), -1)
            )
        except RuntimeError as error:  # such as a matrix that is singular out there
            if is_device_failure(error):
                raise
            return torch.arange(len(origin), device=origin.device)
        return (~slopes.isclose(slopes[0], 1e-10, 0).all(0)).nonzero()[:, 0]

    def jacobian(self, centre: Tensor) -> "Jacobian":
        return self._jacobian_at(centre) if len(self.bent) else self._constant_jacobian

    def bends(self, centre: Tensor) -> Callable[[Tensor], Tensor]:
        """From weights to the `bent` lines of the Hessian of the coefficients' weighted sum."""
        if self.size * len(self.bent) * max(self.size, len(centre)) > _FEW_CELLS:
            return lambda weights: self._bends(centre, weights[None])[0]
        each = self._bends(centre, centre.new_ones(self.size).diag())
        return lambda weights: torch.tensordot(weights, each, 1)

    def _bends(self, centre: Tensor, weights: Tensor) -> Tensor:
        """From `[count, size]` to `[count, bent, dimension]`. A line takes a copy of the centre."""
        count, lines = len(weights), self.bent.repeat(len(weights))
        with torch.enable_grad():
            copies = centre.repeat(len(lines), 1).requires_grad_()
            weights = weights.repeat_interleave(len(self.bent), 0)
            own = _grad(self.function(copies), copies, weights, True).gather(1, lines[:, None])
            return _grad(own, copies, torch.ones_like(own)).unflatten(0, (count, -1))

    @cached_property
    def _constant_jacobian(self) -> "Jacobian":
        return self._jacobian_at(self._origin)

    def _jacobian_at(self, centre: Tensor) -> "Jacobian":
        units = torch.eye(self.size, dtype=centre.dtype, device=centre.device)
        return Jacobian(self.pulled_back(centre.expand(self.size, -1), units))


class Jacobian:
    """Of the coefficients in the positions, `[size, dimension]`."""

    def __init__(self, dense: Tensor) -> None:
        self.dense, self._transposed = dense, dense.T
        if dense.numel() >= _LEAST_SPARSE_CELLS and dense.count_nonzero() < dense.numel() / 16:
            spend_sparse_warning()
            self._transposed = dense.T.contiguous().to_sparse_csr()

    def around(self, matrix: Tensor) -> Tensor:
        """The transpose of J' matrix J."""
        return self._transposed @ (self._transposed @ matrix).T.contiguous()


def _grad(output: Tensor, given: Tensor, weights: Tensor, create_graph: bool = False) -> Tensor:
    if not output.requires_grad:
        return torch.zeros_like(given)
    # Given weights of its own, torch would spend half a second on importing sympy.
    total = (output * weights).sum()
    return torch.autograd.grad(total, given, create_graph=create_graph, materialize_grads=True)[0]

"""The map from positions to coefficients, and the chain rule back through it."""

from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from torchsmc.runtime.devices import is_device_failure, spend_sparse_warning

# How far from zero the map is tried, on both sides.
_SCALES = (0.3, 3.0, 100.0, 1e4)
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

    def add_bends(self, hessian: Tensor, centre: Tensor, slopes: Tensor) -> None:
        """Adds the Hessian of the coefficients' sum with these weights."""
        if len(bent := self.bent):
            with torch.enable_grad():
                # Copy i yields the line of the i-th bent position.
                copies = centre.repeat(len(bent), 1).requires_grad_()
                first = _grad(self.function(copies), copies, slopes.expand(len(bent), -1), True)
                own = first.gather(1, bent[:, None])
                hessian[bent] += _grad(own, copies, torch.ones_like(own))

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

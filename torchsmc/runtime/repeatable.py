"""Stand-ins for what `torch.use_deterministic_algorithms(True)` refuses on CUDA.

Atomic adds, such as `index_add_`, need none, since torch orders them itself in that mode.
"""

import torch
from torch import Tensor


def median(values: Tensor, dim: int = 0, keepdim: bool = False) -> Tensor:
    """The values of `torch.median`, which is refused because its indices depend on ties."""
    if not _is_strict(values):
        return values.median(dim, keepdim).values
    ordered = values.sort(dim).values
    middle = ordered.narrow(dim, (values.shape[dim] - 1) // 2, 1)
    middle = middle.maximum(ordered.narrow(dim, -1, 1).minimum(middle))  # NaN is sorted last
    return middle if keepdim else middle.squeeze(dim)


def median_deviation(values: Tensor) -> Tensor:
    """The median distance from the median, along the first axis."""
    return median((values - median(values)).abs())


def cumsum(values: Tensor, dim: int) -> Tensor:
    """`torch.cumsum` of floats. Each round doubles the span that an entry has summed."""
    if not _is_strict(values):
        return values.cumsum(dim)
    sums, span = values.movedim(dim, -1).clone(), 1
    while span < sums.shape[-1]:
        sums = torch.cat([sums[..., :span], sums[..., span:] + sums[..., :-span]], -1)
        span *= 2
    return sums.movedim(-1, dim)


def _is_strict(values: Tensor) -> bool:
    return torch.are_deterministic_algorithms_enabled() and not values.is_cpu

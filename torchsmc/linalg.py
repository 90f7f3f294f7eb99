"""Covariance factors that survive any scale and any rank."""

import torch
from torch import Tensor

_RELATIVE_RIDGES = (1e-13, 1e-9, 1e-5, 1e-1)


def robust_cholesky(covariance: Tensor) -> Tensor:
    """A lower factor of `covariance`. Any ridge is relative, since sds range over many decades."""
    scale = covariance.diagonal().nan_to_num(0.0, 1e300).clamp_min(1e-300).sqrt()
    correlation = (covariance / scale / scale[:, None]).fill_diagonal_(1.0)
    identity = torch.eye(len(scale), dtype=scale.dtype, device=scale.device)
    for ridge in _RELATIVE_RIDGES:
        factor, failed = torch.linalg.cholesky_ex(correlation + ridge * identity)
        if not failed:
            return factor * scale[:, None]
    return scale.diag()


def whiten(offsets: Tensor, factor: Tensor) -> Tensor:
    """Solve `result @ factor.T = offsets`."""
    return torch.linalg.solve_triangular(factor.T, offsets, upper=True, left=False)

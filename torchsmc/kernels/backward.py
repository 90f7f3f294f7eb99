"""The backward pass of a smoother, which is affine in each row's successor."""

import numpy as np
from torch import Tensor

from torchsmc.kernels.compiler import compiled_in_steps_for, kernel

# Rows that torch takes in about the time that loading a kernel does. Not sensitive.
_FEW_ROWS = 256


def run_backward(
    gains: Tensor,
    means: Tensor,
    covariances: Tensor | None,
    later_mean: Tensor,
    later_covariance: Tensor | None,
) -> None:
    """From the last row on, in place: `means[t] += gains[t] @ means[t + 1]`, and covariances alike.

    All are contiguous, with the rows and then the particles first. The `later` ones have no rows.
    """
    if covariances is None and len(gains) > _FEW_ROWS and compiled_in_steps_for(gains):
        on_host = means.cpu()
        _of_means(gains.cpu().numpy(), on_host.numpy(), later_mean.cpu().numpy())
        means.copy_(on_host)
        return
    for row in reversed(range(len(gains))):
        gain = gains[row]
        later_mean = means[row].add_((gain @ later_mean[..., None])[..., 0])
        if covariances is not None and later_covariance is not None:
            later_covariance = covariances[row].baddbmm_(gain @ later_covariance, gain.mT)


@kernel
def _of_means(gains: np.ndarray, means: np.ndarray, later: np.ndarray) -> None:
    for row in range(len(gains) - 1, -1, -1):
        for particle in range(means.shape[1]):
            for i in range(means.shape[2]):
                for j in range(means.shape[2]):
                    means[row, particle, i] += gains[row, particle, i, j] * later[particle, j]
        later = means[row]

"""Products of CSR rows with themselves. Each row has one more entry, a 1 in the last column."""

import numpy as np

from torchsmc.kernels.compiler import kernel


@kernel
def predictors(
    starts: np.ndarray,
    places: np.ndarray,
    values: np.ndarray,
    beta: np.ndarray,
    covariance: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """x·β and x' covariance x for each row. An empty covariance gives zeros."""
    eta, variances = np.empty(len(starts) - 1), np.zeros(len(starts) - 1)
    for row in range(len(eta)):
        total = beta[-1]
        for entry in range(starts[row], starts[row + 1]):
            total += beta[places[entry]] * values[entry]
        eta[row] = total
        if len(covariance):
            total = covariance[-1, -1]
            for entry in range(starts[row], starts[row + 1]):
                line = covariance[places[entry]]
                half = line[-1] + line[places[entry]] * values[entry] / 2
                for earlier in range(starts[row], entry):
                    half += line[places[earlier]] * values[earlier]
                total += 2 * half * values[entry]
            variances[row] = total
    return eta, variances


@kernel
def add_moments(
    starts: np.ndarray,
    places: np.ndarray,
    values: np.ndarray,
    first: np.ndarray,
    second: np.ndarray,
    sums: np.ndarray,
    half_gram: np.ndarray,
) -> None:
    """Add Σ first · x, and a matrix that with its transpose makes Σ second · x x'."""
    for row in range(len(first)):
        sums[-1] += first[row]
        half_gram[-1, -1] += second[row] / 2
        for entry in range(starts[row], starts[row + 1]):
            sums[places[entry]] += first[row] * values[entry]
            line, scaled = half_gram[places[entry]], second[row] * values[entry]
            line[-1] += scaled
            line[places[entry]] += scaled * values[entry] / 2
            for earlier in range(starts[row], entry):
                line[places[earlier]] += scaled * values[earlier]

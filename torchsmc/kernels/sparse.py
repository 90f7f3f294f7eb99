"""Products of CSR rows with themselves. Each row has one more entry, a 1 in the last column."""

import numpy as np

from torchsmc.kernels.compiler import kernel


@kernel
def quadratic_forms(
    starts: np.ndarray, places: np.ndarray, values: np.ndarray, matrix: np.ndarray
) -> np.ndarray:
    """x' matrix x for each row, where `matrix` is symmetric."""
    result = np.empty(len(starts) - 1)
    for row in range(len(result)):
        total = matrix[-1, -1]
        for entry in range(starts[row], starts[row + 1]):
            line = matrix[places[entry]]
            half = line[-1] + line[places[entry]] * values[entry] / 2
            for earlier in range(starts[row], entry):
                half += line[places[earlier]] * values[earlier]
            total += 2 * half * values[entry]
        result[row] = total
    return result


@kernel
def add_half_gram(
    starts: np.ndarray, places: np.ndarray, values: np.ndarray, weights: np.ndarray, out: np.ndarray
) -> None:
    """Add a matrix that with its transpose sums to Σ weight x x'."""
    for row in range(len(weights)):
        out[-1, -1] += weights[row] / 2
        for entry in range(starts[row], starts[row + 1]):
            line, scaled = out[places[entry]], weights[row] * values[entry]
            line[-1] += scaled
            line[places[entry]] += scaled * values[entry] / 2
            for earlier in range(starts[row], entry):
                line[places[earlier]] += scaled * values[earlier]

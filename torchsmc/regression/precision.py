"""Whether float32 can hold a table's rows without changing the fit."""

import numpy as np

from torchsmc.regression.design import Design

# Float32 rounds by 6e-8, so a detail this much smaller than its number keeps three digits.
_FINE = 1e-4
# Noise below this is float64's own rounding: the target is a function of the columns.
_EXACT = 1e-13
# Of the shuffled rows. Least squares on more columns would slow the reading. Not sensitive.
_ROWS, _MOST_COLUMNS = 1000, 200
_FLOAT32 = np.finfo(np.float32)


def is_beyond_float32(stored: np.ndarray) -> np.ndarray:
    """Where numbers that are not centred would become zero or infinite."""
    sizes = np.abs(stored)
    return (sizes > _FLOAT32.max) | ((sizes < _FLOAT32.tiny) & (sizes > 0))


def storage_dtype(design: Design, values: np.ndarray, low: np.ndarray, high: np.ndarray) -> str:
    """From shuffled `[rows, variables]`, and the ends of the roles in all the rows."""
    family, roles = design.likelihood, list(design.roles)
    if any(p.has_units and p.name in family.predicted for p in family.parameters):
        return "<f8"  # only the fit can tell how fine the quietest rows' noise is
    if family.link.log_chances and not family.is_discrete and 1 - high[0] < _FINE:
        return "<f8"  # a share so close to 1 would round to it
    counts = ["weights", *["target", "companion"] * family.is_discrete]
    plain = ["weights", *["target", "companion"] * (not family.is_scaled)]
    for role, ends in zip(roles, np.column_stack([low, high]), strict=True):
        if role in plain and is_beyond_float32(ends).any():
            return "<f8"
        if role in counts and ends[1] > 2**24:
            return "<f8"
    stored = design.encode(values[:_ROWS])
    # One wild value can drag a column's centre far from all its other rows.
    lower, middle, upper = np.quantile(stored, [0.25, 0.5, 0.75], 0)
    if ((lower < upper) & (upper - lower < _FINE * np.abs(middle))).any():
        return "<f8"
    return "<f8" if family.has_units and _has_fine_noise(design, stored) else "<f4"


def _has_fine_noise(design: Design, stored: np.ndarray) -> bool:
    roles = list(design.roles)
    if design.num_features > min(_MOST_COLUMNS, len(stored) // 2):
        return False
    y = stored[:, 0] - (stored[:, roles.index("offset")] if "offset" in roles else 0)
    x = np.column_stack([np.ones(len(y)), design.expand(stored[:, len(roles) :])])
    gram = np.linalg.pinv(x.T @ x, hermitian=True)
    for _ in range(3):  # each round recovers the digits that the normal equations lose
        y = y - x @ (gram @ (y @ x))
    return bool(_EXACT < y.std() < _FINE)

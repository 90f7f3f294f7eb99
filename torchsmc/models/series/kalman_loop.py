"""The Kalman filter as a compiled loop, written out for the zeros and ones that its matrices have.

Only a triangle of each covariance is computed, so rounding cannot make one asymmetric.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import cache, lru_cache, reduce
from operator import add
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from torchsmc.core.model import Theta, count_particles
from torchsmc.core.series import Scanned
from torchsmc.core.stepping import Run, Wanted
from torchsmc.data.batch import Batch, leaves
from torchsmc.data.series import Layout, by_row
from torchsmc.forms.recursion import Leaves, Recursion
from torchsmc.forms.terms import Term
from torchsmc.kernels.compiler import compiled_in_steps_for
from torchsmc.kernels.special import LOG_SQRT_2PI
from torchsmc.models.series.kalman import Matrices
from torchsmc.models.series.rows import x_and_y

# In a pattern, an entry that is not 0, 1 or -1 for all particles.
_VARIES = 2
#: Of the last entries of the state's mean and of the drift, a row's squared standardised error and
#: whether it is seen: the next value of that entry, and what to add to the row's log density.
Amend = Callable[..., tuple[Any, Any]]


class Pattern(NamedTuple):
    """Which entries of the matrices, but for the reported one, are 0, 1 or -1 for all particles."""

    shapes: tuple[tuple[int, ...], ...]
    #: One int8 for each entry.
    codes: bytes

    @staticmethod
    def of(typical: Matrices) -> "Pattern":
        """From a few particles, so that one kernel serves nearly all calls."""
        flat = np.hstack([by_row(each).cpu().numpy() for each in typical[:-1]])
        is_plain = (flat == flat[0]).all(0) & np.isin(flat[0], (-1, 0, 1))
        codes = np.where(is_plain, flat[0], _VARIES).astype(np.int8)
        return Pattern(tuple(tuple(each.shape[1:]) for each in typical[:-1]), codes.tobytes())


class KalmanLoop:
    def __init__(
        self, matrices: Callable[[Theta], Matrices], pattern: Pattern, amend: Amend | None = None
    ) -> None:
        self._matrices, self._pattern, self._amend = matrices, pattern, amend
        self._columns: WeakKeyDictionary[Layout, tuple[Recursion, Tensor]] = WeakKeyDictionary()

    def __call__(
        self, theta: Theta, layout: Layout, states: Batch | None, wanted: Wanted
    ) -> Run | None:
        if not compiled_in_steps_for(*leaves(theta)):
            return None
        coefficients, is_undefined = self._coefficients(theta)
        recursion = _recursion(self._pattern, layout.has_gaps, self._amend)
        size = self._pattern.shapes[0][0]
        if self._columns.get(layout, (None,))[0] is not recursion:
            x, y = x_and_y(layout.rows)
            numbers = torch.cat([x, y, ~y.isnan()], 1)
            self._columns[layout] = recursion, recursion.columns(numbers.nan_to_num(0.0))
        lower, places = (each.to(coefficients.device) for each in _triangle(size))
        if states is not None:
            states = torch.cat([states[0], states[1].flatten(2).index_select(2, lower)], 2)
        columns = self._columns[layout][1]
        total, ends, each, path = recursion.run(
            coefficients, columns, layout.starts, states, wanted
        )
        assert total is not None
        if is_undefined.any():
            total[is_undefined] = torch.nan
            each = None if each is None else each.masked_fill(is_undefined, torch.nan)

        def unpacked(flat: Tensor | None) -> Batch | None:
            if flat is None:
                return None
            return flat[..., :size].clone(), flat.index_select(2, places).unflatten(2, (size, size))

        return Scanned(total, unpacked(ends), each), unpacked(path)

    def _coefficients(self, theta: Theta) -> tuple[Tensor, Tensor]:
        """The entries that vary, and the particles with a NaN, as without a stationary state."""
        count, codes = count_particles(theta), np.frombuffer(self._pattern.codes, np.int8).copy()
        parts, is_undefined, start = [], np.zeros(count, bool), 0
        for matrix in self._matrices(theta)[:-1]:
            flat = matrix[: count if matrix.stride(0) else 1].detach().cpu().numpy()
            own = codes[start : (start := start + flat[0].size)]
            flat = flat.reshape(len(flat), len(own))
            is_nan = np.isnan(flat).any(1)
            own[((flat != own) & ~is_nan[:, None]).any(0)] = _VARIES
            if (varying := flat[:, own == _VARIES]).size:
                parts.append(np.broadcast_to(varying, (count, varying.shape[1])))
            is_undefined |= is_nan
        self._pattern = self._pattern._replace(codes=codes.tobytes())
        coefficients = np.hstack([np.empty((count, 0)), *parts])
        device = leaves(theta)[0].device
        return torch.from_numpy(coefficients).to(device), torch.from_numpy(is_undefined).to(device)


@cache
def _triangle(size: int) -> tuple[Tensor, Tensor]:
    """The flat places of a lower triangle, and those of a whole matrix in a packed state."""
    (rows, columns), places = np.tril_indices(size), np.empty((size, size), np.int64)
    places[rows, columns] = places[columns, rows] = size + np.arange(len(rows))
    return torch.from_numpy(rows * size + columns), torch.from_numpy(places.ravel())


@lru_cache(maxsize=64)
def _recursion(pattern: Pattern, has_gaps: bool, amend: Amend | None) -> Recursion:
    own, places = Leaves(), iter(range(len(pattern.codes)))
    codes = np.frombuffer(pattern.codes, np.int8).tolist()
    entries = iter(
        [own.coefficient(next(places)) if k == _VARIES else own.graph.constant(k) for k in codes]
    )
    arrays = [_array([next(entries) for _ in np.ndindex(shape)], shape) for shape in pattern.shapes]
    transition, noise, observation, errors, first_mean, first_covariance, *rest = arrays
    drift, intercept, beta, loading = rest
    (num_outcomes, num_features), size = beta.shape, len(drift)
    columns = list(map(own.column, range(num_features + 2 * num_outcomes)))
    x, y, seen = (
        columns[:num_features],
        columns[num_features:][:num_outcomes],
        columns[-num_outcomes:],
    )
    state = map(own.state, range(size + size * (size + 1) // 2))
    mean, covariance = [next(state) for _ in drift], _symmetric(size, lambda i, j: next(state))

    def dot(left: Iterable[Term], right: Iterable[Term], start: Term | None = None) -> Term:
        pairs = (
            pair for pair in zip(left, right, strict=True) if not any(t.is_number(0) for t in pair)
        )
        return reduce(
            add, (a * b for a, b in pairs), own.graph.constant(0) if start is None else start
        )

    # The outcomes go first in a joint Gaussian with the state, and are then taken out in turn.
    loads = [[dot(x, loading[:, j], row[j]) for j in range(size)] for row in observation]
    cross = [[dot(row, line) for line in covariance] for row in loads]
    mean = [dot(row, mean, dot(beta[i], x, intercept[i])) for i, row in enumerate(loads)] + mean

    def of_joint(i: int, j: int) -> Term:
        if i < num_outcomes:
            return dot(loads[j], cross[i], errors[i, j])
        return (
            cross[j][i - num_outcomes]
            if j < num_outcomes
            else covariance[i - num_outcomes, j - num_outcomes]
        )

    joint, value = _symmetric(len(mean), of_joint), own.graph.constant(0)
    last, square = mean[-1], (y[0] - mean[0]).square() / joint[0, 0]
    for outcome, is_seen in zip(y, seen, strict=True):
        flag = is_seen if has_gaps else own.graph.constant(1)
        mean, joint, density = _conditioned(mean, joint, outcome, flag)
        value = value + density

    halves = [[dot(row, line) for line in joint] for row in transition]
    after = [dot(row, mean, own_drift) for row, own_drift in zip(transition, drift, strict=True)]
    if amend is not None:
        after[-1], change = amend(last, drift[-1], square, flag)
        value = value + change
    lower = list(zip(*np.tril_indices(size), strict=True))
    after += [dot(transition[j], halves[i], noise[i, j]) for i, j in lower]
    return Recursion(own, [*first_mean, *(first_covariance[at] for at in lower)], after, value)


def _conditioned(
    mean: Sequence[Term], joint: np.ndarray, outcome: Term, is_seen: Term
) -> tuple[list[Term], np.ndarray, Term]:
    variance, error, cross = is_seen.where(joint[0, 0], 1), outcome - mean[0], joint[1:, 0]
    precision = is_seen.where(1 / variance, 0)
    gain = [each * precision for each in cross]
    rest = _symmetric(len(cross), lambda i, j: joint[1 + i, 1 + j] - gain[i] * cross[j])
    density = (error.square() * precision + variance.log()) * -0.5 - is_seen * LOG_SQRT_2PI
    return [own + share * error for own, share in zip(mean[1:], gain, strict=True)], rest, density


def _symmetric(size: int, entry: Callable[[int, int], Term]) -> np.ndarray:
    """From its lower triangle, row by row."""
    lower = {(i, j): entry(i, j) for i in range(size) for j in range(i + 1)}
    return _array([lower[max(at), min(at)] for at in np.ndindex(size, size)], (size, size))


def _array(terms: Sequence[Term], shape: tuple[int, ...]) -> np.ndarray:
    return np.fromiter(terms, object, len(terms)).reshape(shape)

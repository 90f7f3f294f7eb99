"""The Kalman filter as a compiled loop, written out for the zeros and ones that its matrices have.

Only a triangle of each covariance is computed, so rounding cannot make one asymmetric.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache, reduce
from operator import add
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from torchsmc.core.model import Theta
from torchsmc.core.series import Scanned
from torchsmc.core.stepping import Run, Wanted
from torchsmc.data.batch import Batch, leaves
from torchsmc.data.series import Layout, by_row
from torchsmc.forms.recursion import Leaves, Recursion
from torchsmc.forms.terms import Term
from torchsmc.kernels.compiler import compiled_for
from torchsmc.kernels.special import LOG_SQRT_2PI
from torchsmc.models.series.kalman import Matrices
from torchsmc.models.series.rows import known, x_and_y

# In a pattern, an entry that is not 0, 1 or -1 for all particles.
_VARIES = 2
_Shapes = tuple[tuple[int, ...], ...]
#: Of the last entries of the state's mean and of the drift, a row's squared standardised error and
#: whether it is seen: the next value of that entry, and what to add to the row's log density.
Amend = Callable[..., tuple[Any, Any]]


class KalmanLoop:
    def __init__(
        self, matrices: Callable[[Theta], Matrices], typical: Matrices, amend: Amend | None = None
    ) -> None:
        """The `typical` matrices show which entries vary, so that one kernel serves all calls."""
        self._matrices, self._shapes = matrices, tuple(tuple(each.shape[1:]) for each in typical)
        self._amend = amend
        self._patterns = [_pattern_of(by_row(each).cpu()) for each in typical[:-1]]
        self._columns: WeakKeyDictionary[Layout, tuple[Recursion, Tensor]] = WeakKeyDictionary()

    def __call__(
        self, theta: Theta, layout: Layout, states: Batch | None, wanted: Wanted
    ) -> Run | None:
        if not compiled_for(*leaves(theta)):
            return None
        coefficients, is_undefined = self._coefficients(theta)
        pattern = torch.cat(self._patterns).numpy().tobytes()
        recursion = _recursion(self._shapes, pattern, layout.has_gaps, self._amend)
        if self._columns.get(layout, (None,))[0] is not recursion:
            x, y = x_and_y(layout.rows)
            numbers = torch.cat([known(x), known(y), (~y.isnan()).double()], 1)
            self._columns[layout] = recursion, recursion.columns(numbers)
        rows, columns = torch.tril_indices(*self._shapes[0], device="cpu")
        if states is not None:
            states = torch.cat([states[0], states[1][..., rows, columns]], 2)
        total, ends, each, path = recursion.run(
            coefficients, self._columns[layout][1], layout.starts, states, wanted
        )
        size = self._shapes[0][0]
        places = rows.new_empty(size, size)
        places[rows, columns] = places[columns, rows] = size + torch.arange(len(rows), device="cpu")
        last, way = (None if x is None else (x[..., :size], x[..., places]) for x in (ends, path))
        assert total is not None
        each = None if each is None else each.masked_fill(is_undefined, torch.nan)
        return Scanned(total.masked_fill(is_undefined, torch.nan), last, each), way

    def _coefficients(self, theta: Theta) -> tuple[Tensor, Tensor]:
        """The entries that vary, and the particles with a NaN, as without a stationary state."""
        parts, is_undefined = [], torch.zeros((), dtype=torch.bool, device="cpu")
        for k, matrix in enumerate(self._matrices(theta)[:-1]):
            flat = by_row(matrix if matrix.stride(0) else matrix[:1])
            is_nan = flat.sum(1).isnan()
            if len(sound := flat[~is_nan] if is_nan.any() else flat):
                is_same = (sound.amin(0) == self._patterns[k]) & (
                    sound.amax(0) == self._patterns[k]
                )
                self._patterns[k] = self._patterns[k].where(is_same, _VARIES)
            parts.append(flat[:, self._patterns[k] == _VARIES].expand(len(matrix), -1))
            is_undefined = is_undefined | is_nan
        return torch.cat(parts, 1), is_undefined


def _pattern_of(flat: Tensor) -> Tensor:
    first = flat[0]
    is_plain = (flat == first).all(0) & ((first == 0) | (first.abs() == 1))
    return first.where(is_plain, _VARIES).to(torch.int8)


@lru_cache(maxsize=64)
def _recursion(shapes: _Shapes, pattern: bytes, has_gaps: bool, amend: Amend | None) -> Recursion:
    own, places = Leaves(), iter(range(len(pattern)))
    codes = np.frombuffer(pattern, np.int8).tolist()
    entries = iter(
        [own.coefficient(next(places)) if k == _VARIES else own.graph.constant(k) for k in codes]
    )
    arrays = [_array([next(entries) for _ in np.ndindex(shape)], shape) for shape in shapes[:-1]]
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

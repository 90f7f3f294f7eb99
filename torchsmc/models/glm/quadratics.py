"""Each row's log density as a quadratic in its predictors and constants, and how rough that is.

The derivatives are averaged over the predictors' posterior, which gives the quadratic that is best
over the posterior and not at its centre alone. Its gradient gains Σ f‴ x var(η) / 2, which is the
shift from the mode to the mean. Where no posterior is known yet, they are Taylor's.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from itertools import combinations
from operator import add
from typing import Protocol, cast

import torch
from torch import Tensor

from torchsmc.families.base import Family
from torchsmc.families.classes import Multinomial
from torchsmc.forms import design
from torchsmc.kernels.compiler import compiled_for
from torchsmc.kernels.design import RowMap, map_rows
from torchsmc.kernels.jets import Derivatives, derivative_keys
from torchsmc.models.glm.layout import REACH, PositionLayout
from torchsmc.models.glm.rows import RegressionRows

# So scaled, roughness is the root mean square of the cubic term, |f‴| sd³ / √6.
_CUBIC_SCALE = 2 / 6**0.5 / (REACH**2 - 1)

#: A value for each predictor, over the rows.
Vector = Sequence[Tensor]
#: From the predictors to the derivatives there.
Evaluator = Callable[[Vector], Derivatives]


class RowQuadratics(Protocol):
    def derivative(self, variables: tuple[int, ...], rows: Tensor | None) -> Tensor:
        """For these rows or all. Predictors are numbered first, and then a row's constants."""

    def roughness(self) -> tuple[Tensor, Tensor]:
        """The nats by which each row departs from its quadratic, and its predictors' largest sd."""


def row_quadratics(layout: PositionLayout, rows: RegressionRows) -> RowQuadratics:
    # Sigma points would take the cube of the classes for each row, and this takes their square.
    kind = _OfSoftmax if isinstance(layout.family, Multinomial) else _BySigmaPoints
    return kind(layout, rows)


def _predictors(layout: PositionLayout, rows: RegressionRows) -> tuple[list[Tensor], list[Tensor]]:
    """Each one's mean and variance."""
    etas, variances = [], []
    for line, beta in enumerate(layout.coefficients):
        eta, variance = design.predictors(rows.x, beta, layout.spread(line))
        is_first = line < len(layout.lines) - len(layout.family.predicted)
        etas.append(eta.add_(rows.offset) if is_first and rows.offset is not None else eta)
        variances.append(variance)
    return etas, variances


def _variance_of_gap(layout: PositionLayout, x: Tensor, line: int, less: int) -> Tensor:
    return design.predictors(x, layout.coefficients[0], layout.spread(line, less))[1]


class _BySigmaPoints:
    """Any family, from its derivatives on both sides of the centre along each axis."""

    def __init__(self, layout: PositionLayout, rows: RegressionRows) -> None:
        self._layout, self._family, self._y = layout, layout.family, rows.y.double()
        self._etas, variances = _predictors(layout, rows)
        self._roughness: Tensor | None = None
        at_centre = partial(self._at, layout.constants)
        if layout.factor is None:
            self._terms = at_centre(self._etas)
        else:
            self._axes = _axes(variances, partial(_variance_of_gap, layout, rows.x))
            if len(self._etas) + len(layout.constants) > 1:
                self._terms = _averaged(at_centre, self._etas, self._axes)
            else:
                columns = [*self._etas, *self._axes[0], *torch.atleast_2d(self._y)]
                *terms, self._roughness = _map(_AllAtOnce(self._family), columns, self._y[:0], 4)
                self._terms = dict(zip(derivative_keys(1, 2), terms, strict=True))
        if isinstance(constant := self._family.log_constant(self._y), Tensor) or constant:
            self._terms[()] = self._terms[()] + constant

    def derivative(self, variables: tuple[int, ...], rows: Tensor | None) -> Tensor:
        values = self._terms[variables]
        return values if rows is None else values.index_select(0, rows)

    def roughness(self) -> tuple[Tensor, Tensor]:
        layout, found = self._layout, self._roughness
        if found is None:
            found = _departure(
                partial(self._at, layout.constants), self._etas, self._axes, self._terms
            )
            found = found + self._of_constants() if len(layout.constants) else found
        return found, reduce(torch.maximum, map(_length, self._axes))

    def _of_constants(self) -> Tensor:
        """The cubic terms that hold one, two or three steps of the constants."""
        (*far, rates), terms = self._layout.far_constants, self._terms
        above, below = (self._at(constants, self._etas) for constants in far)
        keys = derivative_keys(len(self._etas), 2)
        bent: Derivatives = {
            k: (above[k] + below[k]).sub_(terms[k], alpha=2) for k in keys if len(k) == 1
        }
        changed: Derivatives = {k: above[k] - below[k] for k in keys if len(k) == 2}
        one = _sum(_bend(changed, axis, axis).abs_() for axis in self._axes)
        two = _sum(_rise(bent, axis).abs_() for axis in self._axes)
        steps = enumerate(self._of_rows(rates), len(self._etas))
        three = (above[()] - below[()] - 2 * REACH * _sum(terms[k,] * r for k, r in steps)).abs_()
        return (
            one.div_(4 * REACH)
            .add_(two, alpha=0.5 / REACH**2)
            .add_(three, alpha=3 / 6**0.5 / REACH**3)
        )

    def _at(self, constants: Tensor, etas: Vector) -> Derivatives:
        """One small kernel runs at several points, as one for them all would be slow to compile."""
        columns, window = [*etas, *torch.atleast_2d(self._y)], self._family.window
        keys = derivative_keys(len(etas) + (window or len(constants)), 2)
        if window:
            columns, constants = [*columns, *self._of_rows(constants)], constants[:0]
        found = _map(_AtOnePoint(self._family, len(etas)), columns, constants, len(keys))
        return dict(zip(keys, found, strict=True))

    def _of_rows(self, constants: Tensor) -> list[Tensor]:
        if not self._family.window:
            return list(constants)
        starts = self._y.long()
        return [constants[k:].index_select(0, starts) for k in range(self._family.window)]


@dataclass(frozen=True)
class _AtOnePoint:
    """Columns are the predictors, y and any window of constants."""

    family: Family
    num_predictors: int

    def __call__(self, columns: Vector, constants: Vector) -> list[Tensor]:
        first, last = self.num_predictors, self.num_predictors + self.family.response_columns
        y, constants = _response(columns[first:last]), [*columns[last:], *constants]
        return list(self.family.derivatives(columns[:first], y, constants, 2).values())


@dataclass(frozen=True)
class _AllAtOnce:
    """With a single variable, all the points fit in one kernel. Columns are η, its sd and y."""

    family: Family

    def __call__(self, columns: Vector, _: Vector) -> list[Tensor]:
        eta, sd, *response = columns
        at = partial(self.family.derivatives, y=_response(response), constants=[])
        terms = _averaged(partial(at, order=2), [eta], [[sd]])
        return [*terms.values(), _departure(partial(at, order=1), [eta], [[sd]], terms)]


def _averaged(at: Evaluator, etas: Vector, axes: Sequence[Vector]) -> Derivatives:
    points, steps = [], []
    for axis in axes:
        step = _node(axis)
        points += [at(_moved(etas, step, sign)) for sign in (-1.0, 1.0)]
        steps.append(step)
    terms = {key: _sum(point[key] for point in points) for key in points[0]}
    for key in terms:
        terms[key] *= 1 / len(points)
    terms[()] -= _sum(_bend(terms, step, step) for step in steps) * (1 / len(points))
    return terms


def _node(axis: Vector) -> Vector:
    """√K sds out for K predictors, but beyond a step of 1 two points do not stand for a normal."""
    if len(axis) == 1:
        return [axis[0].clamp_max(1)]
    scale = 1 / _length(axis).clamp_min(len(axis) ** -0.5)
    return [part * scale for part in axis]


def _departure(at: Evaluator, etas: Vector, axes: Sequence[Vector], terms: Derivatives) -> Tensor:
    """Roughness, from the slopes at `REACH` sds on either side."""
    parts = []
    for axis in axes:
        below, above = (at(_moved(etas, axis, reach)) for reach in (-REACH, REACH))
        for other in axes:
            slope, rise = _rise(terms, other), _bend(terms, axis, other) * REACH
            gaps = _rise(below, other) - slope + rise, _rise(above, other) - slope - rise
            parts.append(gaps[0].abs().maximum(gaps[1].abs()))
    return _sum(parts) * _CUBIC_SCALE


def _axes(variances: Vector, of_gap: Callable[[int, int], Tensor]) -> list[list[Tensor]]:
    """The columns of each row's Cholesky factor of its predictors' covariance."""
    axes: list[list[Tensor]] = []
    for j, variance in enumerate(variances):
        left = [(variances[k] + variance - of_gap(k, j)) / 2 for k in range(j + 1, len(variances))]
        left = [variance, *left]
        for axis in axes:
            left = [part - axis[j] * own for part, own in zip(left, axis[j:], strict=True)]
        sd = left[0].clamp_min(0).sqrt_() if axes else variance.sqrt()
        below = [(part / sd).where(sd > 0, 0.0) for part in left[1:]]
        axes.append([*(torch.zeros_like(sd) for _ in axes), sd, *below])
    return axes


def _moved(etas: Vector, step: Vector, times: float) -> list[Tensor]:
    return [eta + part * times for eta, part in zip(etas, step, strict=True)]


def _length(step: Vector) -> Tensor:
    return step[0] if len(step) == 1 else _sum(part.square() for part in step).sqrt()


def _rise(terms: Derivatives, step: Vector) -> Tensor:
    return _sum(terms[j,] * part for j, part in enumerate(step))


def _bend(terms: Derivatives, left: Vector, right: Vector) -> Tensor:
    pairs = ((j, k) for j in range(len(left)) for k in range(len(right)))
    return _sum(terms[min(j, k), max(j, k)] * left[j] * right[k] for j, k in pairs)


def _sum(parts: Iterable[Tensor]) -> Tensor:
    return reduce(add, parts)


def _response(columns: Vector) -> Tensor:
    return columns[0] if len(columns) == 1 else cast(Tensor, columns)


def _map(formula: RowMap, columns: Vector, numbers: Tensor, num_outputs: int) -> Vector:
    """By a kernel or by its torch twin."""
    if compiled_for(*columns):
        return map_rows(formula, columns, numbers, num_outputs).unbind()
    return torch.broadcast_tensors(*formula(columns, list(numbers)))


class _OfSoftmax:
    """In closed form, with the slopes averaged to first order.

    With D the variances of the log odds between classes, the mean of the log normaliser exceeds
    its value at the centre by p'Dp / 4.
    """

    def __init__(self, layout: PositionLayout, rows: RegressionRows) -> None:
        etas, variances = _predictors(layout, rows)
        logs = torch.stack([torch.zeros_like(etas[0]), *etas]).log_softmax(0)
        y, shares, pulls = rows.y.long()[None], logs.exp(), torch.zeros_like(logs)
        self._value, self._shares = logs.gather(0, y)[0], shares[1:]
        self._cubic, self._largest_sd = torch.zeros_like(logs[:2])
        for j, k in combinations(range(len(logs)), 2) if layout.factor is not None else ():
            sd = (_variance_of_gap(layout, rows.x, k - 1, j - 1) if j else variances[k - 1]).sqrt_()
            variance, reach = sd.clamp_max(1).square_(), (REACH * sd).clamp_max_(500)
            pulls[j].addcmul_(variance, shares[k])
            pulls[k].addcmul_(variance, shares[j])
            # The most that a share can outgrow its tangent.
            self._cubic.addcmul_(shares[j] * shares[k], (reach.expm1() - reach).mul_(sd))
            self._largest_sd = self._largest_sd.maximum(sd)
        means = shares * (1 + (pulls - (pulls * shares).sum(0)) / 2)
        self._slopes = means.neg_().scatter_add_(0, y, torch.ones_like(logs[:1]))[1:]

    def derivative(self, variables: tuple[int, ...], rows: Tensor | None) -> Tensor:
        def picked(values: Tensor) -> Tensor:
            return values if rows is None else values.index_select(0, rows)

        if len(variables) < 2:
            return picked(self._slopes[variables] if variables else self._value)
        j, k = variables
        return picked(self._shares[j]) * (picked(self._shares[k]) - int(j == k))

    def roughness(self) -> tuple[Tensor, Tensor]:
        return self._cubic * _CUBIC_SCALE, self._largest_sd

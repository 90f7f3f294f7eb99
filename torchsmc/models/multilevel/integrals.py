"""A group's likelihood with its effects integrated out, as procedures for `kernels.groups`.

The effects are L v, where v is standard normal. A row's inputs are its predictor, then what
multiplies each entry of v, and then the family's extras.
"""

import math
from dataclasses import dataclass
from functools import reduce
from itertools import islice
from operator import add
from typing import Any, Literal, NamedTuple

import torch

from torchsmc.families.base import Family
from torchsmc.kernels.groups import Group, Rules, Values
from torchsmc.kernels.small import Cholesky, dot, square, times
from torchsmc.numerics import quadrature

#: The log-likelihood; that and its slope in each input; or a draw of v from its conditional.
Task = Literal["value", "slopes", "draw"]
#: Stands for the log of zero, whose differences would be NaN.
LOG_ZERO = -1e36
# Under a log link, Newton's method comes down by one unit of the predictor at a step.
_MAX_NEWTON_STEPS = 100
# The squared length, in sds, of a step that is the last. The rules need no better a centre.
_LAST_STEP = 1e-2
# Of a sum of log densities, in units of its last place.
_ROUNDING = 4
# Nats below the highest mode, under which there is no mass that matters.
_DEPTH = 16.0


class _Frame(NamedTuple):
    """Puts a node t at centre + R⁻ᵀ t, for the lower factor R of a precision."""

    centre: Values
    factor: Cholesky

    def place(self, node: Values) -> Values:
        return [a + b for a, b in zip(self.centre, self.factor.solve_transposed(node), strict=True)]

    def log_volume(self) -> Any:
        return reduce(add, (inverse.log() for inverse in self.factor.inverse_diagonal))


@dataclass(frozen=True)
class GaussianIntegral:
    """The closed form, less the terms in log σ and 2π. Inputs are residuals and loadings over σ.

    Its noise is standard normal.
    """

    size: int
    task: Task
    num_shared = 0

    @property
    def num_outputs(self) -> int:
        return self.size if self.task == "draw" else 1

    @property
    def rules(self) -> Rules:
        return quadrature.spans()  # any: it reads none

    def __call__(self, group: Group) -> Values:
        size = self.size

        def moments(inputs: Values, _: Values) -> Values:
            residual, *loadings = inputs
            return [*(residual * a for a in loadings), *_outer(loadings, loadings)]

        sums = group.total(moments, size + size * (size + 1) // 2)
        factor = _with_prior(sums[size:])
        frame = _Frame(_solve(factor, sums[:size]), factor)
        if self.task == "draw":
            return frame.place(group.noise)

        # The misfit is taken at the mode, since a difference of squares could cancel.
        def misfit(inputs: Values, _: Values, *mode: Any) -> Values:
            return [(inputs[0] - dot(inputs[1:], mode)).square()]

        def slopes(inputs: Values, _: Values, *flat: Any) -> Values:
            mode, spread = flat[:size], times(square(flat[size:]), inputs[1:])
            left = inputs[0] - dot(inputs[1:], mode)
            return [-left, *(left * m - s for m, s in zip(mode, spread, strict=True))]

        (squares,) = group.total(misfit, 1, *frame.centre)
        if self.task == "slopes":
            units = ([group.zero + (i == j) for j in range(size)] for i in range(size))
            covariance = (entry for unit in units for entry in _solve(factor, unit))
            group.add_to_slopes(slopes, *frame.centre, *covariance)
        return [frame.log_volume() - (squares + dot(frame.centre, frame.centre)) * 0.5]


@dataclass(frozen=True)
class Quadrature:
    """Ever finer rules, until two in a row agree to `tolerance` nats. Less the family's constant.

    A row's columns are its response and its weight. A draw takes `size + 1` uniform numbers. It is
    a node of a randomly shifted grid, picked by its share of the sum. As the sum is the same for
    all shifts, that has the conditional's density, to within the tolerance.

    Args:
        goes_furthest: Whether to use the finest rule too, which is kept for checking the rest.
    """

    family: Family
    size: int
    task: Task
    tolerance: float
    goes_furthest: bool = False

    @property
    def num_outputs(self) -> int:
        return self.size if self.task == "draw" else 1

    @property
    def num_shared(self) -> int:
        return 0 if self.family.window else len(self.family.extra_names)

    @property
    def rules(self) -> Rules:
        if not self.family.is_log_concave:
            return quadrature.spans()
        return quadrature.grids(self.size) if self.task == "draw" else quadrature.hermite(self.size)

    def __call__(self, group: Group) -> Values:
        frame = self._at_mode(group) if self.family.is_log_concave else self._over_all_modes(group)

        def refine(number: Any, last: Any, _: Any) -> Values:
            value = self._log_sum(group, frame, number)
            return value, (value - last).abs() - _rounding(group, value) - self.tolerance

        num_rules = len(self.rules.starts) - 2 + self.goes_furthest
        start = [group.zero + math.inf, group.zero]
        number, (value, _) = group.repeat((0, num_rules), refine, start, lambda _, excess: excess)
        if self.task == "draw":
            return self._pick(group, frame, number, value)
        if self.task == "slopes":
            self._add_slopes(group, frame, number, value)
        return [value + frame.log_volume()]

    def _given(self, inputs: Values, columns: Values, v: Values) -> Any:
        """The arguments of the family's formulas."""
        eta = inputs[0] + dot(inputs[1 : 1 + self.size], v)
        response = columns[0] if self.family.response_columns == 1 else columns[:-1]
        return eta, response, *inputs[1 + self.size :]

    def _height(self, group: Group, v: Values) -> Any:
        def density(inputs: Values, columns: Values, *v: Any) -> Values:
            return [self.family.log_density(*self._given(inputs, columns, v)) * columns[-1]]

        height = group.total(density, 1, *v)[0] - dot(v, v) * 0.5
        return torch.where(height > LOG_ZERO, height, LOG_ZERO)  # NaN too, after an overflow

    def _node(self, group: Group, frame: _Frame, index: Any) -> tuple[Values, Any]:
        """Its place, and the log of its term."""
        *node, log_weight, spacing = group.line(index)
        if self.task == "draw":
            node = [(u - 0.5) * spacing + t for t, u in zip(node, group.noise, strict=False)]
        v = frame.place(node)
        return v, self._height(group, v) + log_weight

    def _log_sum(self, group: Group, frame: _Frame, number: Any) -> Any:
        def include(index: Any, top: Any, total: Any) -> Values:
            term = self._node(group, frame, index)[1]
            ratio = (-(term - top).abs()).exp()
            return top.maximum(term), torch.where(term > top, total * ratio + 1, total + ratio)

        top, total = group.repeat(group.rule(number), include, [group.zero + LOG_ZERO, group.zero])[
            1
        ]
        return top + total.log()

    def _add_slopes(self, group: Group, frame: _Frame, number: Any, log_sum: Any) -> None:
        """The slope of the log of a mean is the conditional mean of the slope."""

        def slopes(inputs: Values, columns: Values, share: Any, *v: Any) -> Values:
            _, slope, *others = self.family.gradient(*self._given(inputs, columns, v))
            weight, parts = share * columns[-1], [slope, *(slope * each for each in v), *others]
            return [torch.where(share > 1e-20, part * weight, 0.0) for part in parts]

        def include(index: Any) -> Values:
            v, term = self._node(group, frame, index)
            group.add_to_slopes(slopes, (term - log_sum).exp(), *v)
            return []

        group.repeat(group.rule(number), include, [])

    def _pick(self, group: Group, frame: _Frame, number: Any, log_sum: Any) -> Values:
        def include(index: Any, left: Any, *picked: Any) -> Values:
            v, term = self._node(group, frame, index)
            return left - (term - log_sum).exp(), *_choose(left > 0, v, picked)

        start = [1 - group.noise[-1], *frame.centre]
        return group.repeat(group.rule(number), include, start, lambda left, *_: left)[1][1:]

    def _at_mode(self, group: Group) -> _Frame:
        """Newton's method, which shortens a step that does not climb."""
        family, size, zero = self.family, self.size, group.zero

        def expansion(inputs: Values, columns: Values, *v: Any) -> Values:
            given, loadings = self._given(inputs, columns, v), inputs[1 : 1 + size]
            formulas = family.log_density, family.slope, family.curvature
            value, slope, curvature = (formula(*given) * columns[-1] for formula in formulas)
            bends = _outer([-curvature * a for a in loadings], loadings)
            return [value, *(slope * a for a in loadings), *bends]

        def climb(_: Any, length: Any, best: Any, *flat: Any) -> Values:
            v, step, bends = flat[:size], flat[size : 2 * size], flat[2 * size :]
            trial = [a + b for a, b in zip(v, step, strict=True)]
            value, *sums = group.total(expansion, 1 + size + len(bends), *trial)
            gradient = [a - b for a, b in zip(sums, trial, strict=False)]
            new_step = _solve(_with_prior(sums[size:]), gradient)
            new_length = dot(gradient, new_step)
            height = value - dot(trial, trial) * 0.5 + new_length * 0  # NaN after an overflow
            return _choose(
                height > best - _rounding(group, best),
                [new_length, height, *trial, *new_step, *sums[size:]],
                [length * (1 / 16), best, *v, *(part * 0.25 for part in step), *bends],
            )

        start = [zero, zero + LOG_ZERO, *[zero] * (2 * size + size * (size + 1) // 2)]
        span = 0, _MAX_NEWTON_STEPS
        flat = group.repeat(span, climb, start, lambda length, *_: length - _LAST_STEP)[1][2:]
        mode = [a + b for a, b in zip(flat[:size], flat[size:], strict=False)]
        return _Frame(mode, _with_prior(flat[2 * size :]))

    def _over_all_modes(self, group: Group) -> _Frame:
        """The span of one effect that holds all the mass, for a density that is both highest and
        most curved where η = y. That bounds what can lie between two points, so no mode is lost.
        """
        family, zero = self.family, group.zero

        def bounds(inputs: Values, columns: Values) -> Values:
            given = inputs[0] * 0 + columns[0], columns[0], *inputs[2:]
            bend = -family.curvature(*given) * inputs[1].square()
            return family.log_density(*given) * columns[-1], bend * columns[-1]

        ceiling, bend = group.total(bounds, 2)

        def zoom(number: Any, gain: Any, centre: Any, radius: Any, best: Any) -> Values:
            span = group.rule(number)
            cell = radius * group.line(span[0])[-1]
            slack = (bend + 1) * cell.square() * (1 / 8)

            def scan(index: Any, first: Any, last: Any, top: Any) -> Values:
                v = radius * group.line(index)[0] + centre
                height, ends = self._height(group, [v]), [torch.where(first > v, v, first), v]
                first, last = _choose(height > top - slack - _DEPTH, ends, [first, last])
                return first, last, top.maximum(height)

            start = [centre + radius, centre - radius, best]
            first, last, top = group.repeat(span, scan, start)[1]
            narrower = (last - first) * 0.5 + cell
            gain = (radius - narrower * 4).maximum(slack - _DEPTH)
            return gain, (first + last) * 0.5, narrower, top

        best = self._height(group, [zero])
        start = [zero, zero, (((ceiling - best).clamp_min(0) + _DEPTH) * 2).sqrt(), best]
        rounds = 0, len(self.rules.starts) - 2
        _, centre, radius, _ = group.repeat(rounds, zoom, start, lambda gain, *_: gain)[1]
        return _Frame([centre], Cholesky([[1 / radius.square()]]))


def _rounding(group: Group, value: Any) -> Any:
    return value.abs() * (_ROUNDING * group.epsilon)


def _choose(mask: Any, then: Values, otherwise: Values) -> Values:
    return [torch.where(mask, a, b) for a, b in zip(then, otherwise, strict=True)]


def _outer(left: Values, right: Values) -> Values:
    """The lower triangle, line after line."""
    return [a * b for i, a in enumerate(left) for b in right[: i + 1]]


def _with_prior(triangle: Values) -> Cholesky:
    """Of the identity plus the matrix whose lower triangle this is."""
    size, entries = math.isqrt(2 * len(triangle)), iter(triangle)
    return Cholesky([[*islice(entries, i), next(entries) + 1] for i in range(size)])


def _solve(factor: Cholesky, vector: Values) -> Values:
    return factor.solve_transposed(factor.solve(vector))

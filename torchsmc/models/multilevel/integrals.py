"""A group's likelihood with its effects integrated out, as formulas for `lockstep`.

The effects are L v, where v is standard normal. A row's inputs are its predictor, then what
multiplies each entry of v, and then the family's extras. A formula's outputs are the group's,
and then the rows' slopes.
"""

import math
from dataclasses import dataclass
from functools import partial, reduce
from itertools import islice
from operator import add, itemgetter
from typing import Any, Literal, NamedTuple

import torch

from torchsmc.families import derivatives
from torchsmc.families.base import Family
from torchsmc.kernels.operands import ItemRows, Ladder, Rungs
from torchsmc.kernels.small import Cholesky, dot, square, times
from torchsmc.kernels.values import Value, Values
from torchsmc.numerics import quadrature
from torchsmc.numerics.newton import Foothold, climb

#: The log-likelihood; that and its slope in each input; or a draw of v from its conditional.
Task = Literal["value", "slopes", "draw"]
#: Stands for the log of zero, whose differences would be NaN.
LOG_ZERO = -1e36
# Under a log link, Newton's method comes down by one unit of the predictor at a step.
_MAX_TRIALS = 100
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

    def log_volume(self) -> Value:
        return reduce(add, (inverse.log() for inverse in self.factor.inverse_diagonal))


class _Expanded(NamedTuple):
    v: Values
    #: Newton's.
    step: Values
    #: The lower triangle of the rows' negative Hessian.
    bends: Values

    def along(self, length: Value) -> Values:
        return [a + b * length for a, b in zip(self.v, self.step, strict=True)]


@dataclass(frozen=True)
class GaussianIntegral:
    """The closed form, less the terms in log σ and 2π. Inputs are residuals and loadings over σ.

    Its noise is standard normal.
    """

    size: int
    task: Task
    num_shared = 0
    ladder = None

    def __call__(self, noise: Values, rows: ItemRows) -> list[Values]:
        size = self.size

        def moments(inputs: Values, _: Values) -> Values:
            residual, *loadings = inputs
            return [*(residual * a for a in loadings), *_outer(loadings, loadings)]

        sums = rows.total(moments, size + size * (size + 1) // 2)
        factor = _with_prior(sums[size:])
        frame = _Frame(_solve(factor, sums[:size]), factor)
        if self.task == "draw":
            return [frame.place(noise), []]

        # The misfit is taken at the mode, since a difference of squares could cancel.
        def misfit(inputs: Values, _: Values, *mode: Value) -> Values:
            return [(inputs[0] - dot(inputs[1:], mode)).square()]

        def slopes(inputs: Values, _: Values, *flat: Value) -> Values:
            mode, spread = flat[:size], times(square(flat[size:]), inputs[1:])
            left = inputs[0] - dot(inputs[1:], mode)
            return [-left, *(left * m - s for m, s in zip(mode, spread, strict=True))]

        (squares,) = rows.total(misfit, 1, *frame.centre)
        if self.task == "slopes":
            units = ([rows.zero + (i == j) for j in range(size)] for i in range(size))
            covariance = (entry for unit in units for entry in _solve(factor, unit))
            rows.add(slopes, *frame.centre, *covariance)
        return [[frame.log_volume() - (squares + dot(frame.centre, frame.centre)) * 0.5], []]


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
    def num_shared(self) -> int:
        return 0 if self.family.window else len(self.family.extra_names)

    @property
    def ladder(self) -> Ladder:
        if not self.family.is_log_concave:
            return quadrature.spans()
        return quadrature.grids(self.size) if self.task == "draw" else quadrature.hermite(self.size)

    def __call__(self, noise: Values, rows: ItemRows, rungs: Rungs) -> list[Values]:
        group = _Integrand(self.family, self.size, rows, rungs, noise)
        frame = group.at_mode() if self.family.is_log_concave else group.over_all_modes()

        def refine(number: int, last: Values) -> Values:
            value = group.log_sum(frame, number)
            return value, (value - last[0]).abs() - group.rounding(value) - self.tolerance

        num_rules = len(self.ladder.starts) - 2 + self.goes_furthest
        start: Values = rows.zero + math.inf, rows.zero
        number, (value, _) = rows.repeat(rungs.tables(num_rules), refine, start, itemgetter(1))
        if self.task == "draw":
            return [group.pick(frame, number, value), []]
        if self.task == "slopes":
            group.add_slopes(frame, number, value)
        return [[value + frame.log_volume()], []]


@dataclass(frozen=True)
class _Integrand:
    """A group's density in v. A node is shifted by the `noise`, if there is any."""

    family: Family
    size: int
    rows: ItemRows
    rungs: Rungs
    noise: Values

    def rounding(self, value: Value) -> Value:
        return value.abs() * (_ROUNDING * self.rows.epsilon)

    def log_sum(self, frame: _Frame, number: int) -> Value:
        def include(index: int, sums: Values) -> Values:
            (top, total), term = sums, self.rungs.log_total(self._node(frame, index)[1])
            ratio = (-(term - top).abs()).exp()
            return top.maximum(term), torch.where(term > top, total * ratio + 1, total + ratio)

        start: Values = self.rows.zero + LOG_ZERO, self.rows.zero
        _, (top, total) = self.rows.repeat(self.rungs.span(number), include, start)
        return top + total.log()

    def add_slopes(self, frame: _Frame, number: int, log_sum: Value) -> None:
        """The slope of the log of a mean is the conditional mean of the slope."""

        def slopes(inputs: Values, columns: Values, share: Value, *v: Value) -> Values:
            _, slope, *others = derivatives.gradient(self.family, *self._given(inputs, columns, v))
            weight, parts = share * columns[-1], [slope, *(slope * each for each in v), *others]
            return [torch.where(share > 1e-20, part * weight, 0.0) for part in parts]

        def include(index: int, nothing: tuple[()]) -> tuple[()]:
            v, term = self._node(frame, index)
            self.rows.add(slopes, (term - log_sum).exp(), *v)
            return nothing

        self.rows.repeat(self.rungs.span(number), include, ())

    def pick(self, frame: _Frame, number: int, log_sum: Value) -> Values:
        def include(index: int, state: tuple[Value, Values]) -> tuple[Value, Values]:
            (left, picked), (v, term) = state, self._node(frame, index)
            shares = (term - log_sum).exp()
            passed = rungs.running_total(shares)
            return left - rungs.most(passed), rungs.last(left > passed - shares, v, picked)

        rungs, start = self.rungs, (1 - self.noise[-1], frame.centre)
        return self.rows.repeat(rungs.span(number), include, start, itemgetter(0))[1][1]

    def at_mode(self) -> _Frame:
        family, size, zero = self.family, self.size, self.rows.zero

        def expansion(inputs: Values, columns: Values, *v: Value) -> Values:
            given, loadings = self._given(inputs, columns, v), inputs[1 : 1 + size]
            terms = derivatives.expansion(family, *given)
            value, slope, curvature = (term * columns[-1] for term in terms)
            bends = _outer([-curvature * a for a in loadings], loadings)
            return [value, *(slope * a for a in loadings), *bends]

        def find(here: Foothold[_Expanded], length: Value) -> Foothold[_Expanded]:
            v = here.held.along(length)
            value, *sums = self.rows.total(expansion, 1 + size + len(here.held.bends), *v)
            gradient = [a - b for a, b in zip(sums, v, strict=False)]
            step = _solve(_with_prior(sums[size:]), gradient)
            promise = dot(gradient, step)
            height = value - dot(v, v) * 0.5 + promise * 0  # NaN after an overflow
            return Foothold(height, promise, _Expanded(v, step, sums[size:]))

        # Its first step leads nowhere and always rises, so the kernel holds `find` only once.
        origin = _Expanded([zero] * size, [zero] * size, [zero] * (size * (size + 1) // 2))
        top, length = climb(
            Foothold(zero + LOG_ZERO, zero + 2 * _LAST_STEP, origin),
            lambda here, length: self.rows.best_step(partial(find, here), length),
            tolerance=_LAST_STEP,
            max_trials=_MAX_TRIALS,
            slack=self.rounding,
            repeat=self.rows.repeat_freely,
        )
        return _Frame(top.held.along(length), _with_prior(top.held.bends))

    def over_all_modes(self) -> _Frame:
        """The span of one effect that holds all the mass, for a density that is both highest and
        most curved where η = y. That bounds what can lie between two points, so no mode is lost.
        """
        family, rows, rungs, zero = self.family, self.rows, self.rungs, self.rows.zero

        def bounds(inputs: Values, columns: Values) -> Values:
            given = inputs[0] * 0 + columns[0], columns[0], *inputs[2:]
            bend = -derivatives.curvature(family, *given) * inputs[1].square()
            return family.log_density(*given) * columns[-1], bend * columns[-1]

        ceiling, bend = rows.total(bounds, 2)

        def zoom(number: int, state: Values) -> Values:
            (_, centre, radius, best), span = state, rungs.span(number)
            cell = radius * rungs.most(rungs.line(span[0])[-1])
            slack = (bend + 1) * cell.square() * (1 / 8)

            def scan(index: int, seen: Values) -> Values:
                (first, last, top), v = seen, radius * rungs.line(index)[0] + centre
                top = top.maximum(rungs.most(height := self._height([v])))
                matters = height > top - slack - _DEPTH
                first = -rungs.most(-torch.where(matters, torch.where(first > v, v, first), first))
                return first, rungs.most(torch.where(matters, v, last)), top

            start: Values = centre + radius, centre - radius, best
            _, (first, last, top) = rows.repeat(span, scan, start)
            narrower = (last - first) * 0.5 + cell
            gain = (radius - narrower * 4).maximum(slack - _DEPTH)
            return gain, (first + last) * 0.5, narrower, top

        best = self._height([zero])
        start: Values = zero, zero, (((ceiling - best).clamp_min(0) + _DEPTH) * 2).sqrt(), best
        rounds = 0, len(quadrature.spans().starts) - 2
        _, (_, centre, radius, _) = rows.repeat(rounds, zoom, start, itemgetter(0))
        return _Frame([centre], Cholesky([[1 / radius.square()]]))

    def _given(self, inputs: Values, columns: Values, v: Values) -> tuple[Any, ...]:
        """The arguments of the family's formulas."""
        eta = inputs[0] + dot(inputs[1 : 1 + self.size], v)
        response = columns[0] if self.family.response_columns == 1 else columns[:-1]
        return eta, response, *inputs[1 + self.size :]

    def _height(self, v: Values) -> Value:
        def density(inputs: Values, columns: Values, *v: Value) -> Values:
            return [self.family.log_density(*self._given(inputs, columns, v)) * columns[-1]]

        height = self.rows.total(density, 1, *v)[0] - dot(v, v) * 0.5
        return torch.where(height > LOG_ZERO, height, LOG_ZERO)  # NaN too, after an overflow

    def _node(self, frame: _Frame, index: int) -> tuple[Values, Value]:
        """Its place, and the log of its term."""
        *node, log_weight, spacing = self.rungs.line(index)
        if self.noise:
            node = [(u - 0.5) * spacing + t for t, u in zip(node, self.noise, strict=False)]
        v = frame.place(node)
        return v, self._height(v) + log_weight


def _outer(left: Values, right: Values) -> Values:
    """The lower triangle, line after line."""
    return [a * b for i, a in enumerate(left) for b in right[: i + 1]]


def _with_prior(triangle: Values) -> Cholesky:
    """Of the identity plus the matrix whose lower triangle this is."""
    size, entries = math.isqrt(2 * len(triangle)), iter(triangle)
    return Cholesky([[*islice(entries, i), next(entries) + 1] for i in range(size)])


def _solve(factor: Cholesky, vector: Values) -> Values:
    return factor.solve_transposed(factor.solve(vector))

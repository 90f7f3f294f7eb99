"""A form's sum over some rows, and its gradient in the coefficients."""

from functools import cached_property

import torch
from torch import Tensor

from torchsmc.data.batch import take
from torchsmc.forms.form import Columns, Pick, Predictor, Product, predictor_values
from torchsmc.forms.stages import Stages
from torchsmc.kernels.compiler import compiled_for
from torchsmc.kernels.row_sums import Plan, RowSums

# Float32 errs by about 5e-8 of each row's size. This root of their summed squares costs 0.01 nats.
_LARGEST_FLOAT32_SUM = 2e5
# A column so many sds from zero has lost five bits, which a difference with it would magnify.
_FARTHEST_FLOAT32_MEAN = 32
# Particles times rows times predictors in one call of the torch twin.
_TWIN_CELLS = 2**24


class FormRows:
    """Some rows as a form needs them, with all that is the same for every particle worked out."""

    def __init__(
        self, stages: Stages, columns: Columns, num_rows: int, weights: Tensor | None, like: Tensor
    ) -> None:
        """`like` has the rows' device and their working precision."""
        self.stages, self.num_rows, self.weights, self._dtype = (
            stages,
            num_rows,
            weights,
            like.dtype,
        )
        self._numbers = [columns.numbers[k] for k in stages.column_places]
        found = stages.of_rows([each.double() for each in self._numbers], like.double())
        *derived, own = (each.expand(num_rows) for each in found)
        #: In float64, with the derived terms for numbers.
        self.columns = columns._replace(numbers=tuple(derived))
        #: Each row's term that has no coefficient in it.
        self.own = own
        self._kernels: dict[bool, RowSums] = {}

    def total(self, coefficients: Tensor, with_gradient: bool = False) -> tuple[Tensor, Tensor]:
        """`[particles]`, and `[particles, size]` or an empty tensor. All are float64."""
        if not compiled_for(coefficients):
            value, gradient = self._by_torch(self._plan(with_gradient), coefficients)
            return value + self._constant, gradient
        if with_gradient not in self._kernels:
            dtype = str(self.dtype).removeprefix("torch.")
            given = self._working_columns, self.num_rows, self._weight, dtype
            self._kernels[with_gradient] = RowSums(self._plan(with_gradient), *given)
        sums, slopes = self._kernels[with_gradient](coefficients.numpy())
        return torch.from_numpy(sums + self._constant), torch.from_numpy(slopes)

    @cached_property
    def dtype(self) -> torch.dtype:
        """Of the arithmetic on each row: float32 for such rows, unless its rounding would show."""
        if self._dtype == torch.float64 or self.stages.needs_float64:
            return torch.float64
        sizes = self.own.abs().clamp_min(1)
        is_coarse = (sizes if self.weights is None else sizes * self.weights).norm()
        is_coarse = is_coarse > _LARGEST_FLOAT32_SUM
        for column in self.columns.numbers if self.num_rows > 1 else ():
            sd, mean = torch.std_mean(column)
            is_coarse |= (sd > 0) & (mean.abs() > _FARTHEST_FLOAT32_MEAN * sd)
        return torch.float64 if is_coarse else torch.float32

    @cached_property
    def _constant(self) -> float:
        return float(self.own.sum() if self.weights is None else (self.own * self.weights).sum())

    @cached_property
    def _weight(self) -> float:
        return float(self.num_rows if self.weights is None else self.weights.sum())

    @cached_property
    def _working_columns(self) -> Columns:
        numbers, matrices, levels = self.columns
        numbers += () if self.weights is None else (self.weights,)
        cast = [tuple(each.to(self.dtype) for each in group) for group in (numbers, matrices)]
        return Columns(cast[0], cast[1], levels)

    def _plan(self, with_gradient: bool) -> Plan:
        return self.stages.plan(self.weights is not None, with_gradient)

    def _by_torch(self, plan: Plan, coefficients: Tensor) -> tuple[Tensor, Tensor]:
        """The kernel's twin. What all rows share stays in float64, as their errors would add up."""
        count, rounded = len(coefficients), coefficients.to(self.dtype)
        shared = [coefficients[:, start, None] for start in plan.shared]
        lifted = plan.before(shared, coefficients)
        sums = coefficients.new_zeros(1 + len(lifted) * plan.with_gradient, count, 1)
        gradient = torch.zeros_like(coefficients if plan.with_gradient else coefficients[:, :0])
        step = max(1, _TWIN_CELLS // (count * (len(plan.predictors) + len(lifted) + 1)))
        for start in range(0, self.num_rows, step):
            rows = slice(start, min(start + step, self.num_rows))
            tile = Columns(*take(tuple(self._working_columns), rows))
            etas = [predictor_values(each, rounded, tile) for each in plan.predictors]
            found = plan.row([*etas, *lifted, *tile.numbers], rounded)
            value, *slopes = (each.expand(count, rows.stop - start) for each in found)
            for predictor, slope in zip(plan.predictors, slopes, strict=False):
                add_back(gradient, predictor, slope, tile)
            for total, terms in zip(sums, [value, *slopes[len(etas) :]], strict=True):
                total += terms.sum(1, keepdim=True, dtype=torch.float64)
        weight = coefficients.new_full((count, 1), self._weight)
        value, *slopes = plan.after([*shared, weight, *sums[1:]], coefficients)
        for start, slope in zip(plan.shared, slopes, strict=False):
            gradient[:, start, None] += slope
        return (sums[0] + value)[:, 0], gradient


def add_back(gradient: Tensor, predictor: Predictor, slopes: Tensor, columns: Columns) -> None:
    """Adds to `[any, size]` what slopes `[any, rows]` in a predictor make in the coefficients."""
    own = gradient[:, predictor.start :]
    if isinstance(predictor, Product):
        matrix = columns.matrices[predictor.matrix]
        own[:, : predictor.width] += slopes.to(matrix.dtype) @ matrix
    elif isinstance(predictor, Pick):
        own[:, :: predictor.stride].index_add_(1, columns.levels[predictor.levels], slopes.double())
    else:
        own[:, 0] += slopes.sum(1, dtype=torch.float64)

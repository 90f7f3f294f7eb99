"""A form's sum over some rows, and its gradient in the coefficients."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchsmc.data.batch import take
from torchsmc.data.sparse import is_sparse
from torchsmc.forms.form import Columns, Pick, Predictor, Product, predictor_values
from torchsmc.forms.stages import Stages
from torchsmc.kernels.compiler import compiled_for
from torchsmc.kernels.row_moments import Moments, row_moments
from torchsmc.kernels.row_sums import Plan, RowSums
from torchsmc.runtime import replay
from torchsmc.runtime.memory import tile_cells

# Float32 errs by about 5e-8 of each row's size. This root of their summed squares costs 0.01 nats.
_LARGEST_FLOAT32_SUM = 2e5
# A column so many sds from zero has lost five bits, which a difference with it would magnify.
_FARTHEST_FLOAT32_MEAN, _SEEN_ROWS = 32, 1024
# A look at the rows waits for a GPU. With fewer, float64 costs less than that. A judgement.
_LEAST_AWAITED_ROWS = 2**13
# The coefficients and slopes of fewer stay near the processor in any order.
_LEAST_SORTED_LEVELS = 1024
# Particles times rows times predictors in one call of the torch twin.
_TWIN_CELLS = 2**24


@dataclass(frozen=True)
class FormRows:
    """Some rows as a form needs them, with all that is the same for every particle worked out."""

    stages: Stages
    #: Its numbers are the derived terms, in float64.
    columns: Columns
    #: Each row's term that has no coefficient in it.
    own: Tensor
    weights: Tensor | None
    working_dtype: torch.dtype
    _kernels: dict[bool, RowSums] = field(default_factory=dict, init=False)
    _cut: dict[int, list[Columns]] = field(default_factory=dict, init=False)

    @staticmethod
    def of(
        stages: Stages, columns: Columns, num_rows: int, weights: Tensor | None, like: Tensor
    ) -> "FormRows":
        """`like` has the rows' device and their working precision."""
        numbers = [columns.numbers[k].double() for k in stages.column_places]
        *derived, own = (each.expand(num_rows) for each in stages.of_rows(numbers, like.double()))
        matrices = tuple(x if is_sparse(x) else x.contiguous() for x in columns.matrices)
        columns = Columns(tuple(derived), matrices, columns.levels)
        return FormRows(stages, columns, own, weights, like.dtype)

    @property
    def num_rows(self) -> int:
        return len(self.own)

    def part(self, rows: Tensor | None, weights: Tensor | None) -> "FormRows":
        """These rows or all, with further weights."""
        if rows is None and weights is None:
            return self
        columns, own = tuple(self.columns), self.own
        columns, own = (columns, own) if rows is None else take((columns, own), rows)
        return replace(
            self, columns=Columns(*columns), own=own, weights=self.weights_of(rows, weights)
        )

    def weights_of(self, rows: Tensor | None, further: Tensor | None) -> Tensor | None:
        if self.weights is None:
            return further
        own = self.weights if rows is None else self.weights[rows]
        return own if further is None else own * further

    def total(self, coefficients: Tensor, with_gradient: bool = False) -> tuple[Tensor, Tensor]:
        """`[particles]`, and `[particles, size]` or an empty tensor. All are float64."""
        if not compiled_for(coefficients):
            count, plan = len(coefficients), self.stages.plan(with_gradient)
            is_small = replay.padded_length(count) * self.num_rows <= replay.MOST_CELLS
            add_up = replay.replayed(_by_torch, pads=True) if is_small else _by_torch
            tiles = self._tiles(plan, count)
            value, gradient = add_up(coefficients, plan, tiles, self._weight, self._constant)
            return value[:count], gradient[:count]
        if with_gradient not in self._kernels:
            self._kernels[with_gradient] = self._kernel(self.stages.plan(with_gradient))
        sums, slopes = self._kernels[with_gradient](coefficients.numpy())
        return torch.from_numpy(sums) + self._constant, torch.from_numpy(slopes)

    def each(self, coefficients: Tensor) -> Iterator[Tensor]:
        """`[rows, particles]` for one span of rows after another, without `own` and weights."""
        plan = self.stages.plan_for_each
        if compiled_for(coefficients):
            yield from map(torch.from_numpy, self._kernel(plan).each(coefficients.numpy()))
        else:
            found = _in_tiles(coefficients, plan, self._tiles(plan, len(coefficients)))
            yield from (values.T for _, (values,) in found)

    @cached_property
    def dtype(self) -> torch.dtype:
        """Of the arithmetic on each row: float32 for such rows, unless its rounding would show."""
        if self.working_dtype == torch.float64 or self.stages.needs_float64:
            return torch.float64
        is_worth_a_wait = self.weights is None and self.num_rows >= _LEAST_AWAITED_ROWS
        if not (self.own.is_cpu or is_worth_a_wait):
            return torch.float64
        # Some rows are enough, and NumPy is quicker with so few.
        step = 1 + self.num_rows // _SEEN_ROWS
        seen = [each[::step] for each in (self.own, *self.columns.numbers)]
        own, *numbers = torch.stack(seen).cpu().numpy()
        with np.errstate(all="ignore"):
            size = np.square(own).clip(1).sum() * step
            size *= 1 if self.weights is None else float(self.weights.square().mean())
            is_far = any(map(_is_far_from_zero, numbers))
        return torch.float64 if is_far or size > _LARGEST_FLOAT32_SUM**2 else torch.float32

    @cached_property
    def _constant(self) -> Tensor:
        return (self.own if self.weights is None else self.own * self.weights).sum()

    @cached_property
    def _weight(self) -> Tensor:
        return self.own.new_full((), self.num_rows) if self.weights is None else self.weights.sum()

    @cached_property
    def _working_columns(self) -> Columns:
        numbers, matrices, levels = self.columns
        ones = self.own.new_ones((), dtype=self.dtype).expand(self.num_rows)
        numbers += (ones if self.weights is None else self.weights,)
        cast = [tuple(each.to(self.dtype) for each in group) for group in (numbers, matrices)]
        return Columns(cast[0], cast[1], levels)

    def moments(self, coefficients: Tensor, weights: Tensor) -> Moments:
        """Of each row's value less `own`, over particles with these weights. Only on the CPU."""
        plan, exact = self.stages.plan_for_each, coefficients.T
        found = plan.before([exact[k] for k in plan.shared], coefficients)
        lifted = torch.stack([each.expand(len(coefficients)) for each in found], 1)
        given = coefficients.to(self.dtype).numpy(), lifted.to(self.dtype).numpy(), weights.numpy()
        return row_moments(plan, self._working_columns, self.num_rows, *given)

    def _kernel(self, plan: Plan) -> RowSums:
        columns, dtype = self._working_columns, str(self.dtype).removeprefix("torch.")
        picks = [each for each in plan.predictors if isinstance(each, Pick)]
        largest = max(picks, key=lambda each: each.count, default=None)
        # Gradients are taken many times, and in this order a large table is read from end to end.
        if plan.with_gradient and largest and largest.count >= _LEAST_SORTED_LEVELS:
            order = columns.levels[largest.levels].argsort(stable=True)
            columns = Columns(*take(tuple(columns), order))
        return RowSums(plan, columns, self.num_rows, float(self._weight), dtype)

    def _tiles(self, plan: Plan, count: int) -> list[Columns]:
        """For so many particles. They are kept, since cutting sparse rows waits for the device."""
        cells = tile_cells(self.own.device, _TWIN_CELLS)
        most = max(1, cells // (count * (len(plan.predictors) + plan.num_lifted + 1)))
        step = min(1 << (most.bit_length() - 1), max(1, self.num_rows))
        if step not in self._cut:
            whole, starts = tuple(self._working_columns), range(0, self.num_rows, step)
            self._cut[step] = [Columns(*take(whole, slice(at, at + step))) for at in starts]
        return self._cut[step]


def _in_tiles(
    coefficients: Tensor, plan: Plan, tiles: Sequence[Columns]
) -> Iterator[tuple[Columns, list[Tensor]]]:
    """The kernel's twin. What all rows share stays in float64, as their errors would add up."""
    lifted = plan.before([coefficients[:, k, None] for k in plan.shared], coefficients)
    for tile in tiles:
        weights = tile.numbers[-1]
        rounded = coefficients.to(weights.dtype)
        etas = [predictor_values(each, rounded, tile) for each in plan.predictors]
        found = plan.row([*etas, *lifted, *tile.numbers[: plan.num_columns]], rounded)
        yield tile, [each.expand(len(coefficients), len(weights)) for each in found]


def _by_torch(
    coefficients: Tensor, plan: Plan, tiles: Sequence[Columns], weight: Tensor, constant: Tensor
) -> tuple[Tensor, Tensor]:
    count, shared = len(coefficients), [coefficients[:, k, None] for k in plan.shared]
    sums = coefficients.new_zeros(1 + plan.num_lifted * plan.with_gradient, count, 1)
    gradient = torch.zeros_like(coefficients if plan.with_gradient else coefficients[:, :0])
    for tile, (value, *slopes) in _in_tiles(coefficients, plan, tiles):
        for predictor, slope in zip(plan.predictors, slopes, strict=False):
            _add_back(gradient, predictor, slope, tile)
        for total, terms in zip(sums, [value, *slopes[len(plan.predictors) :]], strict=True):
            total += terms.sum(1, keepdim=True, dtype=torch.float64)
    value, *slopes = plan.after([*shared, weight, *sums[1:]], coefficients)
    for start, slope in zip(plan.shared, slopes, strict=False):
        gradient[:, start, None] += slope
    return (sums[0] + value)[:, 0] + constant, gradient


def _is_far_from_zero(column: np.ndarray) -> bool:
    if len(column) < 2 or (column == np.sign(column)).all():  # flags and signs are exact
        return False
    return bool(0 < _FARTHEST_FLOAT32_MEAN * column.std() < abs(column.mean()))


def _add_back(gradient: Tensor, predictor: Predictor, slopes: Tensor, columns: Columns) -> None:
    """Adds to `[any, size]` what slopes `[any, rows]` in a predictor make in the coefficients."""
    own = gradient[:, predictor.start :]
    if isinstance(predictor, Product):
        matrix = columns.matrices[predictor.matrix]
        own[:, : predictor.width] += slopes.to(matrix.dtype) @ matrix
    elif isinstance(predictor, Pick):
        own[:, :: predictor.stride].index_add_(1, columns.levels[predictor.levels], slopes.double())

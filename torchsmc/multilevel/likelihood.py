"""Passes over the rows, which give the log-likelihood and its derivatives for all chains."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from itertools import pairwise
from operator import add
from typing import NamedTuple, cast

import torch
from torch import Tensor

from torchsmc.families import derivatives
from torchsmc.families.base import Family
from torchsmc.kernels import lockstep
from torchsmc.kernels.emitter import cuts
from torchsmc.kernels.lockstep import ByLevel, Common, Each, Own, Picked, Total
from torchsmc.kernels.values import Value, Values
from torchsmc.runtime.ranks import Ranks

# With more features, x·β is a matrix product, made once for all the passes that share β.
_MAX_INLINE_FEATURES = 16
# A task's rows × chains repay handing it over, and adding up its own copy of the levels' sums.
_TASK_LANES, _ROWS_FOR_A_LEVEL, _MAX_TASKS = 2**16, 64, 16
# Rows whose curvature is held for every chain at once. Not sensitive.
_TILE_ROWS = 2**18


class GroupColumns(NamedTuple):
    """One grouping's part of the rows."""

    #: `[rows]`, in int32.
    levels: Tensor
    #: `[rows, slopes]`.
    slopes: Tensor
    num_levels: int
    has_intercept: bool
    is_correlated: bool
    #: Of each column, over the rows of all ranks: `[size]` in float64.
    mean_squares: Tensor

    @property
    def size(self) -> int:
        return self.has_intercept + self.slopes.shape[1]

    @property
    def columns(self) -> Tensor:
        """`[size, rows]` in float64."""
        ones = self.slopes.new_ones(int(self.has_intercept), len(self.levels))
        return torch.cat([ones, self.slopes.T]).double()

    def take(self, rows: slice | Tensor) -> "GroupColumns":
        return self._replace(levels=self.levels[rows], slopes=self.slopes[rows])


class Unknowns(NamedTuple):
    """What the likelihood depends on. Here and in all that follows, chains are the last axis."""

    #: `[features, chains]`, and then any intercept.
    coefficients: Tensor
    #: The family's, `[numbers, chains]`.
    extras: Tensor
    #: For each grouping, `[levels, size, chains]`.
    effects: tuple[Tensor, ...]

    def with_effects(self, grouping: int, effects: Tensor) -> "Unknowns":
        others = self.effects
        return self._replace(effects=(*others[:grouping], effects, *others[grouping + 1 :]))


class Gradient(NamedTuple):
    """The log-likelihood, less terms without parameters, and its derivatives in `Unknowns`."""

    value: Tensor
    coefficients: Tensor
    extras: Tensor
    effects: tuple[Tensor, ...]


@dataclass
class Likelihood:
    """Each column is `[rows, width]`, and weights and offsets that are absent have no width.

    It holds one rank's rows, and its sums are over those of all `ranks`.
    """

    family: Family
    x: Tensor
    y: Tensor
    weights: Tensor
    offset: Tensor
    groupings: Sequence[GroupColumns]
    #: The grouping by whose levels the rows are in order.
    sorted_by: int
    num_chains: int
    ranks: Ranks = field(default_factory=Ranks)
    #: A running total, over all ranks.
    rows_read: int = 0

    def __post_init__(self) -> None:
        #: Of all ranks. They must decide alike, so nothing is chosen by `len`.
        self.num_rows = self.ranks.count(len(self))
        self._product_of: Tensor | None = None

    def __len__(self) -> int:
        return self.x.shape[0]

    @cached_property
    def fewest_first(self) -> list[int]:
        """The groupings by their levels, so that each comes before any that is nested in it."""
        return sorted(range(len(self.groupings)), key=lambda g: self.groupings[g].num_levels)

    @cached_property
    def widest_dtype(self) -> torch.dtype:
        """Of any rank's rows. All ask for it together."""
        num_wide = self.ranks.count(int(self.x.dtype == torch.float64))
        return torch.float64 if num_wide else torch.float32

    def take(self, rows: slice | Tensor, ranks: Ranks | None = None) -> "Likelihood":
        """Some of the rows, in the same order. They stand alone, unless all `ranks` take some."""
        columns = {name: getattr(self, name)[rows] for name in ("x", "y", "weights", "offset")}
        groupings = [grouping.take(rows) for grouping in self.groupings]
        return replace(self, **columns, groupings=groupings, ranks=ranks or Ranks(), rows_read=0)

    def mean(self, values: Tensor) -> Tensor:
        """Over all ranks' rows, which are the first axis."""
        return mean_over_ranks(values, self.ranks, self.num_rows)

    def tiles(self, size: int = _TILE_ROWS) -> Iterator[tuple[slice, "Likelihood"]]:
        for start in range(0, len(self), size):
            yield slice(start, start + size), self.take(slice(start, start + size))

    def by_level(self, values: Unknowns, grouping: int) -> Tensor:
        """Over this rank's rows, each level's log-likelihood, less terms without η, and then its
        derivatives: `[levels, 1 + size, chains]`. `LevelSums` has those of all ranks.
        """
        # The grouping comes first, so that those of one shape share a compiled loop.
        order = sorted(range(len(self.groupings)), key=lambda g: g != grouping)
        return self._pass(_LevelTerms, values, order, [self._summed(grouping, 1)])[0]

    def value(self, values: Unknowns) -> Tensor:
        return self.ranks.average([self.own_gradient(values).value])[0]

    def gradient(self, values: Unknowns) -> Gradient:
        *parts, effects = self.own_gradient(values)
        value, linear, extras, *others = self.ranks.average([*parts, *effects])
        return Gradient(value, linear, extras, tuple(others))

    def own_gradient(self, values: Unknowns) -> Gradient:
        """As if every rank had these rows, so that `gradient` is the ranks' average.

        A move's own gradient is affine in this, and far shorter, so they average that instead.
        """
        order, window = range(len(self.groupings)), self.family.window
        is_wide, extras = self._is_wide, values.extras
        outputs: list[lockstep.Output] = [
            Total(1),
            Each(1, self.x.dtype) if is_wide else Total(len(values.coefficients)),
            ByLevel(window, self._classes, len(extras) - window + 1)
            if window
            else Total(len(extras)),
            *(self._summed(grouping) for grouping in order),
        ]
        value, linear, own, *effects = self._pass(_AllTerms, values, order, outputs)
        if self.family.has_normaliser:
            given: list[lockstep.Input] = [*map(Own, self._tally), Common(extras.to(self.x.dtype))]
            sums = [Total(1), Total(len(extras))]
            more = lockstep.apply(_Normaliser(self.family), given, sums, self.num_chains)
            value, own = value + more[0], own + more[1]
        if is_wide:
            slopes = linear[:, 0]
            linear = torch.cat([self.x.T @ slopes, slopes.sum(0, keepdim=True)]).double()
        if self.ranks.size > 1:
            for part in (value, linear, own, *effects):
                part *= self.ranks.size
        if window:
            parts, own = own, torch.zeros_like(extras)
            for k in range(window):
                own[k : k + len(parts)] += parts[:, k]
        return Gradient(value[0], linear[: len(values.coefficients)], own, tuple(effects))

    def information(self, values: Unknowns) -> Tensor:
        """Each row's curvature in η, averaged over the chains: `[rows]`, and never negative.

        It is in units of the family's `precision`.
        """
        order, output = range(len(self.groupings)), [Each(1, self.x.dtype)]
        self.rows_read += self.num_rows
        if not len(self):
            return self.x.new_zeros(0)
        parts = (tile._pass(_Information, values, order, output)[0] for _, tile in self.tiles())
        return torch.cat([part.mean((1, 2)) for part in parts]).nan_to_num(0.0, 0.0)

    def _pass(
        self,
        kind: type["_RowFormula"],
        values: Unknowns,
        order: Sequence[int],
        outputs: Sequence[lockstep.Output],
    ) -> list[Tensor]:
        dtype, window = self.x.dtype, self.family.window
        inputs: list[lockstep.Input] = [Own(self.y), Own(self.weights)]
        if self._is_wide:
            nothing = values.coefficients[:0]
            inputs += [Own(self._product(values.coefficients)), Own(self.x[:, :0]), Common(nothing)]
        else:
            inputs += [Own(self.offset), Own(self.x), Common(values.coefficients.to(dtype))]
        extras = values.extras.to(dtype)
        inputs.append(
            Picked(extras.unfold(0, window, 1).mT, self._classes) if window else Common(extras)
        )
        for g in order:
            grouping = self.groupings[g]
            inputs += [Own(grouping.slopes), Picked(values.effects[g].to(dtype), grouping.levels)]
        self.rows_read += self.num_rows
        return lockstep.apply(kind(self.family), inputs, outputs, self.num_chains, self._spans)

    def _summed(self, g: int, more: int = 0) -> ByLevel:
        own = self.groupings[g]
        return ByLevel(own.size + more, own.levels, own.num_levels, g == self.sorted_by)

    def _product(self, coefficients: Tensor) -> Tensor:
        """x·β with the intercept and the offset, `[rows, 1, chains]`."""
        if coefficients is not self._product_of:
            beta, intercept = coefficients.to(self.x.dtype).tensor_split([self.x.shape[1]])
            product = (self.x @ beta).add_(intercept.sum(0)).add_(self.offset.sum(1, True))
            self._product_of, self._last_product = coefficients, product[:, None]
        return self._last_product

    @property
    def _is_wide(self) -> bool:
        return self.x.shape[1] > _MAX_INLINE_FEATURES

    @cached_property
    def _tally(self) -> tuple[Tensor, Tensor]:
        """The distinct outcomes, and the weight of each."""
        outcomes, places = self.y[:, 0].unique(return_inverse=True)
        weights = self.weights if self.weights.shape[1] else torch.ones_like(self.y)
        return outcomes[:, None], weights.new_zeros(len(outcomes), 1).index_add_(0, places, weights)

    @cached_property
    def _classes(self) -> Tensor:
        return self.y[:, 0].int()

    @cached_property
    def _spans(self) -> lockstep.Spans:
        """A power of two of them, cut between the levels that the rows are sorted by."""
        if not len(self) or not self.x.is_cpu:  # only kernels use them
            return [(0, len(self))]
        others = sum(g.num_levels for k, g in enumerate(self.groupings) if k != self.sorted_by)
        least = _TASK_LANES // self.num_chains
        count = max(2, min(len(self) // (8 * least + _ROWS_FOR_A_LEVEL * others), _MAX_TASKS))
        count = 1 if len(self) < 2 * least else 1 << (count.bit_length() - 1)
        levels = self.groupings[self.sorted_by].levels
        firsts = levels[[start for start, _ in cuts(len(self), count)]]
        return list(pairwise([*torch.searchsorted(levels, firsts).tolist(), len(self)]))


class LevelSums:
    """`by_level` over all ranks, for the passes of one move.

    Between ranks, log-likelihoods count from the first pass's. Such changes lose nothing in the
    rows' own precision, which mostly halves the message.
    """

    def __init__(self, likelihood: Likelihood, grouping: int) -> None:
        self._rows, self._grouping = likelihood, grouping
        self._origin: Tensor | None = None

    def __call__(self, values: Unknowns) -> Tensor:
        rows = self._rows
        sums = sent = rows.by_level(values, self._grouping)
        if rows.ranks.size == 1:
            return sums
        if self._origin is None:
            self._origin, sent = sums[:, 0].clone(), sums[:, 1:]
            sums[:, 0] = 0
        else:
            sums[:, 0] -= self._origin
        sent.copy_(rows.ranks.add_up([sent.to(rows.widest_dtype)])[0])
        return sums


def mean_over_ranks(values: Tensor, ranks: Ranks, num_rows: int) -> Tensor:
    return ranks.add_up([values.sum(0).double()])[0] / num_rows


#: Each grouping's slopes and effects.
_Pairs = Sequence[tuple[Values, Values]]


@dataclass(frozen=True)
class _RowFormula:
    """A formula for `lockstep`. After the extras come each grouping's slopes and effects."""

    family: Family

    def __call__(
        self,
        y: Values,
        weights: Values,
        offset: Values,
        x: Values,
        beta: Values,
        extras: Values,
        *groupings: Values,
    ) -> Sequence[Values]:
        fixed = [*(b * column for b, column in zip(beta, x, strict=False)), *beta[len(x) :]]
        pairs = list(zip(groupings[::2], groupings[1::2], strict=True))
        varying = [term for slopes, effects in pairs for term in _products(effects, slopes)]
        # A family of several response columns takes them as a sequence.
        response = cast(Value, y) if len(y) > 1 else y[0]
        given = reduce(add, [*offset, *fixed, *varying]), response, *extras
        terms = [term * weights[0] if weights else term for term in self.terms(*given)]
        return self.outputs(terms, x, len(beta), pairs)

    def terms(self, eta: Value, y: Value, *extras: Value) -> Values:
        return derivatives.kernel_gradient(self.family, eta, y, *extras)

    def outputs(
        self, terms: Values, x: Values, num_coefficients: int, pairs: _Pairs
    ) -> Sequence[Values]:
        raise NotImplementedError


class _LevelTerms(_RowFormula):
    def outputs(
        self, terms: Values, x: Values, num_coefficients: int, pairs: _Pairs
    ) -> Sequence[Values]:
        slopes, effects = pairs[0]
        return [[terms[0], *_products([terms[1]] * len(effects), slopes)]]


class _AllTerms(_RowFormula):
    def outputs(
        self, terms: Values, x: Values, num_coefficients: int, pairs: _Pairs
    ) -> Sequence[Values]:
        value, slope, *in_extras = terms
        linear = [*(slope * column for column in x), slope][: max(num_coefficients, 1)]
        in_effects = (_products([slope] * len(effects), slopes) for slopes, effects in pairs)
        return [[value], linear, in_extras, *in_effects]


class _Information(_RowFormula):
    def terms(self, eta: Value, y: Value, *extras: Value) -> Values:
        # Adding η's zero keeps a curvature that ignores the row inside the loop.
        curvature = derivatives.curvature(self.family, eta, y, *extras) + eta * 0
        return [(-curvature / self.family.precision(*extras)).clamp_min(0)]

    def outputs(
        self, terms: Values, x: Values, num_coefficients: int, pairs: _Pairs
    ) -> Sequence[Values]:
        return [terms]


@dataclass(frozen=True)
class _Normaliser:
    """A formula for `lockstep`: the family's, and its slopes in the extras."""

    family: Family

    def __call__(self, y: Values, weights: Values, extras: Values) -> Sequence[Values]:
        terms = derivatives.normaliser_gradient(self.family, y[0], *extras)
        value, *slopes = (term * weights[0] for term in terms)
        return [[value], slopes]


def _products(numbers: Values, slopes: Values) -> Values:
    """Each number times its column. Any first one without a slope is the intercept's."""
    first = len(numbers) - len(slopes)
    return [*numbers[:first], *(a * b for a, b in zip(numbers[first:], slopes, strict=True))]

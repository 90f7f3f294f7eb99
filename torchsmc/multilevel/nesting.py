"""Trades between a grouping and one that is nested in it, or nearly so.

Adding to a school's effect what is taken from each of its classes changes no row. Rows resist such
a trade only where a class, or a pupil, belongs to two schools.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations, product

import torch
from torch import Generator, Tensor

from torchsmc.multilevel.likelihood import LevelSums, Likelihood, Unknowns
from torchsmc.multilevel.movers import shortening
from torchsmc.multilevel.subspace import small_groupings
from torchsmc.numerics.hamiltonian import Leapfrog, Point, accepts, integrate
from torchsmc.numerics.hamiltonian_metrics import Diagonal
from torchsmc.runtime import rng

# If more of the rows than this resist, a trade is hardly freer than the outer grouping's own move.
_MOST_RESISTING = 0.5
# The subspace usually has room for a pattern for each of this many.
_FEW_EFFECTS = 16


@dataclass
class Nesting:
    outer: int
    inner: int
    #: Pairs of effects, of the outer and the inner grouping, that multiply the same column.
    shared: list[tuple[int, int]]
    #: For each inner level, the one outer level that holds its rows, or one past the last.
    parents: Tensor
    #: The rows of the other inner levels, if there are any.
    resisting: Likelihood | None

    def __post_init__(self) -> None:
        self._counts = self.parents.bincount()[:, None]

    def information(self, values: Unknowns) -> Tensor:
        """The resisting rows' curvature in each outer effect: `[levels, size]`."""
        total = torch.zeros_like(values.effects[self.outer][..., 0])
        if self.resisting is not None:
            grouping = self.resisting.groupings[self.outer]
            terms = grouping.columns.square() * self.resisting.information(values)
            total.index_add_(0, grouping.levels, terms.T)
            (total,) = self.resisting.ranks.add_up([total])
        return total

    def move(
        self,
        values: Unknowns,
        information: Tensor,
        precisions: Sequence[Tensor],
        generator: Generator,
    ) -> Unknowns:
        for a, b in self.shared:
            values = self._trade(values, (a, b), information[:, a, None], precisions, generator)
        return values

    def _trade(
        self,
        values: Unknowns,
        effects: tuple[int, int],
        information: Tensor,
        precisions: Sequence[Tensor],
        generator: Generator,
    ) -> Unknowns:
        (a, b), outer, inner = effects, values.effects[self.outer], values.effects[self.inner]
        above, below = (
            precisions[g].view(-1, each.shape[1], each.shape[2])[k]
            for g, each, k in ((self.outer, outer, a), (self.inner, inner, b))
        )
        # The two priors are a quadratic in each outer level's shift.
        pulls = outer.new_zeros(len(outer) + 1, outer.shape[2])
        pulls.index_put_((self.parents,), (below * inner).sum(1), accumulate=True)
        slope = pulls[:-1] - (above * outer).sum(1)
        counts = torch.nn.functional.pad(self._counts, (0, 0, 0, len(pulls) - len(self._counts)))
        curvature = above[a] + counts[:-1] * below[b]
        if self.resisting is None:
            shift = slope / curvature + rng.normal(slope.shape, generator) * curvature.rsqrt()
        else:
            shift = self._resisted(values, a, information, (slope, curvature), generator)
        inner = inner.clone()
        inner[:, b] -= torch.nn.functional.pad(shift, (0, 0, 0, 1))[self.parents]
        return self._shifted(values, a, shift).with_effects(self.inner, inner)

    def _resisted(
        self,
        values: Unknowns,
        a: int,
        information: Tensor,
        prior: tuple[Tensor, Tensor],
        generator: Generator,
    ) -> Tensor:
        """One Hamiltonian step for each outer level's shift, which is a vector of one number."""
        assert self.resisting is not None
        (slope, curvature), rows = prior, self.resisting
        sd = (curvature + information * rows.family.precision(*values.extras)).rsqrt()
        length, threshold = rng.uniform((2, *slope.shape), generator)
        sums_at = LevelSums(rows, self.outer)

        def evaluate(position: Tensor) -> Point[Tensor, Tensor]:
            shift = position[0]
            sums = sums_at(self._shifted(values, a, shift))
            pull = slope.addcmul(curvature, shift, value=-1)
            height = sums[:, 0].addcmul(shift, slope + pull, value=0.5)
            return Point(position, sums[:, 1 + a] + pull, height, shift)

        sums, momentum = sums_at(values), rng.normal((1, *slope.shape), generator)
        origin = torch.zeros_like(slope)
        start = Point(origin, sums[:, 1 + a] + slope, sums[:, 0], origin)
        leapfrog = Leapfrog.turning_by(shortening(length))
        flight = integrate(start, momentum, evaluate, Diagonal(sd), leapfrog)
        return flight.end.state.where(accepts(flight.log_ratio(start), threshold), 0)

    def _shifted(self, values: Unknowns, a: int, shift: Tensor) -> Unknowns:
        outer = values.effects[self.outer].clone()
        outer[:, a] += shift
        return values.with_effects(self.outer, outer)


def find_nestings(likelihood: Likelihood) -> Iterator[Nesting]:
    small, ranks = small_groupings(likelihood), likelihood.ranks
    for o, i in combinations(likelihood.fewest_first, 2):
        outer, inner = likelihood.groupings[o], likelihood.groupings[i]
        index, none = (
            inner.levels.long(),
            outer.levels.new_full([inner.num_levels], outer.num_levels),
        )
        least = ranks.extreme(none.scatter_reduce(0, index, outer.levels, "amin"), largest=False)
        most = ranks.extreme((-none).scatter_reduce(0, index, outer.levels, "amax"), largest=True)
        resists = (least != most)[index]
        if (count := ranks.count(int(resists.sum()))) > _MOST_RESISTING * likelihood.num_rows:
            continue
        shared = [(0, 0)] if outer.has_intercept and inner.has_intercept else []
        for (a, above), (b, below) in product(enumerate(outer.slopes.T), enumerate(inner.slopes.T)):
            if not ranks.count(not torch.equal(above, below)):
                shared.append((a + outer.has_intercept, b + inner.has_intercept))
        if o in small and (i in small or outer.num_levels * outer.size <= _FEW_EFFECTS):
            shared = []  # the subspace has these trades
        resisting = likelihood.take(resists.nonzero()[:, 0], ranks) if count and shared else None
        yield Nesting(o, i, shared, least.where(least == most, none).long(), resisting)

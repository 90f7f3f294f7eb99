"""Trades between a grouping and one that is nested in it, or nearly so.

Adding to a school's effect what is taken from each of its classes changes no row. Rows resist such
a trade only where a class, or a pupil, belongs to two schools.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations, product

import torch
from torch import Generator, Tensor

from torchsmc.multilevel.hamiltonian import SHORT_ODDS
from torchsmc.multilevel.likelihood import Likelihood, Values
from torchsmc.multilevel.subspace import small_groupings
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

    def information(self, values: Values) -> Tensor:
        """The resisting rows' curvature in each outer effect: `[levels, size]`."""
        total = torch.zeros_like(values.effects[self.outer][..., 0])
        if self.resisting is not None:
            grouping = self.resisting.groupings[self.outer]
            terms = grouping.columns.square() * self.resisting.information(values)
            total.index_add_(0, grouping.levels, terms.T)
        return total

    def move(
        self,
        values: Values,
        information: Tensor,
        precisions: Sequence[Tensor],
        generator: Generator,
    ) -> Values:
        for a, b in self.shared:
            values = self._trade(values, (a, b), information[:, a, None], precisions, generator)
        return values

    def _trade(
        self,
        values: Values,
        effects: tuple[int, int],
        information: Tensor,
        precisions: Sequence[Tensor],
        generator: Generator,
    ) -> Values:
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
        noise = rng.normal(slope.shape, generator)
        if self.resisting is None:
            shift = slope / curvature + noise * curvature.rsqrt()
        else:
            shift = self._resisted(values, a, information, (slope, curvature), noise, generator)
        inner = inner.clone()
        inner[:, b] -= torch.nn.functional.pad(shift, (0, 0, 0, 1))[self.parents]
        return self._shifted(values, a, shift).with_effects(self.inner, inner)

    def _resisted(
        self,
        values: Values,
        a: int,
        information: Tensor,
        prior: tuple[Tensor, Tensor],
        noise: Tensor,
        generator: Generator,
    ) -> Tensor:
        """One Hamiltonian step for each outer level, as in `levels.py`."""
        assert self.resisting is not None
        (slope, curvature), rows = prior, self.resisting
        sd = (curvature + information * rows.family.precision(*values.extras)).rsqrt()
        shortening, threshold = rng.uniform((2, *slope.shape), generator)
        kick, before = (shortening * SHORT_ODDS).clamp_max(1), rows.by_level(values, self.outer)
        momentum = noise + kick * sd * (before[:, 1 + a] + slope)
        shift = 2 * kick / (kick.square() + 1) * sd * momentum
        after = rows.by_level(self._shifted(values, a, shift), self.outer)
        momentum = momentum + kick * sd * (after[:, 1 + a] + slope - curvature * shift)
        rise = after[:, 0] - before[:, 0] + shift * (slope - curvature * shift / 2)
        return shift.where(threshold < (rise - (momentum.square() - noise.square()) / 2).exp(), 0)

    def _shifted(self, values: Values, a: int, shift: Tensor) -> Values:
        outer = values.effects[self.outer].clone()
        outer[:, a] += shift
        return values.with_effects(self.outer, outer)


def find_nestings(likelihood: Likelihood) -> Iterator[Nesting]:
    small = small_groupings(likelihood)
    for o, i in combinations(likelihood.fewest_first, 2):
        outer, inner = likelihood.groupings[o], likelihood.groupings[i]
        index, none = (
            inner.levels.long(),
            outer.levels.new_full([inner.num_levels], outer.num_levels),
        )
        least, most = (
            none.scatter_reduce(0, index, outer.levels, end, include_self=False)
            for end in ("amin", "amax")
        )
        resists = (least != most)[index]
        if (count := int(resists.sum())) > _MOST_RESISTING * len(likelihood):
            continue
        shared = [(0, 0)] if outer.has_intercept and inner.has_intercept else []
        for (a, above), (b, below) in product(enumerate(outer.slopes.T), enumerate(inner.slopes.T)):
            if torch.equal(above, below):
                shared.append((a + outer.has_intercept, b + inner.has_intercept))
        if o in small and (i in small or outer.num_levels * outer.size <= _FEW_EFFECTS):
            shared = []  # the subspace has these trades
        resisting = likelihood.take(resists.nonzero()[:, 0]) if count and shared else None
        yield Nesting(o, i, shared, least.where(least == most, none).long(), resisting)

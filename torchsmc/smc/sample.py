"""A weighted sample of the folded rows, which estimates what their quadratic misses.

Each row is drawn with a probability that follows its roughness, and weighted by the inverse. The
quadratic is its control variate (Quiroz, Kohn, Villani and Tran, 2019).
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchsmc.core import evaluation
from torchsmc.core.protocols import RowExpansion
from torchsmc.data.batch import Batch, count_rows, merge, take
from torchsmc.density.expansion import Expansions
from torchsmc.density.plateaus import plateaus_of, straightened
from torchsmc.density.quadratic import Quadratic
from torchsmc.density.rows import Context, Rows
from torchsmc.density.target import Geometry
from torchsmc.runtime import repeatable, rng

# Sums with random signs, each of which has the estimate's variance. More cost more expansions.
_NUM_REPLICATES = 3
# An error at the probes of this many standard errors is not chance, even with three replicates.
_MAX_STANDARD_ERRORS = 5
# Each row has at least about this share of the average chance, in case its roughness misleads.
_DEFENSIVE_SHARE = 0.2


class Sampling(NamedTuple):
    """How a fold draws its sample."""

    #: Of its rows.
    share: float = 0.0
    is_spare: bool = True


def wanted_rows(dimension: int) -> int:
    """Rows to draw each time that the rows so far grow by a factor of e.

    It kept the error under half of its limit on logistic tables of 10 to 100 columns.
    """
    return 2048 + 4 * dimension**2


def choose(roughness: Tensor, expected: float, generator: Generator) -> tuple[Tensor, Tensor]:
    """About `expected` rows, and for each its weight and its weights in the replicates."""
    if expected >= len(roughness):
        rows = torch.arange(len(roughness), device=roughness.device)
        chances = torch.ones_like(roughness)
    else:
        # A row is drawn if a Poisson process has a point in its stretch, which takes no draw for
        # the rows that are passed over. The count is so high that the points never run out.
        rates = roughness + (_DEFENSIVE_SHARE * roughness.mean()).clamp_min(rng.TINY)
        ends = repeatable.cumsum(rates.mul_(expected / rates.sum()), 0)
        gaps = -rng.uniform((int(expected + 10 * expected**0.5) + 20,), generator).log()
        rows = torch.searchsorted(ends, repeatable.cumsum(gaps, 0)).unique_consecutive()
        rows = rows[rows < len(rates)]
        chances = -(-rates[rows]).expm1()
    chances = chances[:, None]
    signs = (rng.uniform((len(rows), _NUM_REPLICATES), generator) - 0.5).sign()
    return rows, torch.cat([1 / chances, signs * (1 - chances).sqrt() / chances], 1)


def _no_totals(centre: Tensor) -> Tensor:
    """A flat quadratic for each column of weights."""
    return centre.new_zeros(1 + _NUM_REPLICATES, 1 + len(centre) * (1 + len(centre)))


def _add_totals(totals: Tensor, expansion: RowExpansion, weights: Tensor) -> None:
    for total, column in zip(totals, weights.T.contiguous(), strict=True):
        total += Quadratic.flatten(*expansion.total(None, column))


def _summed(
    context: Context, centre: Tensor, totals: Tensor, batches: Sequence[Batch]
) -> tuple[tuple[Quadratic, ...], int]:
    """Over all ranks: the quadratics, and the number of rows."""
    sides = plateaus_of(context.space)
    totals, num_rows = context.ranks.sum_and_count(totals, sum(map(count_rows, batches)))
    return tuple(Quadratic.from_flat(centre, part, sides) for part in totals), num_rows


@dataclass(frozen=True)
class Sample:
    #: This rank's share, as pairs of rows and the weights that `choose` gave them.
    batches: tuple[tuple[Batch, Tensor], ...]
    #: Over all ranks.
    num_rows: int
    #: For each column of weights, the weighted sum of the rows' quadratics.
    quadratics: tuple[Quadratic, ...]
    #: Where the posterior was when rows were drawn, at each doubling of the rows absorbed.
    regions: tuple[tuple[int, Geometry], ...]
    #: The summed squares of the errors at the probes that chance does not explain.
    unexplained: float = 0.0
    #: Whether it is too thin to stand for the exact pass, and is kept only for updates.
    is_spare: bool = False

    @staticmethod
    def of(
        context: Context,
        picks: Sequence[tuple[Batch, Tensor]],
        expansions: Expansions,
        region: tuple[int, Geometry],
    ) -> "Sample":
        """`expansions` are those that folded the rows, when `region[0]` had been taken."""
        batches, centre = tuple(merge(picks)), region[1].mean
        flat = _no_totals(centre)
        for rows, weights in batches:
            _add_totals(flat, expansions.of(rows), weights)
        quadratics, num_rows = _summed(context, centre, flat, batches)
        # The fold's sweep has already counted the accesses.
        context.ledger.evaluations += num_rows * len(flat) * expansions.points
        return Sample(batches, num_rows, quadratics, (region,))

    def checked(self, context: Context, probes: Tensor, exact: Tensor) -> tuple["Sample", Tensor]:
        """Compare with what the quadratic is known to miss at the probes. Also returns the gaps."""
        estimate, replicates = self.estimates(context, probes).tensor_split([1])
        estimate = estimate[0]
        variance = float(replicates.var(1, correction=0).mean())
        excess = float((estimate - exact).var(correction=0)) - _MAX_STANDARD_ERRORS**2 * variance
        return replace(self, unexplained=0.0 if excess < 0 else excess), exact - estimate

    def plus(self, later: "Sample") -> "Sample":
        is_new = later.regions[0][0] >= 2 * self.regions[-1][0]
        return Sample(
            tuple(merge([*self.batches, *later.batches])),
            self.num_rows + later.num_rows,
            tuple(map(Quadratic.plus, later.quadratics, self.quadratics)),
            self.regions + later.regions * is_new,
            self.unexplained + later.unexplained,
            self.is_spare or later.is_spare,
        )

    def less(self, change: Quadratic) -> "Sample":
        """Once the quadratic of the folded rows has gained `change`, it misses that much less."""
        first, *replicates = self.quadratics
        return replace(self, quadratics=(change.plus(first), *replicates))

    def times(self, discount: float) -> "Sample":
        return replace(
            self,
            batches=tuple((rows, discount * weights) for rows, weights in self.batches),
            quadratics=tuple(quadratic.times(discount) for quadratic in self.quadratics),
            unexplained=discount**2 * self.unexplained,
        )

    def thinned(
        self,
        context: Context,
        expansions: Expansions,
        centre: Tensor,
        count: float,
        generator: Generator,
    ) -> "Sample":
        """A sample of about `count` of its own rows, with the same expectation everywhere."""

        def draw(weights: Tensor, roughness: Tensor) -> tuple[Tensor, Tensor]:
            picked, factors = choose(roughness, count * len(weights) / self.num_rows, generator)
            after = weights[picked, :1] * factors
            after[:, 1:] += weights[picked, 1:]
            return picked, after

        return self._reduced(context, expansions, centre, draw)

    def roughest(
        self, context: Context, expansions: Expansions, centre: Tensor, share: float
    ) -> "Sample":
        """A stand-in with this share of the rows, which holds only near `centre`."""

        def pick(weights: Tensor, roughness: Tensor) -> tuple[Tensor, Tensor]:
            picked = roughness.topk(int(share * len(weights)), sorted=False).indices
            return picked, weights[picked]

        return self._reduced(context, expansions, centre, pick)

    def _reduced(
        self,
        context: Context,
        expansions: Expansions,
        centre: Tensor,
        select: Callable[[Tensor, Tensor], tuple[Tensor, Tensor]],
    ) -> "Sample":
        """With the rows and weights that are selected. Their `expansions` make up the rest."""
        flat, picks = _no_totals(centre), []
        for rows, weights in self.batches:
            expansion = expansions.of(rows)
            roughness = (weights[:, 0] * expansion.roughness).nan_to_num(1.0, 1.0)
            picked, after = select(weights, roughness)
            picks.append((take(rows, picked), after))
            _add_totals(flat, expansion, (-weights).index_copy(0, picked, after - weights[picked]))
        context.ledger.evaluations += self.num_rows * len(flat) * expansions.points
        changes, num_rows = _summed(context, centre, flat, picks)
        if not all(change.is_finite() for change in changes):
            return self
        return replace(
            self,
            batches=tuple(merge(picks)),
            num_rows=num_rows,
            quadratics=tuple(map(Quadratic.plus, changes, self.quadratics)),
        )

    def estimates(self, context: Context, positions: Tensor) -> Tensor:
        """What the quadratic misses at a few positions, and then the replicates of its error."""
        model, theta = context.space.model, context.space.constrain(positions)
        totals = positions.new_zeros(len(positions), 1 + _NUM_REPLICATES)
        context.ledger.evaluations += self.num_rows * len(positions)
        for rows, weights in self.batches:
            # A model that takes weights works in float64 for them.
            rows = evaluation.absorb_weights(model, rows, torch.ones_like(weights[:, 0]))[0]
            for tile, part in evaluation.weighted_tiles(model, len(positions), rows, weights):
                totals += evaluation.sum_rows(evaluation.checked_log_prob(model, theta, tile), part)
        fitted = torch.stack([quadratic.log_prob(positions) for quadratic in self.quadratics])
        return context.ranks.sum(totals).T - fitted

    def factors(self, context: Context, num_rows: int) -> tuple[Rows, Quadratic]:
        """The estimate as a part of a target."""
        rows = tuple(rows for rows, _ in self.batches)
        weights = tuple(columns[:, 0].contiguous() for _, columns in self.batches)
        return (
            Rows(context, rows, self.num_rows, (0, num_rows), weights),
            self.quadratics[0].times(-1),
        )

    def error(self, context: Context, positions: Tensor) -> float:
        """The sd of the error in the log weights over these positions, in nats.

        An error that all particles share changes only the evidence, and counts for a fifth.
        """
        replicates = self.estimates(context, positions)[1:]
        variance = replicates.var(1, correction=0).mean() + (replicates.mean(1) / 5).square().mean()
        error = math.sqrt(float(variance) + self.unexplained)
        return math.inf if math.isnan(error) else error

    def covers(self, positions: Tensor, ignored: Tensor | None = None) -> bool:
        """Whether the positions lie where every row was screened. Elsewhere any may be rough.

        Args:
            ignored: Coordinates that no row depends on.
        """
        sides = self.quadratics[0].plateaus
        for _, region in self.regions:
            mean, seen = region.mean, positions
            if sides is not None:
                seen = mean + straightened(seen, mean, sides)[0]
            if ignored is not None:
                seen = seen.index_copy(1, ignored, mean[ignored].expand(len(seen), -1))
            if not region.covers(seen):
                return False
        return True

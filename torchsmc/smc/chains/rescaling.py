"""Coordinates in which effects keep their width and their place as their scales change.

An effect's precision is A + B, from the prior and from the rows, and a scale multiplies one of the
two. Standardising by that gives the centred form where the rows decide, and the non-centred form
where the prior does, whichever of them the model was written in.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchsmc.core.shrinkage import Scaling
from torchsmc.density.target import Factor
from torchsmc.smc.chains.coordinates import Image, Map
from torchsmc.smc.chains.correlating import Correlating
from torchsmc.smc.chains.curvature import rough_precisions
from torchsmc.smc.chains.ties import Tie, Ties, gaussian_prior, parents_in_prior, scales_in_rows

# Keeps both parts of a precision in play, where one is measured as all of it. Not sensitive.
_LEAST_SHARE = 1e-9
# In sds of the rows' own estimate. Not sensitive.
_MOST_PULL = 10.0


class _Line(NamedTuple):
    """For each effect, a linear function of the coordinates that it is tied to."""

    constant: Tensor
    ties: list[Tie]

    @staticmethod
    def through(values: Tensor, centre: Tensor, ties: list[Tie], effects: Tensor) -> "_Line":
        ties = [Tie(tie.parents[effects], tie.rates[effects]) for tie in ties]
        return _Line(values - sum(centre[tie.parents] * tie.rates for tie in ties), ties)

    def __call__(self, points: Tensor) -> Tensor:
        total = self.constant
        for parents, rates in self.ties:
            total = total.addcmul(points.gather(1, parents.expand(len(points), -1)), rates)
        return total

    def add_slopes(self, slopes: Tensor, own: Tensor) -> None:
        for parents, rates in self.ties:
            slopes.scatter_add_(1, parents.expand(len(slopes), -1), own * rates)


@dataclass(frozen=True)
class Rescaling(Map):
    """It leaves the centre that it was made for in place, and changes only the `effects`."""

    effects: Tensor
    #: The logs of A and B, as shares of their sum at the centre.
    of_prior: _Line
    of_rows: _Line
    mean: _Line
    mean_at_centre: Tensor
    #: From the prior's mean to where the rows alone would put each effect, if that is known.
    pull: Tensor | None = None

    @staticmethod
    def declared(
        scaling: Scaling, likelihood: Factor, centre: Tensor, offsets: Tensor
    ) -> "Rescaling":
        """Each effect then also follows its mean given the scales."""
        effects = scaling.effects
        is_effect = torch.zeros_like(centre).index_fill(0, effects, 1.0)
        from_rows = rough_precisions(likelihood, centre, offsets * is_effect)[effects]
        from_prior = scaling.log_precisions(centre[None])[0].exp()
        rest = (from_rows.nan_to_num(0.0, 0.0) + scaling.floors).maximum(_LEAST_SHARE * from_prior)
        slopes = likelihood.log_prob_and_gradient(centre[None])[1][0, effects]
        # A Newton step, which is not to be trusted far where the rows are flat.
        reach = _MOST_PULL * rest.rsqrt()
        step = (slopes - scaling.floors * centre[effects]) / rest
        pull = centre[effects] + step.nan_to_num(0.0).clamp(-reach, reach)
        log_total, zeros = (from_prior + rest).log(), torch.zeros_like(pull)
        ties = list(map(Tie, scaling.parents, -2 * scaling.powers))
        of_prior, of_rows = _Line(-log_total, ties), _Line(rest.log() - log_total, [])
        mean = pull * of_rows.constant.exp()
        return Rescaling(effects, of_prior, of_rows, _Line(zeros, []), mean, pull)

    @staticmethod
    def find(
        prior: Factor,
        likelihood: Factor,
        blocks: Sequence[slice],
        centre: Tensor,
        offsets: Tensor,
        is_hierarchical: bool,
    ) -> "Rescaling | None":
        """`offsets` are an sd each way, given the other coordinates. None if none is a scale."""
        ties = Ties(scales_in_rows(likelihood, blocks, centre), [], [])
        precision, mean = torch.full_like(centre, torch.nan), torch.zeros_like(centre)
        for block in blocks:
            is_scaled = any(tie.rates[block].any() for tie in ties.of_rows)
            if is_scaled or (is_hierarchical and block.stop > block.start + 1):
                found = gaussian_prior(prior, block, centre[None])
                precision[block], mean[block] = (each[0, block] for each in found)
            if is_hierarchical and precision[block].isfinite().any():
                scales, means = parents_in_prior(prior, block, blocks, centre)
                ties.of_prior.extend(scales)
                ties.of_mean.extend(means)
        is_effect = _have_parents([*ties.of_rows, *ties.of_prior], centre)
        is_effect &= ~_are_parents([*ties.of_rows, *ties.of_prior], centre)
        if not len(effects := is_effect.nonzero()[:, 0]):
            return None
        # The map must be triangular, so an effect follows no other effect.
        of_mean = [Tie(tie.parents, tie.rates * ~is_effect[tie.parents]) for tie in ties.of_mean]
        mean = mean.nan_to_num(0.0).where(~_have_parents(ties.of_rows, centre), 0.0)[effects]
        from_rows = rough_precisions(likelihood, centre, offsets * is_effect)[effects]
        share = (1 + from_rows / precision[effects].nan_to_num(1.0)).reciprocal().nan_to_num(0.5)
        share = share.clamp(_LEAST_SHARE, 1 - _LEAST_SHARE)
        return Rescaling(
            effects,
            _Line.through(share.log(), centre, ties.of_prior, effects),
            _Line.through((1 - share).log(), centre, ties.of_rows, effects),
            _Line.through(mean, centre, of_mean, effects),
            mean,
        )

    def correlating(self, scaling: Scaling | None, origin: Tensor) -> Correlating | None:
        """What follows a `declared` one, if some effects are correlated."""
        if scaling is None or self.pull is None or not scaling.correlated:
            return None
        return Correlating(
            scaling, origin, (self.of_rows.constant - self.of_prior.constant).exp(), self.pull
        )

    @property
    def scales(self) -> Tensor:
        """The coordinates that are scales."""
        ties = [*self.of_prior.ties, *self.of_rows.ties]
        return torch.cat([tie.parents[tie.rates != 0] for tie in ties]).unique()

    def __call__(self, points: Tensor) -> Image:
        places = self.effects.expand(len(points), -1)
        share, widths = self._widths(points)
        offsets = (points.gather(1, places) - self.mean_at_centre) * widths

        def pull_back(slopes: Tensor) -> Tensor:
            own = slopes.gather(1, places)
            slopes, by_precision = slopes.scatter(1, places, own * widths), (own * offsets + 1) / -2
            by_prior = by_precision * share
            if self.pull is not None:
                by_prior = by_prior - own * self.pull * share * (1 - share)
            self.of_prior.add_slopes(slopes, by_prior)
            self.of_rows.add_slopes(slopes, by_precision - by_prior)
            self.mean.add_slopes(slopes, own)
            return slopes

        positions = points.scatter(1, places, self._means(points, share) + offsets)
        return Image(positions, widths.log().sum(1), pull_back)

    def inverse(self, points: Tensor) -> Tensor:
        places = self.effects.expand(len(points), -1)
        share, widths = self._widths(points)
        offsets = (points.gather(1, places) - self._means(points, share)) / widths
        return points.scatter(1, places, self.mean_at_centre + offsets)

    def _means(self, points: Tensor, share: Tensor) -> Tensor:
        return self.mean(points) if self.pull is None else self.pull * (1 - share)

    def _widths(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """The prior's share of each precision, and the sds over those at the centre."""
        from_prior = self.of_prior(points).exp()
        precision = from_prior + self.of_rows(points).exp()
        return from_prior / precision, precision.rsqrt()


def _have_parents(ties: list[Tie], like: Tensor) -> Tensor:
    return sum((tie.rates.abs() for tie in ties), torch.zeros_like(like)) > 0


def _are_parents(ties: list[Tie], like: Tensor) -> Tensor:
    flags = torch.zeros_like(like, dtype=torch.bool)
    for parents, rates in ties:
        flags[parents[rates != 0]] = True
    return flags

"""What is measured on a finished posterior, with a sample of the groups that it has absorbed."""

from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from torchsmc.core.model import Theta
from torchsmc.core.space import Space
from torchsmc.data.batch import Batch, count_rows, take, to_device
from torchsmc.models.multilevel.expansion import GroupExpansion
from torchsmc.models.multilevel.group_rows import Groups
from torchsmc.models.multilevel.likelihoods import ByQuadrature
from torchsmc.numerics.newton import NewtonStep, climb_dense, newton_step
from torchsmc.problems import Entry, Problem
from torchsmc.runtime import resampling, rng

# Rows that are measured, for one effect. Each further effect takes about four times the nodes.
_MEASURED_ROWS = 2**14
_NUM_DRAWS = 16
# In nats. An error that varies by the first moves a mean by at most that many sds.
_MAX_SPREAD, _MAX_SHIFT = 0.03, 0.1
# Climbs to another mode start at these multiples of the posterior's sd of the effects.
_SD_STARTS = (1 / 8, 8.0)
# They are rough, as only a valley between two tops matters. Their line search fills 16 lanes.
_MAX_TRIALS, _LAST_STEP, _ROUGH_TOLERANCE, _POWERS = 20, 0.02, 0.03, range(1, -14, -1)
# Stands in for the prior's, where the rows say nothing of a parameter. Not sensitive.
_PRIOR_CURVATURE = 0.1
# A mode that is this many nats and standard errors down holds no mass. Judgements.
_HOPELESS_NATS, _HOPELESS_ERRORS = 8.0, 4.0


class GroupSample:
    """Some of the groups that are being read, evenly spread over their levels."""

    def __init__(self) -> None:
        self._held: tuple[Groups, Tensor] | None = None

    def forget(self) -> None:
        self._held = None

    def meet(self, groups: Groups, levels: Tensor) -> None:
        groups, keys = _first(groups, levels.double() * ((5**0.5 - 1) / 2) % 1, _MEASURED_ROWS)
        if self._held is not None:
            (old, old_keys), is_new = self._held, ~torch.isin(keys, self._held[1])
            groups = Groups.joined([old, groups.select(is_new)])
            keys = torch.cat([old_keys, keys[is_new]])
        self._held = _first(groups, keys, _MEASURED_ROWS)

    def hand_over(self, num_effects: int) -> Batch | None:
        held, self._held = self._held, None
        return held and {
            "rows": _first(*held, _MEASURED_ROWS // 4 ** (num_effects - 1))[0].packed()
        }


def _first(groups: Groups, keys: Tensor, num_rows: int) -> tuple[Groups, Tensor]:
    """The groups with the lowest keys, until they have this many rows."""
    order, chosen = keys.argsort(), torch.zeros_like(keys, dtype=torch.bool)
    sizes = groups.sizes[order]
    chosen[order] = sizes.cumsum(0) - sizes < num_rows
    return groups.select(chosen), keys[chosen]


def find_problems(
    space: Space,
    likelihood: ByQuadrature,
    sample: Batch,
    theta: Theta,
    log_weights: Tensor,
    num_groups: int,
) -> Iterator[Problem]:
    sample, generator = (
        to_device(sample, log_weights.device),
        rng.make_generator(0, log_weights.device),
    )
    draws = take(theta, resampling.systematic(log_weights.exp(), _NUM_DRAWS, generator))
    errors = likelihood.errors(draws, likelihood.groups(sample)).mean(1) * num_groups
    spread, shift = float(errors.std()), abs(float(errors.mean()))
    if not (spread <= _MAX_SPREAD and shift <= _MAX_SHIFT):
        cause = (
            "against finer rules, the quadrature over the effects of ",
            Entry(likelihood.name),
            f" is off by about {shift:.2g} nats in the evidence, and may move a mean by "
            f"{spread:.2g} sds",
        )
        remedy = f"Use a tolerance under {likelihood.tolerance:g}, or else the Gibbs sampler"
        yield Problem("coarse-quadrature", cause, remedy)
    positions = space.unconstrain(draws)
    search = _SdSearch(space, likelihood, sample, num_groups)
    if likelihood.regression.family.is_log_concave and search.finds_a_rival(positions):
        cause = (
            "there is another mode, with another sd for the effects of ",
            Entry(likelihood.name),
            ", which may hold much of the posterior. That happens where a column's slope within "
            "groups is far from that between them",
        )
        yield Problem("rival-sd", cause, "Add its mean in each group as another column")


class _SdSearch:
    """Given the sds there is one mode, so a fit starts there. This looks at other sds."""

    def __init__(self, space: Space, likelihood: ByQuadrature, sample: Batch, count: int) -> None:
        self._space, self._sample = space, sample
        self._likelihood = replace(likelihood, tolerance=_ROUGH_TOLERANCE)
        self._count, self._scale = count, count / count_rows(sample)

    def finds_a_rival(self, draws: Tensor) -> bool:
        block, home = self._space.blocks[f"{self._likelihood.name}_sd"], self._climb(draws.mean(0))
        for multiple in _SD_STARTS:
            start = home.clone()
            start[block.columns] += torch.full_like(home[0], multiple).log()
            top = self._climb(start)
            way = home.lerp(top, torch.linspace(0, 1, 16, device=home.device).double()[:, None])
            heights, terms = self._heights(way)
            error = (terms[-1] - terms[0]).std(correction=0) * (
                self._count * max(self._scale - 1, 0)
            ) ** 0.5
            is_parted = heights.min() < heights[[0, -1]].min() - 0.5
            if is_parted and heights[-1] + _HOPELESS_ERRORS * error > heights[0] - _HOPELESS_NATS:
                return True
        return False

    def _heights(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Of the posterior, and each group's part."""
        terms = self._likelihood.log_prob(self._space.constrain(points), self._sample)
        heights = terms.sum(1) * self._scale + self._space.log_prior(points)
        return heights.nan_to_num(-torch.inf), terms

    def _climb(self, start: Tensor) -> Tensor:
        top = climb_dense(
            start,
            self._step_at,
            lambda points: self._heights(points)[0],
            tolerance=_LAST_STEP,
            max_trials=_MAX_TRIALS,
            powers=_POWERS,
        )
        return top.point

    def _step_at(self, point: Tensor) -> NewtonStep:
        expansion = GroupExpansion(self._space, self._likelihood, point, None, self._sample)
        _, slope, hessian = expansion.total(None, None)
        with torch.enable_grad():
            tracked = point[None].clone().requires_grad_()
            pull = torch.autograd.grad(self._space.log_prior(tracked).sum(), tracked)[0][0]
        prior = torch.full_like(point, _PRIOR_CURVATURE).diag()
        return newton_step(point, slope * self._scale + pull, hessian * self._scale - prior)

"""Many climbs at once up a log density, the distinct peaks that they reach, and their shapes."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchsmc.density.target import Factor
from torchsmc.kernels.values import map_values
from torchsmc.numerics.newton import Foothold, climb
from torchsmc.rejuvenators.proposals import Ellipsoid
from torchsmc.runtime import repeatable
from torchsmc.runtime.linalg import robust_cholesky
from torchsmc.runtime.replay import replayed_padded

# A climb that is still going after these evaluations is on a ridge or in a funnel. A judgement.
_MAX_TRIALS = 80
# Past steps that L-BFGS remembers. Not sensitive.
_MEMORY = 16
# Of the mean, added to each coordinate's steps and changes in case it has had none. Not sensitive.
_DAMPING = 1e-3
# A climb ends when a step promises less than this many nats, or a float32 sum cannot show it.
_LEAST_GAIN, _ROUNDING = 0.01, 1e-6
# Of a finite difference, as a share of a coordinate's scale: wide enough to see a staircase rise.
_DIFFERENCE = 3e-3
# Where the way from a peak to a higher one is tested. A narrow peak has its valley close by.
_WAYPOINTS = (0.01, 0.1, 0.3, 0.6, 0.9)


class _Trail(NamedTuple):
    """For each climb. All but the points are in units of the landscape's scale."""

    points: Tensor
    slopes: Tensor
    step: Tensor
    #: The last few steps, and how the slope fell along each.
    steps: Tensor
    changes: Tensor
    #: The inverse curvature that is assumed where no past step says otherwise.
    softness: Tensor
    #: The step over that of L-BFGS.
    stretch: Tensor


@dataclass(frozen=True)
class Landscape:
    target: Factor
    #: Each coordinate's rough range, `[dimension]`.
    scale: Tensor
    #: The coordinates in which the model has no gradient, so that differences stand in.
    blind: Tensor | None = None
    memory: int = _MEMORY
    #: Whether a climb ends once it seems to be among the highest one's own draws.
    stops_repeats: bool = True

    def slopes(self, points: Tensor) -> tuple[Tensor, Tensor]:
        heights, slopes = self.target.log_prob_and_gradient(points)
        if self.blind is not None and len(self.blind):
            slopes = slopes.nan_to_num(0.0)
            slopes[:, self.blind] = differences(self.target, points, self.scale, self.blind)
        return heights, slopes.nan_to_num(0.0, 0.0, 0.0)

    def climb(self, starts: Tensor, max_trials: int = _MAX_TRIALS) -> Tensor:
        """Newton's method from each start, with the curvature of L-BFGS."""
        heights, slopes = self.slopes(starts)
        slopes = slopes * self.scale
        empty = starts.new_zeros(len(starts), self.memory, starts.shape[1])
        softness, ones = 0.1 / slopes.norm(dim=1).clamp_min(0.1), torch.ones_like(heights)
        softness = softness[:, None].expand_as(slopes)
        trail = _Trail(starts, slopes, softness * slopes, empty, empty, softness, ones)
        start = _foothold(
            heights, trail, ones.bool(), torch.arange(len(starts), device=starts.device)
        )
        top, _ = climb(start, self._advance, tolerance=1.0, max_trials=max_trials)
        return top.held.points.T.contiguous()

    def _advance(self, here: Foothold[_Trail], lengths: Tensor) -> Foothold[_Trail]:
        """One evaluation, for all the climbs that go on."""
        going = lengths.nonzero()[:, 0]
        ahead = here.held.points.addcmul(lengths * here.held.step, self.scale[:, None])
        points = ahead.T.index_select(0, going)
        found = going, points, *self.slopes(points)
        return _stepped(found, here, lengths, self.scale, self.stops_repeats)

    def peaks(self, points: Tensor, most: int) -> Tensor:
        """Highest first, the points that a valley parts from every higher one."""
        heights, order = self.target.log_prob(points).sort(descending=True, stable=True)
        left = points[order[heights.isfinite()]]
        found: list[Tensor] = []
        while len(left) and len(found) < most:
            found.append(left[0])
            left = left[1:][self.are_parted(left[1:], left[0])]
        return torch.stack(found) if found else points[:0]

    def are_parted(self, points: Tensor, others: Tensor, depth: float = 0.5) -> Tensor:
        """Whether the straight way between each pair dips below both of its ends."""
        if not len(points):
            return points.new_zeros(0, dtype=torch.bool)
        shares = points.new_tensor([0.0, 1.0, *_WAYPOINTS])[:, None, None]
        heights = self.target.log_prob((points + shares * (others - points)).flatten(0, 1))
        heights = heights.view(len(shares), -1)
        lower = heights[:2].amin(0)
        return heights[2:].amin(0) < lower - depth - 10 * _ROUNDING * lower.abs()

    def shape_at(self, peak: Tensor) -> Ellipsoid:
        """Laplace's approximation, from differences of gradients about one sd apart."""
        widths = 1e-5 * self.scale  # too wide a start would step over a spike
        for _ in range(3):
            heights, slopes = self.slopes(
                peak + torch.cat([widths.diag(), -widths.diag(), 0 * peak[None]])
            )
            slope, inside = slopes[-1], heights[:-1].isfinite().view(2, -1, 1)
            # Beyond a wall the peak's own slope stands in, which makes the difference one-sided.
            above, below = slopes[:-1].view(2, len(peak), -1).where(inside, slope)
            precision = (below - above) / (inside.sum(0).clamp_min(1) * widths[:, None])
            widths = (precision.diagonal().abs() + self.scale**-2).rsqrt()
        standard = (precision + precision.T) / 2 * widths * widths[:, None]
        curvatures, axes = torch.linalg.eigh(standard.nan_to_num(0.0, 0.0, 0.0))
        # A slope is left at a wall, and then sets the width. No direction outgrows the prior.
        standard = (axes * curvatures.abs()) @ axes.T + (slope * widths).outer(slope * widths)
        root = robust_cholesky(standard + (widths / self.scale / 3).square().diag())
        return Ellipsoid(peak, widths[:, None] * robust_cholesky(torch.cholesky_inverse(root)))


def rough_range(prior_draws: Tensor) -> Tensor:
    """Each coordinate's. For a normal it is the sd, and heavy tails do not raise it."""
    spread = 1.5 * repeatable.median_deviation(prior_draws)
    return spread.where(spread > 0, 1.0)


def first_and_highest(draws: Tensor, heights: Tensor, num_first: int, num_highest: int) -> Tensor:
    """Starts for climbs: some possible draws as they come, and the highest of the rest."""
    draws, heights = draws[heights.isfinite()], heights[heights.isfinite()]
    highest = heights[num_first:].argsort(descending=True, stable=True)[:num_highest]
    return torch.cat([draws[:num_first], draws[num_first:][highest]])


@replayed_padded
def _stepped(
    found: tuple[Tensor, ...],
    here: Foothold[_Trail],
    lengths: Tensor,
    scale: Tensor,
    stops_repeats: bool,
) -> Foothold[_Trail]:
    """`found` says which climbs went on, to which points, and has the heights and slopes there."""
    going, points, heights, slopes = found
    trail = _Trail(*(each.movedim(-1, 0).index_select(0, going) for each in here.held))
    step, slopes = lengths[going, None] * trail.step, slopes * scale
    promised = (step * trail.slopes).sum(1)
    gain, change = heights - here.height[going], trail.slopes - slopes
    curvature = (step * change).sum(1)
    steps = _pushed(trail.steps, step, curvature > 0)
    changes = _pushed(trail.changes, change, curvature > 0)
    shape = _diagonal(steps, changes)
    softness = shape * (curvature / (shape * change.square()).sum(1))[:, None]
    softness = softness.where(curvature[:, None] > 0, trail.softness)
    # A step that gains nearly all that its slope promised could have been far longer.
    is_short = gain > 0.9 * promised
    stretch = (4 * lengths[going] * trail.stretch).where(is_short, 1.0)
    step = stretch[:, None] * _direction(slopes, steps, changes, softness)
    best = here.height.argmax(0, keepdim=True)
    way = (here.held.points.T[best] - points) / scale
    has_joined = _joins(heights, here.height[best], (slopes * way).sum(1), points.shape[1])
    return _foothold(
        heights.where(gain > 1e-4 * promised, -torch.inf),
        _Trail(points, slopes, step, steps, changes, softness, stretch),
        (is_short | (promised > _least_gain(heights))) & ~(has_joined & stops_repeats),
        (lengths > 0).cumsum(0).sub_(1).clamp_min_(0),  # an ended climb gets a neighbour's
    )


def differences(target: Factor, points: Tensor, scale: Tensor, columns: Tensor) -> Tensor:
    """Central differences along some coordinates, `[points, columns]`. Zero next to a wall."""
    offsets = (_DIFFERENCE * scale).diag()[columns]
    ends = points[:, None] + torch.stack([offsets, -offsets])[:, None]
    above, below = target.log_prob(ends.flatten(0, 2)).view(2, len(points), -1)
    return ((above - below) / (2 * _DIFFERENCE * scale[columns])).nan_to_num(0.0, 0.0, 0.0)


def _least_gain(heights: Tensor) -> Tensor:
    return _LEAST_GAIN + _ROUNDING * heights.abs()


def _joins(heights: Tensor, top: Tensor, rises: Tensor, dimension: int) -> Tensor:
    """Whether climbs are among the best one's own draws, and so would only repeat its last steps.

    `rises` is what their slopes promise for the way there: on a quadratic, twice the gap.
    """
    gaps = top - heights
    return (gaps < 100 * dimension * _least_gain(top)) & (1.5 * gaps < rises) & (rises < 3 * gaps)


def _foothold(heights: Tensor, trail: _Trail, goes_on: Tensor, picks: Tensor) -> Foothold[_Trail]:
    """Of the `picks`, with the climbs last, and promises in least gains.

    A remembered curvature may be far too high, so a step is tried before its promise is believed.
    """
    promises = ((trail.step * trail.slopes).sum(1) / _least_gain(heights)).nan_to_num(0.0)
    found = Foothold(heights, 4 * promises.clamp_min(1) * goes_on, trail)
    return map_values(lambda each: each.index_select(0, picks).movedim(0, -1), found)


def _direction(slopes: Tensor, steps: Tensor, changes: Tensor, softness: Tensor) -> Tensor:
    """The inverse Hessian of L-BFGS times the slope, with its two loops as triangular solves."""
    products = (steps @ changes.mT).triu()
    diagonal = products.diagonal(0, 1, 2)
    diagonal.masked_fill_(diagonal == 0, 1.0)  # a slot that is still empty
    first = torch.linalg.solve_triangular(products, steps @ slopes[..., None], upper=True)
    rest = softness[..., None] * (slopes[..., None] - changes.mT @ first)
    second = diagonal[..., None] * first - changes @ rest
    second = torch.linalg.solve_triangular(products.mT, second, upper=False)
    return (rest + steps.mT @ second)[..., 0].nan_to_num(0.0, 0.0, 0.0)


def _diagonal(steps: Tensor, changes: Tensor) -> Tensor:
    """Each coordinate's inverse curvature, up to a factor, with all past steps counting alike."""
    sizes = (steps * changes).sum(2, keepdim=True)
    sizes = sizes.where(sizes > 0, 1.0)
    moved, changed = ((each.square() / sizes).sum(1) for each in (steps, changes))
    moved, changed = (each + _DAMPING * each.mean(1, keepdim=True) for each in (moved, changed))
    return (moved / changed).sqrt()


def _pushed(history: Tensor, latest: Tensor, chosen: Tensor) -> Tensor:
    return torch.cat([history[:, 1:], latest[:, None]], 1).where(chosen[:, None, None], history)

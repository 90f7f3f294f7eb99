"""The coordinates in which the chains hold the sds, the correlations and the family's parameters.

They are the model's unconstrained ones, except that an sd is knee × sinh(t), and may be negative.
That is a logarithm far above the knee. But a posterior that reaches down to zero stays a smooth
bump around it, where the logarithm would give it a long tail and a steep wall.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, cast

import torch
from torch import Tensor
from torch.distributions import Distribution, ExpTransform, Transform

from torchsmc.core.correlations import as_entries, factor_from_free
from torchsmc.core.model import Model, Theta
from torchsmc.core.space import Space
from torchsmc.families.base import Family
from torchsmc.runtime.supports import unguarded

# Of the differences that stand for the derivatives of the priors and transforms, which cost less
# than autograd does. Their error can only lower the rate of acceptance.
_STEP = 1e-6
# With more coordinates, the differences cost more than autograd, and as their square.
_MOST_DIFFERENCES = 48


class Scales(NamedTuple):
    #: `[size, chains]`.
    position: Tensor
    #: `[numbers, chains]`: the log prior, the family's extras, and each grouping's Λ.
    outputs: Tensor
    #: Their derivatives, `[size, numbers, chains]`, or none if there are too many.
    jacobian: Tensor


class ScaleSpace:
    def __init__(
        self, family: Family, priors: Mapping[str, Distribution], names: Sequence[str]
    ) -> None:
        self._family, self._names, self._space = family, names, Space(Model(priors))
        like = self._space.landmarks(1)
        self._offsets = torch.zeros_like(like)[:, None]
        if like.shape[1] <= _MOST_DIFFERENCES:
            steps = _STEP * torch.ones_like(like[0]).diag()[:, None]
            self._offsets = torch.cat([self._offsets, steps, -steps])
        self._sds = [self._space.blocks[f"{name}_sd"] for name in names]
        #: The family's coordinates, which come first.
        self.num_extras = self._sds[0].columns.start
        #: For each coordinate. Those without a knee have 0.
        self.knees = torch.zeros_like(like[0])
        for name, block in zip(names, self._sds, strict=True):
            if isinstance(block.transform, ExpTransform):
                # A prior with a spike or a hole at zero is smoother in the logarithm.
                near_zero = like.new_tensor([[1e-30], [1e-20]]).expand(2, *block.shape)
                ends = self._space.model.priors[f"{name}_sd"].log_prob(near_zero)
                self.knees[block.columns] = ((ends[0] - ends[1]).abs() < 0.01).double()
        self._is_signed = self.knees > 0
        self.can_stretch = all(self._is_signed[block.columns].all() for block in self._sds)
        self._sizes = [part.shape[1] for part in self._outputs(like, self.knees)]

    def at(self, position: Tensor) -> Scales:
        points = position.T + self._offsets
        with unguarded():  # the transforms keep every value within its prior's support
            outputs = torch.cat(self._outputs(points.flatten(0, 1), self.knees), 1)
        outputs = outputs.unflatten(0, points.shape[:2]).mT
        above, below = outputs[1:].chunk(2)
        return Scales(position, outputs[0].contiguous(), (above - below) / (2 * _STEP))

    def gradient(self, scales: Scales, slopes: Tensor) -> Tensor:
        """Of the log prior plus a function with these slopes in the extras and in each Λ."""
        if len(scales.jacobian):
            return scales.jacobian[:, 0] + (scales.jacobian[:, 1:] * slopes).sum(1)
        # Autograd cannot keep what was made in inference mode, hence the copies.
        with torch.inference_mode(False), torch.enable_grad(), unguarded():
            leaf = scales.position.clone().requires_grad_()
            log_prior, *others = self._outputs(leaf.T, self.knees.clone())
            total = log_prior.sum() + (torch.cat(others, 1) * slopes.T.clone()).sum()
            return torch.autograd.grad(total, leaf)[0]

    def split(self, scales: Scales) -> tuple[Tensor, Tensor, Sequence[Tensor]]:
        """The log prior, the extras, and each Λ: `[size², chains]`, or only its diagonal."""
        log_prior, extras, *factors = scales.outputs.split_with_sizes(self._sizes)
        return log_prior[0], extras, factors

    def spreads(self, position: Tensor) -> tuple[Tensor, Tensor]:
        """What the coefficients tend to follow, and its derivative.

        For an sd that is √(1 + sd² / knee²): coefficients grow so, to stand out from the effects.
        """
        is_signed = self._is_signed[:, None]
        return position.cosh().where(is_signed, position), position.sinh().where(is_signed, 1)

    def stretched(self, position: Tensor, factor: Tensor) -> tuple[Tensor, Tensor]:
        """With every sd multiplied by its chain's factor; and the log Jacobian of that."""
        is_signed, moved = self._is_signed[:, None], (position.sinh() * factor).asinh()
        slopes = (factor * position.cosh() / moved.cosh()).where(is_signed, 1)
        return moved.where(is_signed, position), slopes.log().sum(0)

    def parameters(self, position: Tensor) -> Theta:
        free, signs, _ = self._unconstrained(position.T, self.knees)
        theta = self._space.constrain(free)
        for name, block in zip(self._names, self._sds, strict=True):
            if f"{name}_cor" in theta:
                own = signs[:, block.columns]
                theta[f"{name}_cor"] *= as_entries(own[:, None] * own[..., None])
        return theta

    def around(self, guesses: Theta, noise: Tensor) -> Tensor:
        """Positions that are `noise` away from these values, or from zero for other parameters."""
        free = noise.T.clone()
        for name, guess in guesses.items():
            block = self._space.blocks[name]
            centre = block.unconstrain(guess).flatten()
            # A guess beyond a bounded prior's end, or from a column of zeros, is of no use.
            free[:, block.columns] += centre.where(centre.abs() < 100, 0)
        return (free.exp() / self.knees).asinh().where(self._is_signed, free).T

    def with_sd(self, position: Tensor, grouping: int, sd: Tensor) -> Tensor:
        """With one grouping's sds at `[size, chains]`, as far as their prior allows."""
        block, position = self._sds[grouping], position.clone()
        free, knees = block.unconstrain(sd.T), self.knees[block.columns]
        own = (free.exp() / knees).asinh().where(knees > 0, free.nan_to_num(0).clamp_max(30))
        position[block.columns] = own.T
        return position

    def move_knees(self, knees: Sequence[Tensor], position: Tensor) -> Tensor:
        """Take each grouping's, where they are finite. Gives the same point's new position."""
        before, wanted = self.knees, self.knees.clone()
        for block, own in zip(self._sds, knees, strict=True):
            wanted[block.columns] = own
        self.knees = wanted.where(self._is_signed & wanted.log().isfinite(), before)
        moved = (position.T.sinh() * before / self.knees).asinh()
        return moved.where(self._is_signed, position.T).T

    def _unconstrained(self, points: Tensor, knees: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The model's positions, the signs that they lack, and the logs of their derivatives."""
        sds = (knees * points.sinh().abs()).where(self._is_signed, 1)
        free = sds.log().where(self._is_signed, points)
        slopes = points.tanh().where(self._is_signed, 1)
        return free, slopes.sign(), -slopes.abs().log()

    def _outputs(self, points: Tensor, knees: Tensor) -> list[Tensor]:
        free, signs, log_slopes = self._unconstrained(points, knees)
        blocks, priors, theta, terms = (
            self._space.blocks,
            self._space.model.priors,
            {},
            [log_slopes],
        )
        # As `Space` does, without its guards, which would take longer than all of this.
        for name, block in blocks.items():
            own, transform = free[:, block.columns], cast(Transform, block.transform)
            theta[name] = value = transform(own)
            terms += [priors[name].log_prob(value), transform.log_abs_det_jacobian(own, value)]
        numbers = torch.cat([free[:, :0], *(theta[name] for name in self._family.extra_names)], 1)
        log_prior = torch.cat([t if t.ndim == 2 else t[:, None] for t in terms], 1).sum(1, True)
        parts = [log_prior, self._family.extras(numbers.T).T]
        for name, block in zip(self._names, self._sds, strict=True):
            sd = theta[f"{name}_sd"] * signs[:, block.columns]
            if cor := blocks.get(f"{name}_cor"):
                parts.append((sd[..., None] * factor_from_free(free[:, cor.columns])).flatten(1))
            else:
                parts.append(sd)
        return parts

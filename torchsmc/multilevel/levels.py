"""Redrawing all the levels of one grouping, which are independent given the rest."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Generator, Tensor

from torchsmc.kernels import lockstep
from torchsmc.kernels.lockstep import Common, Each, Own
from torchsmc.kernels.small import Cholesky, dot, square, times
from torchsmc.multilevel.hamiltonian import SHORT_ODDS
from torchsmc.multilevel.likelihood import Likelihood, Values


def move_levels(
    likelihood: Likelihood,
    values: Values,
    grouping: int,
    information: Tensor,
    prior_precision: Tensor,
    generator: Generator,
    is_climbing: bool,
) -> Values:
    """One Hamiltonian step for each level. For Gaussian rows it is an exact draw.

    Args:
        information: Each level's usual curvature, `[levels, size²]`.
        prior_precision: Σ⁻¹, `[size², chains]`.
        is_climbing: Keep the step in η within about 1, and accept any step up. Newton's step
            can overshoot by far, and from far away the way back is too unlikely.
    """
    effects, family = values.effects[grouping], likelihood.family
    (num_levels, size, num_chains), is_exact = effects.shape, family.is_gaussian
    scale = family.precision(*values.extras) + effects.new_zeros(1, num_chains)
    chances = _noise(torch.rand, (num_levels, 0 if is_exact else 2, num_chains), generator)
    damping = torch.zeros_like(effects[0])
    if is_climbing and not is_exact:
        damping += (likelihood.groupings[grouping].mean_squares[:, None] * scale).sqrt()
    given: list[lockstep.Input] = [
        Own(effects),
        Own(likelihood.by_level(values, grouping)),
        Own(information),
        Own(_noise(torch.randn, effects.shape, generator)),
        Own(chances),
        Common(prior_precision),
        Common(torch.cat([scale, damping])),
    ]
    (proposed,) = lockstep.apply(_propose, given, [Each(size)], num_chains)
    moved = values.with_effects(grouping, proposed)
    if is_exact:
        return moved
    given += [Own(proposed), Own(likelihood.by_level(moved, grouping))]
    (kept,) = lockstep.apply(_Accept(is_climbing), given, [Each(size)], num_chains)
    return values.with_effects(grouping, kept)


def redraw_from_prior(
    likelihood: Likelihood, values: Values, grouping: int, factor: Tensor, generator: Generator
) -> Values:
    """Propose from N(0, Σ), which suits a one-sided level, and one that has two modes.

    `factor` is Σ's, `[size, size, chains]`.
    """
    effects = values.effects[grouping]
    proposed = (factor * _noise(torch.randn, effects[:, None].shape, generator)).sum(2)
    before, after = (
        likelihood.by_level(values.with_effects(grouping, each), grouping)[:, :1]
        for each in (effects, proposed)
    )
    is_taken = _noise(torch.rand, before.shape, generator) < (after - before).exp()
    return values.with_effects(grouping, proposed.where(is_taken, effects))


def _noise(draw: Any, shape: Any, generator: Generator) -> Tensor:
    """In float32, which is several times faster to draw."""
    return draw(shape, generator=generator, device=generator.device, dtype=torch.float32)


class _Step:
    """The first half of a level's step, in code that `Lanes` can follow."""

    def __init__(self, effects: Any, sums: Any, information: Any, *others: Any) -> None:
        noise, chances, precision, (scale, *damping) = others
        self._precision, self.noise = square(precision), [each.double() for each in noise]
        pairs = zip(information, precision, strict=True)
        metric = [scale * own + prior for own, prior in pairs]
        for j, (factor, slope) in enumerate(zip(damping, sums[1:], strict=True)):
            metric[j * (len(effects) + 1)] = metric[j * (len(effects) + 1)] + factor * slope.abs()
        self._metric = Cholesky(square(metric))
        self.kick = (chances[0].double() * SHORT_ODDS).clamp_max(1) if chances else 1.0
        self.log_density, self.momentum = self.kicked(self.noise, effects, sums)

    def kicked(self, momentum: Any, effects: Any, sums: Any) -> tuple[Any, list[Any]]:
        """The log density at these effects, and the momentum after a kick there."""
        pull = times(self._precision, effects)
        force = self._metric.solve(
            [slope - each for slope, each in zip(sums[1:], pull, strict=True)]
        )
        kicked = [old + self.kick * each for old, each in zip(momentum, force, strict=True)]
        return sums[0] - dot(effects, pull) * 0.5, kicked

    def drift(self) -> list[Any]:
        time = 2 * self.kick / (self.kick * self.kick + 1)
        return [time * each for each in self._metric.solve_transposed(self.momentum)]


def _propose(effects: Any, *others: Any) -> Any:
    steps = _Step(effects, *others).drift()
    return [[old + step for old, step in zip(effects, steps, strict=True)]]


@dataclass(frozen=True)
class _Accept:
    is_climbing: bool

    def __call__(self, *given: Any) -> Any:
        effects, *_, chances, _, _, proposed, sums = given
        step = _Step(*given[:-2])
        log_density, momentum = step.kicked(step.momentum, proposed, sums)
        kinetic = (dot(momentum, momentum) - dot(step.noise, step.noise)) * 0.5
        cost = kinetic.clamp_max(0) if self.is_climbing else kinetic
        is_taken = chances[1].double() < (log_density - step.log_density - cost).exp()
        return [[torch.where(is_taken, *pair) for pair in zip(proposed, effects, strict=True)]]

"""Redrawing all the levels of one grouping, which are independent given the rest."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Generator, Tensor

from torchsmc.kernels import lockstep, per_level
from torchsmc.kernels.lockstep import Common, Each, Own
from torchsmc.kernels.matrices import Matrix
from torchsmc.kernels.values import Value
from torchsmc.multilevel.likelihood import LevelSums, Likelihood, Unknowns
from torchsmc.multilevel.movers import shortening
from torchsmc.numerics.hamiltonian import Leapfrog, Point, accepts, integrate, leap

# Half the spacing of float32's uniform draws. One in 16 million of those is zero, which would
# accept any proposal, and a million levels make that many in two sweeps.
_HALF_SPACING = 2.0**-25


def move_levels(
    likelihood: Likelihood,
    values: Unknowns,
    grouping: int,
    information: Tensor,
    prior_precision: Tensor,
    generator: Generator,
    is_climbing: bool,
) -> Unknowns:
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
    chances = _uniform((num_levels, 0 if is_exact else 2, num_chains), generator)
    damping = torch.zeros_like(effects[0])
    if is_climbing and not is_exact:
        damping += (likelihood.groupings[grouping].mean_squares[:, None] * scale).sqrt()
    sums_at = LevelSums(likelihood, grouping)
    given: list[lockstep.Input] = [
        Own(effects),
        Own(sums_at(values)),
        Own(information),
        Own(_normal(effects.shape, generator)),
        Own(chances),
        Common(prior_precision),
        Common(scale),
        Common(damping),
    ]
    (proposed,) = per_level.apply(_propose, given, [Each(size)], num_chains, size)
    moved = values.with_effects(grouping, proposed)
    if is_exact:
        return moved
    given += [Own(proposed), Own(sums_at(moved))]
    (kept,) = per_level.apply(_Accept(is_climbing), given, [Each(size)], num_chains, size)
    return values.with_effects(grouping, kept)


def redraw_from_prior(
    likelihood: Likelihood, values: Unknowns, grouping: int, factor: Tensor, generator: Generator
) -> Unknowns:
    """Propose from N(0, Σ), which suits a one-sided level, and one that has two modes.

    `factor` is Σ's, as `ScaleSpace.split` has it.
    """
    effects = values.effects[grouping]
    proposed = coloured(factor, _normal(effects.shape, generator))
    sums_at = LevelSums(likelihood, grouping)
    before, after = sums_at(values)[:, :1], sums_at(values.with_effects(grouping, proposed))[:, :1]
    is_taken = accepts(after - before, _uniform(before.shape, generator).add_(_HALF_SPACING))
    return values.with_effects(grouping, proposed.where(is_taken, effects))


def coloured(factor: Tensor, noise: Tensor) -> Tensor:
    """Λ times each level's noise, which is `[levels, size, chains]`."""
    size = noise.shape[1]
    if len(factor) == size:
        return factor * noise
    return torch.einsum("abc,lbc->lac", factor.view(size, size, -1), noise.double()).contiguous()


def _uniform(shape: Sequence[int], generator: Generator) -> Tensor:
    """In float32, as `_normal` is, which is several times faster to draw."""
    return torch.rand(shape, generator=generator, device=generator.device, dtype=torch.float32)


def _normal(shape: Sequence[int], generator: Generator) -> Tensor:
    return torch.randn(shape, generator=generator, device=generator.device, dtype=torch.float32)


class _LevelStep:
    """A level's metric, and where its step starts. A pass over the rows parts the two halves."""

    def __init__(self, effects: Matrix, sums: Matrix, information: Matrix, *others: Matrix) -> None:
        noise, chances, precision, scale, damping = others
        self._precision = precision.with_rows(len(effects))
        curvature = information.with_rows(len(effects)) * scale.entry(0) + self._precision
        stiffness = damping.map(lambda factor, slope: factor * slope.abs(), sums.after(1))
        root = curvature.plus_diagonal(stiffness).root()
        self.force, self.velocity = root.solve, root.solve_transposed
        self.start, self.momentum = self.point(effects, sums), noise.map(lambda x: x.double())
        self.leapfrog = Leapfrog.turning_by(
            shortening(chances.entry(0).double()) if len(chances) else scale.entry(0) * 0 + 1
        )

    def squared_length(self, momentum: Matrix) -> Value:
        return momentum.dot(momentum)

    def point(self, effects: Matrix, sums: Matrix) -> Point[Matrix, None]:
        pull = self._precision @ effects
        return Point(effects, sums.after(1) - pull, sums.entry(0) - effects.dot(pull) * 0.5, None)


def _propose(*given: Matrix) -> list[Matrix]:
    step = _LevelStep(*given)
    return [leap(step.start, step.momentum, step, step.leapfrog.kick, step.leapfrog.drift)[0]]


@dataclass(frozen=True)
class _Accept:
    is_climbing: bool

    def __call__(self, *given: Matrix) -> list[Matrix]:
        effects, _, _, _, chances, *_, proposed, sums = given
        step = _LevelStep(*given[:-2])
        end = step.point(proposed, sums)
        flight = integrate(step.start, step.momentum, lambda _: end, step, step.leapfrog)
        if self.is_climbing:
            flight = flight._replace(kinetic_drop=flight.kinetic_drop.clamp_min(0))
        is_taken = accepts(flight.log_ratio(step.start), chances.entry(1).double() + _HALF_SPACING)
        return [proposed.map(lambda new, old: torch.where(is_taken, new, old), effects)]

"""From the start to the bulk of the posterior, by steps that need not be reversible.

There can be two modes for a grouping. If a column's slope within the levels is far from that
between them, one mode has a small sd and the pooled slope, and one a large sd and the slope within.
No Markov move crosses from one to the other, so both are climbed here and compared.
"""

from collections.abc import Iterator
from functools import reduce
from operator import mul
from typing import Any, NamedTuple

import torch
from torch import Generator, Tensor

from torchsmc.errors import InferenceError
from torchsmc.kernels import lockstep
from torchsmc.kernels.lockstep import Common, Each, Own
from torchsmc.kernels.small import Cholesky, dot, square, times
from torchsmc.multilevel.crossing import Crossing, solve_levels
from torchsmc.multilevel.hamiltonian import Climber, choose
from torchsmc.multilevel.walkers import Geometry, Place, Walkers
from torchsmc.runtime.linalg import robust_cholesky

# A climb takes about five rounds, and two more for each factor of e that a scale starts out by.
_MIN_ROUNDS, _MAX_ROUNDS = 3, 100
# Newton's step gains a level half a nat for each effect, on average. Chance takes that this far
# only once in a hundred million levels, even with a single chain.
_FAR_RISE = 17.0
# In sds of a scale, from the other chains. Not sensitive.
_STRAY = 6.0
_MAX_RESCUES = 5
# The share of their mean curvature that all levels get in the fit within them, to keep it finite.
_FAINT = 1e-6
# Two tops are one mode unless a coefficient differs by this many times the sum of its sds.
_APART = 3.0
# A mode holds no mass if it is this many nats down, plus this many sds of its height over the
# chains, which shows how far from Gaussian the effects are. Judgements.
_HOPELESS_NATS, _HOPELESS_SDS = 12.0, 4.0
# A sigma under this share of the outcomes is float64's rounding.
_ROUNDING = 1e-13


class _Top(NamedTuple):
    place: Place
    geometry: Geometry
    #: For each chain.
    heights: Tensor
    #: Of each coefficient.
    mean: Tensor
    sd: Tensor


def find_top(walkers: Walkers, generator: Generator) -> bool:
    """Leave the chains at the highest mode. True means that another is about as high."""
    first = _climb(walkers, generator)
    best, has_rival = first, False
    for start in list(_starts_within_levels(walkers)):
        walkers.space.knees = first.geometry.knees
        walkers.place(*start)
        found = _climb(walkers, generator)
        if ((found.mean - best.mean).abs() > _APART * (found.sd + best.sd)).any():
            gain = float(found.heights.median() - best.heights.median())
            doubt = sum(float(top.heights.std(correction=0)) for top in (found, best))
            margin = _HOPELESS_NATS + _HOPELESS_SDS * doubt
            has_rival = abs(gain) < margin or (has_rival and gain < 0)
            best = found if gain > 0 else best
        walkers.restore(best.place, best.geometry)
    return has_rival


def _climb(walkers: Walkers, generator: Generator) -> _Top:
    _ascend(walkers, generator)
    for _ in range(_MAX_RESCUES):
        if not (is_stray := _find_strays(walkers)).any():
            break
        _climb_alone(walkers, is_stray, generator)
    coefficients = walkers.values.coefficients
    variances = torch.cholesky_inverse(walkers.subspace_metric()[0]).diagonal()
    sd = variances[: len(coefficients)].sqrt().maximum(coefficients.std(1, correction=0))
    return _Top(walkers.where(), walkers.geometry, _heights(walkers), coefficients.mean(1), sd)


def _ascend(walkers: Walkers, generator: Generator) -> None:
    climbers = Climber(), Climber(is_damped=True)
    walkers.measure()
    for number in range(1, _MAX_ROUNDS + 1):
        walkers.move_in_subspace(climbers[0], generator)
        walkers.move_effects(generator, with_small=True, is_climbing=True)
        walkers.move_scales(climbers[1], walkers.measure(), generator)
        _refuse_exact_fit(walkers)
        is_near = number >= _MIN_ROUNDS and all(climber.was_near_top for climber in climbers)
        if is_near and have_effects_arrived(walkers):
            break


def _find_strays(walkers: Walkers) -> Tensor:
    """Which chains have a scale far from the others', such as an sd that has sunk to zero."""
    position, curvature = walkers.scales.position.abs(), walkers.geometry.scale_curvature
    sds = torch.linalg.inv_ex(curvature)[0].diagonal().sqrt()[:, None]
    return ((position - position.median(1, True).values).abs() > _STRAY * sds).any(0)


def _climb_alone(walkers: Walkers, is_stray: Tensor, generator: Generator) -> None:
    """The others' geometry can hold a stray still. One in a mode of its own stays, for R-hat."""
    others, geometry = walkers.where(), walkers.geometry
    first = int(is_stray.int().argmax())
    coefficients, position, *effects = (
        each.where(is_stray, each[..., first, None]) for each in (*others[:2], *others[2])
    )
    walkers.place(coefficients, position, effects)
    _ascend(walkers, generator)
    coefficients, position, moved = walkers.where()
    position = walkers.space.move_knees([t.knee() for t in geometry.transports], position)
    walkers.restore(choose(is_stray, (coefficients, position, moved), others), geometry)


def _refuse_exact_fit(walkers: Walkers) -> None:
    rows = walkers.rows
    if rows.family.has_units and (
        walkers.family_precision().min() * rows.y.square().mean() > _ROUNDING**-2
    ):
        raise InferenceError(
            "the terms and the group effects fit the outcomes exactly, so sigma has no posterior. "
            "If the outcome is the same within each group, fit one row for each group instead"
        )


def have_effects_arrived(walkers: Walkers) -> bool:
    """Whether every level's gradient is of the size that the posterior's own draws have.

    A level that is far out refuses its proposals. If it is so in all chains, R-hat is blind.
    """
    if walkers.rows.family.is_gaussian:  # whose levels refuse nothing
        return True
    pairs = zip(_levels(walkers), walkers.rows.groupings, strict=True)
    return all((rises.mean(1) < _FAR_RISE + 2 * g.size).all() for (rises, _), g in pairs)


def _heights(walkers: Walkers) -> Tensor:
    """Each chain's log density, with each level integrated out as if it were Gaussian."""
    values, parts = walkers.values, [(rises + rest).sum(0) for rises, rest in _levels(walkers)]
    parts += [walkers.space.split(walkers.scales)[0], walkers.prior(values.coefficients)[0]]
    return walkers.rows.gradient(values).value + torch.stack(parts).sum(0)


def _levels(walkers: Walkers) -> Iterator[tuple[Tensor, Tensor]]:
    """For each grouping, two of `[levels, chains]`.

    They are what Newton's step would gain, and the log prior plus the log of the width.
    """
    rows, values, scale = walkers.rows, walkers.values, walkers.family_precision()
    curvatures = Crossing(rows, rows.information(values), 0, []).own
    given = curvatures, walkers.precisions(), values.effects, rows.gradient(values).effects
    for curvature, precision, effects, slopes in zip(*given, strict=True):
        own = Own(curvature.flatten(1)), Own(effects), Own(slopes)
        inputs = *own, Common(precision), Common(scale[None])
        found = lockstep.apply(_level, inputs, [Each(1), Each(1)], rows.num_chains)
        yield found[0][:, 0], found[1][:, 0]


def _level(curvature: Any, effects: Any, slopes: Any, precision: Any, scale: Any) -> Any:
    pairs, pull = zip(curvature, precision, strict=True), times(square(precision), effects)
    root = Cholesky(square([scale[0] * own + prior for own, prior in pairs]))
    score = root.solve([slope - each for slope, each in zip(slopes, pull, strict=True)])
    widths = zip(root.inverse_diagonal, Cholesky(square(precision)).inverse_diagonal, strict=True)
    shrinkage = reduce(mul, (after / before for after, before in widths))
    return [[dot(score, score) * 0.5], [shrinkage.log() - dot(effects, pull) * 0.5]]


def _starts_within_levels(walkers: Walkers) -> Iterator[Place]:
    """Newton's step with one grouping's effects left free, where it leads far from here."""
    rows, values, size = walkers.rows, walkers.values, walkers.prior.size
    crossing, gradient = Crossing(rows, rows.information(values), size, []), rows.gradient(values)
    scale = walkers.family_precision()
    prior = walkers.prior.precision / scale.mean()
    for g, precision in enumerate(walkers.typical_precisions()):
        own, effects, precision = crossing.own[g], values.effects[g], precision / scale.mean()
        table, free = crossing.with_dense[g], own + _FAINT * own.mean(0).diagonal().diag()
        follows = solve_levels(free, table.unflatten(0, own.shape[:2])).flatten(0, 1)
        slopes = (gradient.effects[g] / scale).mean(2, True)
        pull = (gradient.coefficients / scale).mean(1, True) - follows.T @ slopes.flatten(0, 1)
        factor = robust_cholesky(crossing.dense - table.T @ follows + prior)
        step = torch.cholesky_solve(pull, factor)
        shift = (follows @ step).view_as(slopes)
        # This is Hausman's test. And the shift must be large beside what the effects vary by now.
        is_sure = (pull * step).sum() * scale.mean() > size + 3 * size**0.5
        present = (own * torch.linalg.inv_ex(precision)[0]).sum() + len(table)
        if is_sure and (shift * (own @ shift)).sum() * scale.mean() > present / 2:
            moved = effects + solve_levels(free, slopes) - shift
            position = walkers.space.with_sd(
                walkers.scales.position, g, 2 * moved.square().mean(0).sqrt()
            )
            yield values.coefficients + step, position, values.with_effects(g, moved).effects

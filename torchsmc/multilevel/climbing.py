"""From the start to the bulk of the posterior, by steps that need not be reversible.

There can be two modes for a grouping. If a column's slope within the levels is far from that
between them, one mode has a small sd and the pooled slope, and one a large sd and the slope within.
No Markov move crosses from one to the other, so both are climbed here and compared.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchsmc.errors import InferenceError
from torchsmc.kernels import per_level
from torchsmc.kernels.lockstep import Common, Each, Own
from torchsmc.kernels.matrices import Matrix
from torchsmc.kernels.values import Value, choose
from torchsmc.multilevel.crossing import Crossing, solve_levels
from torchsmc.multilevel.movers import Climber
from torchsmc.multilevel.sweeper import ChainGeometry, Place, Sweeper
from torchsmc.runtime import repeatable
from torchsmc.runtime.linalg import robust_cholesky

# A climb takes about five rounds, and two more for each factor of e that a scale starts out by.
_MIN_ROUNDS, _MAX_ROUNDS = 3, 100
# Newton's step gains a level half a nat for each effect, on average. Chance takes that this far
# only once in a hundred million levels, even with a single chain.
_FAR_RISE = 17.0
# In sds of a scale, from the other chains. Not sensitive.
_STRAY = 6.0
_MAX_RESCUES = 5
# In standard errors. A false alarm costs one more round.
_CREEP = 2.0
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
    geometry: ChainGeometry
    #: For each chain.
    heights: Tensor
    #: Of each coefficient.
    mean: Tensor
    sd: Tensor


def find_top(sweeper: Sweeper, generator: Generator) -> bool:
    """Leave the chains at the highest mode. True means that another is about as high."""
    first = _climb(sweeper, generator)
    best, has_rival = first, False
    for start in list(_starts_within_levels(sweeper)):
        sweeper.space.knees = first.geometry.knees
        sweeper.place(*start)
        found = _climb(sweeper, generator)
        if ((found.mean - best.mean).abs() > _APART * (found.sd + best.sd)).any():
            gain = float(found.heights.median() - best.heights.median())
            doubt = sum(float(top.heights.std(correction=0)) for top in (found, best))
            margin = _HOPELESS_NATS + _HOPELESS_SDS * doubt
            has_rival = abs(gain) < margin or (has_rival and gain < 0)
            best = found if gain > 0 else best
        sweeper.restore(best.place, best.geometry)
    return has_rival


def _climb(sweeper: Sweeper, generator: Generator) -> _Top:
    _ascend(sweeper, generator)
    for _ in range(_MAX_RESCUES):
        if not (is_stray := _find_strays(sweeper)).any():
            break
        _climb_alone(sweeper, is_stray, generator)
    coefficients = sweeper.values.coefficients
    variances = torch.cholesky_inverse(sweeper.subspace_metric()[0]).diagonal()
    sd = variances[: len(coefficients)].sqrt().maximum(coefficients.std(1, correction=0))
    return _Top(sweeper.where(), sweeper.geometry, _heights(sweeper), coefficients.mean(1), sd)


def _ascend(sweeper: Sweeper, generator: Generator) -> None:
    climbers = Climber(), Climber(is_damped=True)
    sweeper.measure()
    for number in range(1, _MAX_ROUNDS + 1):
        before = sweeper.scales.position
        sweeper.move_in_subspace(climbers[0], generator)
        sweeper.move_effects(generator, with_small=True, is_climbing=True)
        sweeper.move_scales(climbers[1], sweeper.measure(), generator)
        _refuse_exact_fit(sweeper)
        is_near = number >= _MIN_ROUNDS and all(climber.was_near_top for climber in climbers)
        if is_near and not _is_creeping(sweeper, before) and not stuck_groupings(sweeper):
            break


def _is_creeping(sweeper: Sweeper, before: Tensor) -> bool:
    """Whether the chains have moved a parameter of the family together, by more than chance.

    With nearly as many effects as rows, sigma is always near its top given the effects. It falls
    only by their share of the rows in each round, and may have far to go.
    """
    own, count = slice(sweeper.space.num_extras), sweeper.rows.num_chains
    shifts = (sweeper.scales.position - before)[own] / sweeper.geometry.of_scales.sds()[own]
    return bool((shifts.mean(1).abs() > _CREEP * (2 / count) ** 0.5).any())


def _find_strays(sweeper: Sweeper) -> Tensor:
    """Which chains have a scale far from the others', such as an sd that has sunk to zero."""
    position, sds = sweeper.scales.position.abs(), sweeper.geometry.of_scales.sds()
    return ((position - repeatable.median(position, 1, keepdim=True)).abs() > _STRAY * sds).any(0)


def _climb_alone(sweeper: Sweeper, is_stray: Tensor, generator: Generator) -> None:
    """The others' geometry can hold a stray still. One in a mode of its own stays, for R-hat."""
    others, geometry = sweeper.where(), sweeper.geometry
    first = int(is_stray.int().argmax())
    coefficients, position, *effects = (
        each.where(is_stray, each[..., first, None]) for each in (*others[:2], *others[2])
    )
    sweeper.place(coefficients, position, effects)
    _ascend(sweeper, generator)
    coefficients, position, moved = sweeper.where()
    position = sweeper.space.move_knees([t.knee() for t in geometry.transports], position)
    sweeper.restore(choose(is_stray, (coefficients, position, moved), others), geometry)


def _refuse_exact_fit(sweeper: Sweeper) -> None:
    rows = sweeper.rows
    if rows.family.has_units and (
        sweeper.family_precision().min() * rows.mean(rows.y.square()).mean() > _ROUNDING**-2
    ):
        noise = rows.family.extra_names[0]
        raise InferenceError(
            f"the terms and the group effects fit the outcomes exactly, so {noise} has no "
            "posterior",
            kind="exact-fit",
            parameter=noise,
            remedy="If the outcome is the same within each group, fit one row for each group",
        )


def stuck_groupings(sweeper: Sweeper) -> list[int]:
    """Those in which some level's gradient is larger than the posterior's own draws have.

    A level that is far out refuses its proposals. If it is so in all chains, R-hat is blind.
    """
    if sweeper.rows.family.is_gaussian:  # whose levels refuse nothing
        return []
    return [
        g
        for g, (rises, _) in enumerate(_levels(sweeper))
        if not (rises.mean(1) < _FAR_RISE + 2 * sweeper.rows.groupings[g].size).all()
    ]


def _heights(sweeper: Sweeper) -> Tensor:
    """Each chain's log density, with each level integrated out as if it were Gaussian."""
    values, parts = sweeper.values, [(rises + rest).sum(0) for rises, rest in _levels(sweeper)]
    parts += [sweeper.space.split(sweeper.scales)[0], sweeper.prior(values.coefficients)[0]]
    return sweeper.rows.value(values) + torch.stack(parts).sum(0)


def _levels(sweeper: Sweeper) -> Iterator[tuple[Tensor, Tensor]]:
    """For each grouping, two of `[levels, chains]`.

    They are what Newton's step would gain, and the log prior plus the log of the width.
    """
    rows, values, scale = sweeper.rows, sweeper.values, sweeper.family_precision()
    curvatures = Crossing(rows, rows.information(values), 0, []).own
    given = curvatures, sweeper.precisions(), values.effects, rows.gradient(values).effects
    for curvature, precision, effects, slopes in zip(*given, strict=True):
        own = Own(curvature.flatten(1)), Own(effects), Own(slopes)
        inputs = *own, Common(precision), Common(scale[None])
        found = per_level.apply(_level, inputs, [Each(1)] * 2, rows.num_chains, effects.shape[1])
        yield found[0][:, 0], found[1][:, 0]


def _level(
    curvature: Matrix, effects: Matrix, slopes: Matrix, precision: Matrix, scale: Matrix
) -> tuple[Value, Value]:
    prior = precision.with_rows(len(effects))
    root = (curvature.with_rows(len(effects)) * scale.entry(0) + prior).root()
    pull, shrinkage = prior @ effects, prior.root().log_determinant() - root.log_determinant()
    score = root.solve(slopes - pull)
    return score.dot(score) * 0.5, shrinkage - effects.dot(pull) * 0.5


def _starts_within_levels(sweeper: Sweeper) -> Iterator[Place]:
    """Newton's step with one grouping's effects left free, where it leads far from here."""
    rows, values, size = sweeper.rows, sweeper.values, sweeper.prior.size
    crossing, gradient = Crossing(rows, rows.information(values), size, []), rows.gradient(values)
    scale = sweeper.family_precision()
    prior = sweeper.prior.precision / scale.mean()
    for g, precision in enumerate(sweeper.typical_precisions()):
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
            position = sweeper.space.with_sd(
                sweeper.scales.position, g, 2 * moved.square().mean(0).sqrt()
            )
            yield values.coefficients + step, position, values.with_effects(g, moved).effects

"""Newton's method for a posterior's mode, and Laplace's Gaussian there as a start for the cloud."""

import math
from collections.abc import Iterator, Sequence
from itertools import repeat

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsmc.core.abilities import abilities_of
from torchsmc.core.model import Model
from torchsmc.data.batch import Batch, count_bytes, count_rows, leaves, split
from torchsmc.density.derivatives import gradient_and_hessian
from torchsmc.density.differences import mended
from torchsmc.density.expansion import make_expander
from torchsmc.density.plateaus import BentGaussian, plateaus_of
from torchsmc.density.quadratic import Quadratic
from torchsmc.density.rows import Rows
from torchsmc.density.target import Factor, Geometry, Target
from torchsmc.numerics.newton import NewtonStep, climb_dense, newton_step
from torchsmc.runtime import rng
from torchsmc.runtime.memory import tile_cells
from torchsmc.smc.engine import Engine, untempered

# From hundreds of sds away Newton's method takes about ten, and on separated rows twenty.
_MAX_TRIALS = 60
# The squared length, in sds, of a step that is the last. The one after would be far shorter.
_LAST_STEP = 0.1
# A log scale with a larger sd than this makes the posterior a funnel. A judgement.
_VAGUE_SD = 0.5
# With fewer, a shape may be vague for want of rows. A judgement.
_MANY_ROWS = 1000
# Rows are expanded in pieces of about so many float32s, which stay in the cache, but of enough
# rows to make a Hessian's product the main cost. Not sensitive.
_PIECE_CELLS, _MIN_PIECE_ROWS = 2**21, 2**16


def pieces(rows: Rows, num_points: int) -> Iterator[tuple[Batch, Tensor | None]]:
    """One sweep, in pieces of a good size to expand, each with its weights."""
    for batch, weights in rows.weighted_sweep(num_points):
        if not count_rows(batch):
            continue
        most = 4 * tile_cells(leaves(batch)[0].device, _PIECE_CELLS)
        parts = max(1, min(count_bytes(batch) // most, count_rows(batch) // _MIN_PIECE_ROWS))
        size = -(-count_rows(batch) // parts)
        shares = repeat(None) if weights is None else weights.split(size)
        yield from zip(split(batch, size), shares, strict=False)


def concave_block(model: Model) -> int | None:
    abilities = abilities_of(model)
    fold = None if abilities.has_users_log_prior else abilities.fold
    return None if fold is None else fold.concave_block()


def find_mode(
    engine: Engine, likelihood: Sequence[Factor], point: Tensor, num_rows: int | None = None
) -> Geometry | None:
    """Newton's method with a line search, from `point`. None if it finds no maximum.

    Given the likelihood's `num_rows`, also None unless the mode is known to be the only one. A
    hierarchy's scales stay as they are at `point`, since its joint mode may lie deep in a funnel.
    """
    if hierarchy := engine.state.hierarchy:
        likelihood = [*likelihood, hierarchy.pin(point)]
    target = Target(engine.context, untempered([engine.prior, *likelihood]), engine.state.reference)
    # Normal priors alone are their own expansion, and with a quadratic need just one step.
    is_gaussian = concave_block(engine.space.model) == len(point)
    is_gaussian &= all(block.transform is None for block in engine.space.blocks.values())
    is_quadratic = is_gaussian and not any(isinstance(f, Rows) and f.num_rows for f in likelihood)
    prior: Quadratic | None = None
    rows: Quadratic | None = None

    def step_at(centre: Tensor) -> NewtonStep:
        nonlocal prior, rows
        prior = prior if prior and is_gaussian else expand(engine, [engine.prior], centre)
        rows = expand(engine, likelihood, centre)
        found = _step_from(rows.plus(prior))
        # In many dimensions, a step that is short in every parameter may be longer as a whole.
        longest = (found.step.square() / found.factor.square().sum(1)).max()
        promise = longest.maximum(found.promise / max(1, len(centre) / 10))
        return found._replace(promise=promise * (not is_quadratic))

    last = climb_dense(
        point, step_at, target.log_prob, tolerance=_LAST_STEP, max_trials=_MAX_TRIALS
    )
    assert prior is not None and rows is not None
    if not (last.is_concave and last.promise <= _LAST_STEP):
        return None
    is_known = num_rows is None or _is_only_mode(engine, prior, rows, num_rows)
    factor = hierarchy.unpinned(last.factor) if hierarchy else last.factor
    return Geometry(last.point + last.step, factor) if is_known else None


def fit_coefficients(engine: Engine, likelihood: Sequence[Factor]) -> Tensor:
    """A start in the basin where a regression's coefficients explain the rows.

    Its scale or shape is held at 1. If that were free, it would call a large misfit noise.
    """
    factors, point = [engine.prior, *likelihood], torch.zeros_like(engine.state.cloud.positions[0])
    target = Target(engine.context, untempered(factors), engine.state.reference)
    size = concave_block(engine.space.model) or len(point)
    if engine.start is not None:
        points = torch.stack([point, pad(engine.start[:size], (0, len(point) - size))])
        point = points[target.log_prob(points).argmax()]
    if size == len(point):
        return point

    def step_at(centre: Tensor) -> NewtonStep:
        total = expand(engine, factors, centre)
        found = newton_step(centre, total.gradient[:size], total.hessian[:size, :size])
        return found._replace(step=pad(found.step[:size], (0, len(centre) - size)))

    last = climb_dense(
        point, step_at, target.log_prob, tolerance=_LAST_STEP, max_trials=_MAX_TRIALS
    )
    return last.point


def shift_to_mean(engine: Engine, likelihood: Sequence[Factor], mode: Geometry) -> Geometry:
    """One more Newton step, with each row's derivatives averaged over Laplace's Gaussian."""
    found = _step_from(expand(engine, [engine.prior, *likelihood], *mode))
    return Geometry(mode.mean + found.step, found.factor) if found.is_concave else mode


def draw(engine: Engine, geometry: Geometry, count: int) -> Tensor:
    noise = rng.normal((count, len(geometry.mean)), engine.generator)
    return torch.addmm(geometry.mean, noise, geometry.factor.T)


def restart(engine: Engine, geometry: Geometry) -> Factor:
    """Replace the cloud by draws from the Gaussian, and return its log density."""
    count = len(engine.state.cloud)
    if (sides := plateaus_of(engine.space)) is None:
        engine.restart(draw(engine, geometry, count), engine.log_num_labellings)
        return Quadratic.normal(*geometry)
    bent = BentGaussian.around(*geometry, sides)
    engine.restart(bent.from_offsets(draw(engine, Geometry(0 * bent.mean, bent.factor), count)))
    return bent


def _step_from(total: Quadratic) -> NewtonStep:
    # A value that has overflowed spoils the gradient too, and so ends a climb.
    return newton_step(total.centre, total.gradient + 0 * total.value, total.hessian)


def expand(
    engine: Engine, factors: Sequence[Factor], centre: Tensor, spread: Tensor | None = None
) -> Quadratic:
    """The factors' sum about `centre`, with rows' derivatives averaged over any `spread`."""
    flat = centre.new_zeros(1 + len(centre) * (1 + len(centre)))
    if rows := [factor for factor in factors if isinstance(factor, Rows) and factor.num_rows]:
        found, cloud = make_expander(engine.space, centre, spread), engine.state.cloud
        expander, num_points, _ = mended(
            found, engine.space, centre, lambda: Geometry.of_cloud(cloud).factor
        )
        for part in rows:
            for batch, weights in pieces(part, num_points):
                flat += Quadratic.flatten(*expander(batch).total(None, weights))
        flat = engine.context.ranks.sum(flat)
    total = Quadratic.from_flat(centre, flat)
    for factor in factors:
        if isinstance(factor, Quadratic):
            total = total.plus(factor)
        elif not isinstance(factor, Rows):
            derivatives = gradient_and_hessian(factor.log_prob, centre)
            total = total.plus(Quadratic(centre, centre.new_zeros(()), *derivatives))
    return total


def _is_only_mode(engine: Engine, prior: Quadratic, rows: Quadratic, num_rows: int) -> bool:
    """Whether a regression with a scale or a shape has no other mode that matters.

    Its other mode would leave the coefficients where the prior wants them, and call the misfit
    noise. That at least doubles the variance, which costs 0.35 nats a row. So it cannot win if
    the prior charges far less than that for the coefficients that the rows want, or little more
    than it does for its own draws. Rows count by what they tell of the scale, in Gaussian rows:
    a censored time or a count of zero tells little.
    """
    size = concave_block(engine.space.model)
    if size is None or size == len(prior.centre):
        return size is not None
    covariance = torch.linalg.inv_ex(-prior.hessian - rows.hessian).inverse
    variance = float(covariance.diagonal()[size:].max())
    num_rows -= int(engine.state.forgotten)
    # On a plateau a shape is vague because it no longer matters, which makes no funnel.
    sides = plateaus_of(engine.space)
    is_level = sides is not None and bool(sides[size:].all()) and num_rows >= _MANY_ROWS
    widest = math.inf if is_level else _VAGUE_SD**2
    if num_rows < 2 * size + 20 or not 0 < variance < widest:  # the posterior is a funnel
        return False
    block, precision = slice(size), -prior.hessian[:size, :size]
    step = torch.linalg.solve_ex(
        1e-6 * precision - rows.hessian[block, block], rows.gradient[block]
    )
    pull = prior.gradient[block] - precision @ step.result
    charge = pull @ torch.linalg.solve_ex(precision, pull).result / 2
    return bool(charge < min(num_rows, max(1 / (2 * variance), 8 * size)) / 8)

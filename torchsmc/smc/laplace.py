"""Newton's method for a posterior's mode, and Laplace's Gaussian there as a start for the cloud."""

from collections.abc import Iterator, Sequence
from itertools import repeat

import torch
from torch import Tensor

from torchsmc.core.model import Model
from torchsmc.core.protocols import ClosedFormFold, offers
from torchsmc.data.batch import Batch, count_bytes, count_rows, split
from torchsmc.density.derivatives import gradient_and_hessian
from torchsmc.density.expansion import make_expander
from torchsmc.density.quadratic import Quadratic
from torchsmc.density.rows import Rows
from torchsmc.density.target import Factor, Geometry, Target
from torchsmc.runtime import rng
from torchsmc.smc.engine import Engine, untempered

# From hundreds of sds away Newton's method takes about ten, and on separated rows twenty.
_MAX_NEWTON_STEPS = 60
# The squared length, in sds, of a step that is the last. The one after would be far shorter.
_LAST_STEP = 0.1
# A log scale with a larger sd than this makes the posterior a funnel. A judgement.
_VAGUE_SD = 0.5
# Rows are expanded in pieces of about this size, which stay in the cache, but of enough rows to
# make a Hessian's product the main cost. Not sensitive.
_PIECE_BYTES, _MIN_PIECE_ROWS = 2**23, 2**16


def pieces(rows: Rows, num_points: int) -> Iterator[Batch]:
    """One sweep, in pieces of a good size to expand."""
    assert rows.weights is None
    for batch in filter(count_rows, rows.sweep(num_points)):
        parts = max(
            1, min(count_bytes(batch) // _PIECE_BYTES, count_rows(batch) // _MIN_PIECE_ROWS)
        )
        yield from split(batch, -(-count_rows(batch) // parts))


def concave_block(model: Model) -> int | None:
    return model.concave_block() if offers(model, ClosedFormFold, "log_prob", "log_prior") else None


def find_mode(
    engine: Engine, likelihood: Sequence[Factor], point: Tensor, num_rows: int | None = None
) -> Geometry | None:
    """Newton's method with a line search, from `point`. None if it finds no maximum.

    Given the likelihood's `num_rows`, also None unless the mode is known to be the only one.
    """
    target = Target(engine.context, untempered([engine.prior, *likelihood]), engine.state.reference)
    # Normal priors alone are their own expansion, and with a quadratic need just one step.
    is_gaussian = concave_block(engine.space.model) == len(point)
    is_gaussian &= all(block.transform is None for block in engine.space.blocks.values())
    is_quadratic = is_gaussian and not any(isinstance(f, Rows) and f.num_rows for f in likelihood)
    prior = None
    for _ in range(_MAX_NEWTON_STEPS):
        prior = prior if prior and is_gaussian else _expand(engine, [engine.prior], point)
        rows = _expand(engine, likelihood, point)
        total = rows.plus(prior)
        if (found := _covariance_factor(total.hessian)) is None or not total.is_finite():
            return None
        factor, is_concave = found
        standard = total.gradient @ factor
        step = factor @ standard
        if not (is_quadratic or _is_last(standard, step, factor)):
            if (better := _along(target, point, step)) is not None:
                point = better
                continue
            step = step * 0  # a kink, as of a Laplace prior, or the limit of rounding
        is_known = num_rows is None or _is_only_mode(engine, prior, rows, num_rows)
        return Geometry(point + step, factor) if is_concave and is_known else None
    return None


def fit_coefficients(engine: Engine, likelihood: Sequence[Factor]) -> Tensor:
    """A start in the basin where a regression's coefficients explain the rows.

    Its scale or shape is held at 1. If that were free, it would call a large misfit noise.
    """
    factors, point = [engine.prior, *likelihood], torch.zeros_like(engine.state.cloud.positions[0])
    target = Target(engine.context, untempered(factors), engine.state.reference)
    size = concave_block(engine.space.model) or len(point)
    for _ in range(_MAX_NEWTON_STEPS if size < len(point) else 0):
        total, step = _expand(engine, factors, point), torch.zeros_like(point)
        if (found := _covariance_factor(total.hessian[:size, :size])) is None:
            break
        step[:size] = found[0] @ (total.gradient[:size] @ found[0])
        if total.gradient @ step < _LAST_STEP or (better := _along(target, point, step)) is None:
            break
        point = better
    return point


def _along(target: Target, point: Tensor, step: Tensor) -> Tensor | None:
    """The highest of some multiples of a step, or None if none climbs."""
    # Under counts of a billion, the first step is a billion times too long.
    for powers in torch.arange(6, -56, -1, dtype=point.dtype, device=point.device).chunk(2):
        candidates = torch.cat([point[None], point + 2 ** powers[:, None] * step])
        if best := int(target.log_prob(candidates).argmax()):
            return candidates[best]
    return None


def shift_to_mean(engine: Engine, likelihood: Sequence[Factor], mode: Geometry) -> Geometry:
    """One more Newton step, with each row's derivatives averaged over Laplace's Gaussian."""
    total = _expand(engine, [engine.prior, *likelihood], *mode)
    if (
        not total.is_finite()
        or (found := _covariance_factor(total.hessian)) is None
        or not found[1]
    ):
        return mode
    factor = found[0]
    return Geometry(mode.mean + factor @ (total.gradient @ factor), factor)


def draw(engine: Engine, geometry: Geometry, count: int) -> Tensor:
    noise = rng.normal((count, len(geometry.mean)), engine.generator)
    return torch.addmm(geometry.mean, noise, geometry.factor.T)


def restart(engine: Engine, geometry: Geometry) -> Quadratic:
    """Replace the cloud by draws from the Gaussian, and return its log density."""
    engine.restart(draw(engine, geometry, len(engine.state.cloud)), engine.log_num_labellings)
    return Quadratic.normal(*geometry)


def _is_last(standard: Tensor, step: Tensor, factor: Tensor) -> bool:
    """In many dimensions, a step that is short in every parameter may be longer as a whole."""
    longest = (step.square() / factor.square().sum(1)).max()
    return bool(longest < _LAST_STEP and standard @ standard < _LAST_STEP * max(1, len(step) / 10))


def _expand(
    engine: Engine, factors: Sequence[Factor], centre: Tensor, spread: Tensor | None = None
) -> Quadratic:
    flat = centre.new_zeros(1 + len(centre) * (1 + len(centre)))
    if rows := [factor for factor in factors if isinstance(factor, Rows) and factor.num_rows]:
        expand, num_points, _ = make_expander(engine.space, centre, spread)
        for part in rows:
            batches = pieces(part, num_points) if part.weights is None else part.sweep(num_points)
            for batch, weights in zip(batches, part.weights or repeat(None), strict=False):
                if count_rows(batch):
                    flat += Quadratic.flatten(*expand(batch).total(None, weights))
        flat = engine.context.ranks.sum(flat)
    total = Quadratic.from_flat(centre, flat)
    for factor in factors:
        if isinstance(factor, Quadratic):
            total = total.plus(factor)
        elif not isinstance(factor, Rows):
            derivatives = gradient_and_hessian(factor.log_prob, centre)
            total = total.plus(Quadratic(centre, centre.new_zeros(()), *derivatives))
    return total


def _covariance_factor(hessian: Tensor) -> tuple[Tensor, bool] | None:
    """A factor of -hessian⁻¹, lower if that is positive definite, and whether it is.

    Where it is not, curvatures count by their size, so that a Newton step still climbs.
    """
    scale = hessian.diagonal().abs().sqrt()
    precision = -hessian / scale / scale[:, None]
    if not precision.isfinite().all():
        return None
    # Reversing the axes gives precision = U U' with U upper, whose inverse transpose is lower.
    reversed_factor, failed = torch.linalg.cholesky_ex(precision.flip(0, 1))
    if failed:
        curvatures, axes = torch.linalg.eigh(precision)
        return axes / curvatures.abs().clamp_min(1e-14).sqrt() / scale[:, None], False
    lower = reversed_factor.flip(0, 1).T * scale
    return torch.linalg.solve_triangular(lower, torch.ones_like(scale).diag(), upper=False), True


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
    if num_rows < 2 * size + 20 or not 0 < variance < _VAGUE_SD**2:  # the posterior is a funnel
        return False
    block, precision = slice(size), -prior.hessian[:size, :size]
    step = torch.linalg.solve_ex(
        1e-6 * precision - rows.hessian[block, block], rows.gradient[block]
    )
    pull = prior.gradient[block] - precision @ step.result
    charge = pull @ torch.linalg.solve_ex(precision, pull).result / 2
    return bool(charge < min(num_rows, max(1 / (2 * variance), 8 * size)) / 8)

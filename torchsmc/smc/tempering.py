"""Carrying a cloud from one target to another without letting it collapse."""

import math
from collections.abc import Generator, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchsmc.core.abilities import abilities_of
from torchsmc.data.batch import leaves
from torchsmc.density.cloud import effective_sample_size
from torchsmc.density.quadratic import Quadratic, Transport
from torchsmc.density.rows import Rows
from torchsmc.density.target import Factor, Prior, Target, impossible_if_undefined
from torchsmc.errors import InferenceError, brief
from torchsmc.rejuvenators.base import Rejuvenator
from torchsmc.rejuvenators.hamiltonian import has_gradient
from torchsmc.rejuvenators.metropolis import MetropolisHastings
from torchsmc.rejuvenators.partial_row import PartialRowGibbs
from torchsmc.rejuvenators.proposals import EllipsoidMixture
from torchsmc.rejuvenators.schedule import BRIEF, FINAL, ROUGH, USUAL, Effort
from torchsmc.runtime import heartbeat
from torchsmc.runtime.linalg import scores_help
from torchsmc.smc.engine import Attempt, Engine, Powers, Stage, Stages, untempered
from torchsmc.smc.evidence import refine_evidence

# From the prior, stages grow with the log of the distance, so this many mean no end at all.
_MAX_STAGES = 20_000
# Shares of the weight that rows leave possible. Under the first, the rows are taken in halves.
# Under the second, ten of 1,000 particles are left, and the prior may well do better.
_MIN_SURVIVORS, _FEW_SURVIVORS = 0.25, 0.01
# Up to this many dimensions fresh draws mostly work, and the whole cloud is cheap to carry.
# Beyond, it shrinks in proportion, but keeps enough points for a metric. Both are judgements.
_FEW_DIMENSIONS, _MIN_CARRIED = 12, 64
# A path whose first stage ends past this power is too short for a small cloud to save anything.
_LONG_PATH = 0.4


@dataclass(frozen=True)
class Path:
    """The targets common × old^(1 - λ) × new^λ, for λ from 0 to 1."""

    common: Sequence[Factor]
    old: Sequence[Factor]
    new: Sequence[Factor]

    @property
    def likelihood(self) -> list[Factor]:
        """The factors at the end, less the prior."""
        return [factor for factor in (*self.common, *self.new) if not isinstance(factor, Prior)]

    def at(self, power: float) -> Powers:
        return [
            *untempered(self.common),
            *((1 - power, factor) for factor in self.old),
            *((power, factor) for factor in self.new),
        ]


def absorb(engine: Engine, past: Sequence[Factor], rows: Rows) -> Generator[Stage, None, Rows]:
    """Multiply the posterior by the exact likelihood of `rows`. Returns their last piece."""
    increment, cloud = engine.increment([rows]), engine.state.cloud
    survivors = float(cloud.weights[increment.isfinite()].sum())
    # No power of zero is gentler than zero, and a Gibbs move cannot take a part of a row.
    too_hard = survivors == 0 or (
        _collapses(engine, increment)
        and (survivors < _MIN_SURVIVORS or engine.rejuvenator.needs == "rows")
    )
    if survivors < _FEW_SURVIVORS and _prior_does_better(engine, rows):
        yield from start_again(engine, [*past, rows])
    elif too_hard and (halves := rows.halves())[0].num_rows:
        yield from absorb(engine, past, halves[0])
        return (yield from absorb(engine, [*past, halves[0]], halves[1]))
    elif survivors == 0:
        values = [leaf[0].flatten()[:8].tolist() for leaf in leaves(rows.as_given())]
        raise InferenceError(
            f"the likelihood is NaN or zero for every particle at the row that holds "
            f"{brief(values)}",
            kind="no-likelihood",
            remedy="Check log_prob, and that the priors cover this row",
        )
    else:
        yield from temper(engine, Path([engine.prior, *past], [], [rows]), increment)
    return rows


def temper(
    engine: Engine, path: Path, increment: Tensor | None = None, hint: Quadratic | None = None
) -> Stages:
    """Follow a path to its end. `hint` is roughly the log of new / old.

    A long way, such as a gross outlier's, takes steps in proportion to its length in posterior
    sds. From the prior they grow only with its logarithm, so such a path is given up.
    """
    limit = 15 + int(6 * math.sqrt(engine.space.dimension))
    if not _can_start_again(engine):
        yield from _follow_to_end(engine, path, increment, hint)
    elif not (yield from _follow(engine, path, limit, increment, hint)):
        yield from start_again(engine, path.likelihood)


def start_again(engine: Engine, likelihood: Sequence[Factor]) -> Stages:
    yield from start_from_prior(engine)
    yield from _follow_to_end(engine, Path([engine.prior], [], likelihood))


def start_by_doubling(engine: Engine, rows: Rows, first: int) -> Stages:
    """As `start_again`, for rows in memory. Most moves then read only a few of them."""
    pieces: list[Rows] = []
    while rows.num_rows > first and (halves := rows.halves())[0].num_rows:
        rows, pieces = halves[0], [halves[1], *pieces]
    yield from start_from_prior(engine)
    for k, piece in enumerate(pieces := [rows, *pieces]):
        yield from absorb(engine, pieces[:k], piece)


def _can_start_again(engine: Engine) -> bool:
    """A first step has just come from the prior, and a one-pass move has no old rows."""
    return engine.state.num_rows > 0 and engine.rejuvenator.needs != "cloud"


def temper_from(engine: Engine, cover: EllipsoidMixture, posterior: Target) -> Stages:
    """Replace the cloud by draws from a density that covers the posterior, and carry them there."""
    draws, _ = cover.sample(len(engine.state.cloud), engine.generator)
    engine.restart(draws, engine.log_num_labellings)
    engine.cover = cover
    yield from _follow_to_end(engine, Path([], [cover], [posterior]))


def _prior_does_better(engine: Engine, rows: Rows) -> bool:
    """Whether rows that are impossible where the cloud has gone are possible elsewhere."""
    if not engine.ess_threshold or not _can_start_again(engine):
        return False
    draws = engine.draw_prior(len(engine.state.cloud))
    return bool(rows.log_prob(draws).isfinite().double().mean() > 2 * _FEW_SURVIVORS)


def start_from_prior(engine: Engine) -> Stages:
    engine.restart(engine.draw_prior(len(engine.state.cloud)))
    if not abilities_of(engine.space.model).samples_own_prior:
        # The draws came from the declared priors, and are not yet draws from the model's own.
        path = Path([], [Prior(engine.space, declared=True)], [engine.prior])
        yield from _follow_to_end(engine, path)


def _follow_to_end(
    engine: Engine, path: Path, increment: Tensor | None = None, hint: Quadratic | None = None
) -> Stages:
    if not (yield from _follow(engine, path, _MAX_STAGES, increment, hint)):
        raise InferenceError(
            f"tempering did not end in {_MAX_STAGES:,} steps: the rows lie extremely far from what "
            "the priors allow",
            kind="endless-tempering",
            remedy="Rescale the data or widen the priors",
        )


def _follow(
    engine: Engine,
    path: Path,
    limit: int,
    increment: Tensor | None = None,
    hint: Quadratic | None = None,
) -> Attempt:
    """Returns whether the path ended within `limit` stages."""
    power, stride = 0.0, 1.0
    carried = num_particles = len(engine.state.cloud)
    for index in range(limit):
        if hint is not None:
            stride, step, known = _transport(engine, path, hint, power, min(2 * stride, 1 - power))
        else:
            increment = engine.increment(path.new, path.old) if increment is None else increment
            stride = largest_stride(engine, increment, 1 - power)
            step, known, increment = stride * increment, None, None
        power = 1.0 if stride >= 1 - power else power + stride
        heartbeat.gauge(power=power)
        if index == 0 and power < _LONG_PATH and hint is None:
            carried = _num_to_carry(engine, path)
        if carried < num_particles:
            yield Stage(step, path.at(power), True, engine.mover(ROUGH), known, carried)
        else:
            yield Stage(step, path.at(power), power < 1, _mover(engine, path, power), known)
        if power == 1:
            break
    if carried < num_particles:
        engine.state.evidence_variance = math.inf  # a cloud that lags gives a biased one
        yield Stage(None, path.at(power), True, engine.mover(BRIEF), num_particles=num_particles)
    return power == 1


def _num_to_carry(engine: Engine, path: Path) -> int:
    """How many particles go through the stages of a path, before they multiply again at its end.

    In many dimensions, both the stages and the steps in each are many. A small cloud finds the
    way as well, and the bridge at the end of the fit gives the evidence.
    """
    cloud = engine.state.cloud
    count, dimension = cloud.positions.shape
    wanted = max(count * _FEW_DIMENSIONS // dimension, count // 16, _MIN_CARRIED)
    if wanted >= count or engine.mover(ROUGH) is None:
        return count
    scores = engine.target(path.at(0.5)).log_prob_and_gradient(cloud.spread_out(4))[1]
    return wanted if has_gradient(scores) else count


def equalise(engine: Engine, likelihood: Sequence[Factor], effort: Effort = FINAL) -> Stages:
    """End on equal weights, and sharpen the evidence."""
    powers = untempered([engine.prior, *likelihood])
    if engine.ess_threshold > 0:
        # One stage from Laplace's Gaussian is sharper than a bridge to another would be. Several
        # are not: the cloud lags in a long tail, and the evidence is low by more than its variance.
        is_direct = engine.geometry is not None and engine.last_move is None
        yield from _last_move(engine, powers, effort)
        if not is_direct or engine.state.evidence_variance > 0.05**2:
            refine_evidence(engine, engine.target(powers))
        else:
            engine.state.record.withdraw("unsure-evidence")


def _last_move(engine: Engine, target: Powers, effort: Effort) -> Stages:
    """The move that gives the user equal weights, and draws that have mixed."""
    cloud, final = engine.state.cloud, engine.mover(USUAL if engine.has_failed else effort)
    is_uneven = cloud.ess < 0.97 * len(cloud) * min(cloud.inflation, 1.1)
    # Draws from a known Gaussian that needed no move are already independent.
    if is_uneven or (final and (engine.geometry is None or engine.last_move)):
        yield Stage(None, target, must_move=True, rejuvenator=final)


def _mover(engine: Engine, path: Path, power: float) -> Rejuvenator:
    needs = engine.rejuvenator.needs
    is_partial_row = needs == "rows" and power < 1 and not path.old and len(path.new) == 1
    if is_partial_row and abilities_of(engine.space.model).partial_rows:
        return PartialRowGibbs()
    if (needs == "rows" and power < 1) or (needs != "log_density" and path.old):
        return MetropolisHastings()
    # The fit will warn anyway, so it had better do that soon.
    return (engine.has_failed and engine.mover(ROUGH)) or engine.rejuvenator


def _aim(engine: Engine) -> float:
    """The ESS that a tempered step leaves. Under half of it counts as a collapse."""
    return min(engine.ess_threshold, 0.5) * len(engine.state.cloud)


def _collapses(engine: Engine, increment: Tensor) -> bool:
    return effective_sample_size(engine.state.cloud.log_weights + increment) < _aim(engine) / 2


def largest_stride(engine: Engine, increment: Tensor, remaining: float) -> float:
    if not _collapses(engine, remaining * increment):
        return remaining
    alive = increment.isfinite()
    log_weights, increment = engine.state.cloud.log_weights[alive], increment[alive]
    if not len(increment):
        return remaining  # reweighting reports it
    increment = increment - increment.max()
    aim = min(
        _aim(engine) * float(log_weights.exp().sum()), 0.9 * effective_sample_size(log_weights)
    )
    # The search is on a log scale, since a vague prior can call for a power of 1e-20.
    high = math.log(remaining)
    low = min(high, -math.log(100 * max(-float(increment.min()), 1e-300)))
    low = max(low, -700.0)
    while high - low > 0.03:
        grid = torch.linspace(low, high, 17, dtype=torch.float64, device=increment.device)
        sizes = 1 / (log_weights + grid.exp()[:, None] * increment).softmax(1).square().sum(1)
        last = max(int((sizes >= aim).cumprod(0).sum()) - 1, 0)
        if last == len(grid) - 1:
            return min(math.exp(high), remaining)
        low, high = grid[last : last + 2].tolist()
    return math.exp(low)


def _transport(
    engine: Engine, path: Path, hint: Quadratic, power: float, stride: float
) -> tuple[float, Tensor, Tensor | None]:
    """Shift and shrink the cloud as far as its weights can bear: that stride, the log
    incremental weights, and the new log density if it is known.
    """
    state, cloud = engine.state, engine.state.cloud
    before, scores, start = cloud.log_density, None, engine.target(path.at(power))
    if scores_help(*cloud.positions.shape):
        before, scores = start.log_prob_and_gradient(cloud.positions)
    elif before is None:
        before = start.log_prob(cloud.positions)
    transport = Transport(cloud, hint, scores)
    plain: Tensor | None = None
    while True:
        positions, log_det = transport.apply(cloud.positions, stride)
        end = 1.0 if stride >= 1 - power else power + stride
        after = engine.target(path.at(end)).log_prob(positions)
        increment = impossible_if_undefined(after - before + log_det)
        if not _collapses(engine, increment):
            break
        finite = increment[increment.isfinite()]
        spread = float(finite.std()) if len(finite) > 1 else math.inf
        stride *= min(max(0.8 / max(spread, 1e-9), 0.01), 0.6)
        # A cloud that is far from Gaussian, such as one on a spike, does better left in place.
        plain = engine.increment(path.new, path.old) if plain is None else plain
        if (plain_stride := largest_stride(engine, plain, 1 - power)) >= stride:
            return plain_stride, plain_stride * plain, None
    state.cloud = replace(cloud, positions=positions, log_density=None)
    # The map is fitted to the particles that it moves, which biases the evidence by about this.
    state.evidence_variance += (engine.space.dimension**2 / len(cloud)) ** 2
    return stride, increment, after

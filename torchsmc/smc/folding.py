"""The default strategy: rows are folded into a quadratic wherever it can stand for them."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsmc.data.batch import Batch, count_bytes, map_batch, merge
from torchsmc.data.stream import Stream
from torchsmc.density.cloud import Cloud
from torchsmc.density.quadratic import Quadratic, Transport
from torchsmc.density.rows import Rows
from torchsmc.runtime.linalg import robust_cholesky, whiten
from torchsmc.smc.correction import correct, equalise
from torchsmc.smc.engine import Engine, Stages
from torchsmc.smc.fold import (
    CUTOFFS,
    MAX_KEPT_BYTES,
    NUM_DIRECTIONS,
    NUM_TYPICAL,
    Fold,
    choose_probes,
    fold,
)
from torchsmc.smc.state import State, Surrogate
from torchsmc.smc.strategy import Strategy
from torchsmc.smc.tempering import Path, absorb, temper

#: Rows absorbed exactly before any fold. Fewer leave too wide a cloud; more slow the tempering.
HEAD_ROWS = 1024
# Rows that are folded anew at each step, which costs at most an eighth of a pass.
_EARLY_ROWS = 2**16
# Each costs a sweep of the block. One that is still moving after these stays exact.
_MAX_RECENTRINGS = 5
# The root mean square error of a fold at the probes, in nats. The exact pass keeps exp(-error²)
# of the ESS: 96% at the first. The second is the most that later rows can shrink to that.
_TOLERANCE, _MAX_ERROR = 0.2, 1.5


class Folding(Strategy):
    """Blocks that double in size, and one exact pass at the end."""

    name, folds, replays = "surrogate", True, False

    def empty_surrogate(self) -> Surrogate:
        return Surrogate(kept=(), early_rows=())

    def step_rows(self, state: State) -> int:
        return state.num_rows or self.start_rows or HEAD_ROWS

    def absorb(self, engine: Engine, block: Rows, stream: Stream, total_rows: int | None) -> Stages:
        state, surrogate = engine.state, engine.state.surrogate
        held = engine.context.ranks.count(sum(map(count_bytes, surrogate.kept or ())))
        if surrogate.kept is not None and held <= MAX_KEPT_BYTES:
            yield from _absorb_by_folding(engine, block, total_rows)
            return
        stream.require_replay("a model whose rows cannot be folded")
        if surrogate.quadratic is not None:
            yield from correct(engine, engine.absorbed_rows(stream))
            state.cloud, state.log_evidence = state.result
        state.surrogate = Surrogate(drifted=surrogate.drifted)
        yield from absorb(engine, [engine.absorbed_rows(stream)], block)

    def is_finished(self, state: State) -> bool:
        return state.surrogate.finished and state.exact

    def finish(self, engine: Engine, stream: Stream) -> Stages:
        surrogate, rows = engine.state.surrogate, engine.absorbed_rows(stream)
        surrogate.early_rows = None
        if not surrogate.finished:
            yield from equalise(engine, [rows] if surrogate.kept is None else engine.surrogate)
        if not engine.state.exact and stream.replayable:
            yield from correct(engine, rows)
        surrogate.finished = True


def _absorb_by_folding(engine: Engine, block: Rows, total_rows: int | None) -> Stages:
    """Absorb a block, folding what can be folded of it and of the rows held so far."""
    state, surrogate, before = engine.state, engine.state.surrogate, engine.state.cloud
    # Early folds are made about poor centres, so until they are many, the rows are folded anew.
    settled = surrogate.quadratic if surrogate.early_rows is None else None
    plan = _plan(engine, block, total_rows, settled) if state.num_rows >= HEAD_ROWS else None
    if plan is None:
        yield from absorb(engine, engine.surrogate, block)
        surrogate.kept = _with_copy(surrogate.kept, block)
        surrogate.num_kept += block.num_rows
    else:
        folded = plan.folded
        kept = Rows(engine.context, folded.kept, folded.num_kept, (0, block.span[1]))
        old, surrogate.quadratic = engine.surrogate, folded.quadratic.plus(settled)
        path = Path([engine.prior], old, [kept, surrogate.quadratic])
        yield from temper(engine, path, hint=plan.hint)
        surrogate.kept, surrogate.num_kept = folded.kept, folded.num_kept
        surrogate.drifted &= settled is not None
    if settled is not None or (plan is None and surrogate.quadratic is not None):
        surrogate.drifted |= _distance(before, state.cloud.mean, before.mean) > 3 * _reach(before)
    if surrogate.early_rows is not None:
        limit = _EARLY_ROWS if total_rows is None else min(total_rows // 8, _EARLY_ROWS)
        surrogate.early_rows = _with_copy(surrogate.early_rows, block)
        held = engine.context.ranks.count(sum(map(count_bytes, surrogate.early_rows)))
        if block.span[1] > limit or held > MAX_KEPT_BYTES // 4:
            surrogate.early_rows = None


def _with_copy(held: tuple[Batch, ...] | None, block: Rows) -> tuple[Batch, ...]:
    """A copy, so that the user's later writes do not reach it."""
    assert held is not None
    return tuple(merge([*held, *(map_batch(torch.clone, batch) for batch in block.held)]))


@dataclass(frozen=True)
class _Plan:
    """A fold of the held rows and a new block, and a rough quadratic for the whole block."""

    folded: Fold
    hint: Quadratic

    @property
    def error(self) -> float:
        typical, outlying = self.folded.errors[1:].tensor_split([NUM_TYPICAL])
        error = torch.maximum(typical.square().mean().sqrt(), outlying.abs().max() / 8)
        return float(error.nan_to_num(math.inf, math.inf))


def _plan(
    engine: Engine, block: Rows, total_rows: int | None, settled: Quadratic | None
) -> _Plan | None:
    """None if the block must stay exact."""
    engine.align()
    state, cloud, held = engine.state, engine.state.cloud, engine.kept
    surrogate = state.surrogate
    if surrogate.early_rows is not None:
        held = Rows(engine.context, surrogate.early_rows, state.num_rows, (0, state.num_rows))
    factor = robust_cholesky(cloud.covariance)
    # An error made now shrinks with the posterior, so more rows to come allow a larger one.
    shrinkage = math.sqrt(max(total_rows or 0, block.span[1]) / block.span[1])
    share = math.sqrt(min(1.0, (block.num_rows + held.num_rows) / state.num_rows))
    wanted = min(max(_TOLERANCE * shrinkage * share, 0.03), _MAX_ERROR)
    if surrogate.early_rows is not None and block.span[1] <= min(
        (total_rows or 0) // 8, _EARLY_ROWS
    ):
        wanted = _MAX_ERROR  # these rows will be folded again

    def attempt(probes: Tensor, cutoff: float, suspects: Tensor | None = None) -> _Plan | None:
        if (new := fold(block, probes, cutoff, suspects)) is None:
            return None
        if (old := fold(held, probes, cutoff, suspects)) is None:
            return None
        if (num_kept := old.num_kept + new.num_kept) > surrogate.num_kept + block.num_rows / 2:
            return None
        quadratic = new.quadratic.plus(old.quadratic)
        flattening = quadratic.plus(settled).convexity(factor)
        errors = new.errors + old.errors - flattening.log_prob(probes)
        kept = tuple(merge([*old.kept, *new.kept]))
        rough = fold(Rows(engine.context, new.kept, new.num_kept, block.span), probes[:1], math.inf)
        if rough is None:
            return None
        hint = new.quadratic.plus(rough.quadratic)
        return _Plan(Fold(kept, num_kept, quadratic.plus(flattening), errors), hint)

    def search(probes: Tensor) -> _Plan | None:
        """Keep more and more rows exact, looking for them where the last try was worst."""
        plan, suspects = None, None
        for cutoff in CUTOFFS if surrogate.num_kept else (math.inf, *CUTOFFS):
            if (stricter := attempt(probes, cutoff, suspects)) is None and cutoff < math.inf:
                break
            if (plan := stricter) is not None:
                if plan.error <= wanted:
                    return plan
                suspects = plan.folded.errors.abs().topk(NUM_DIRECTIONS).indices
        # Staying exact costs dozens of sweeps, and an exact pass can correct this much.
        return plan if plan and plan.error <= min(3 * wanted, _MAX_ERROR) else None

    first_probes = probes = choose_probes(engine, cloud)
    # A hard edge just beyond the cloud is what holds it in, and no quadratic has one.
    if not engine.kept.log_prob(probes[0] + 2 * (probes - probes[0])).isfinite().all():
        return None
    # If the block pulls the posterior away from the probes, expand again where it will be.
    for _ in range(_MAX_RECENTRINGS):
        if (plan := search(probes)) is None:
            break
        moved = Transport(cloud, plan.hint).apply(first_probes)[0]
        if _distance(cloud, moved[0], probes[0]) <= _reach(cloud):
            return plan
        probes = moved
    return None


def _distance(cloud: Cloud, point: Tensor, other: Tensor) -> float:
    return float(whiten((point - other)[None], robust_cholesky(cloud.covariance)).norm())


def _reach(cloud: Cloud) -> float:
    """How far, in sds, a cloud's own particles lie from its mean."""
    return math.sqrt(cloud.positions.shape[1]) + 2

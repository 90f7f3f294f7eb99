"""Following a peak that climbs have found, in a model of which nothing is proved.

It saves the moves on the way, and nothing else. The fit ends as one that has carried its cloud,
with the same search for other modes, last move and correction.
"""

from collections.abc import Sequence

import torch

from torchsmc.data.batch import map_batch
from torchsmc.data.stream import Stream
from torchsmc.density.cloud import effective_sample_size
from torchsmc.density.plateaus import open_ended, plateaus_of
from torchsmc.density.quadratic import Quadratic
from torchsmc.density.rows import Rows
from torchsmc.density.target import Factor, Geometry
from torchsmc.rejuvenators.proposals import Ellipsoid, EllipsoidMixture
from torchsmc.smc import laplace, modes, relabelling
from torchsmc.smc.carrying import CarryCloud
from torchsmc.smc.engine import Attempt, Engine, Stages
from torchsmc.smc.fold import Fold
from torchsmc.smc.following import Advance, FollowMode, is_poor
from torchsmc.smc.scouting import only_peak
from torchsmc.smc.state import State, Surrogate
from torchsmc.smc.step import HEAD_ROWS, FoldStep, fits
from torchsmc.smc.tempering import Path, start_again, start_by_doubling, temper, temper_from

# Of the draws from a peak's Gaussian, the share that its weights must leave. A judgement.
_MIN_EFFICIENCY = 0.25
# Draws that test a peak's Gaussian, and those of them that look for a wall. Not sensitive.
_NUM_DRAWS, _NUM_OUTLYING = 128, 32
# The most of the precision in any direction that so small a share of the rows may give. Judgements.
_MAX_KEPT_SHARE, _FEW_KEPT = 0.9, 1 / 32
# A chance whose logit has this sd is 4 sds above zero, so its plateau is 8 nats below the peak.
_MAX_OPEN_SD = 0.25


class FollowPeak(FollowMode):
    proves_mode = False

    def step_rows(self, state: State, stream: Stream) -> int:
        return super().step_rows(state, stream) if state.num_rows else HEAD_ROWS

    def absorb(self, step: FoldStep, stream: Stream) -> Attempt:
        engine, state = step.engine, step.engine.state
        if (before := state.mode) is None:
            return (yield from self._begin(step))
        found = self.advance(step, lambda: before.mean)
        if not (doubt := _doubt(step, found)) and found:
            yield from self.arrive(step, *found)
            return True
        text = f"followed a peak for {step.num_before:,} rows, and then carried the particles"
        state.record.explain("course", f"{text}, since {doubt}", is_slow=True)
        if open_ended(engine.space) and stream.replayable:
            yield from _start_over(step, stream)
        else:
            yield from self.draw_cloud(engine, before)
        return False

    def settle(self, engine: Engine, stream: Stream) -> Attempt:
        is_fresh = yield from super().settle(engine, stream)
        return (yield from CarryCloud().settle(engine, stream)) or is_fresh

    def draw_cloud(self, engine: Engine, mode: Geometry) -> Stages:
        state = engine.state
        state.course, state.mode, engine.geometry = "carry-cloud", None, None
        posterior = engine.posterior(engine.surrogate)
        if plateaus_of(engine.space) is None:
            yield from temper_from(engine, EllipsoidMixture.of(Ellipsoid(*mode)), posterior)
            return
        start = laplace.restart(engine, mode)
        yield from temper(engine, Path([], [start], [engine.prior, *engine.surrogate]))

    def _begin(self, step: FoldStep) -> Attempt:
        engine, state, record = step.engine, step.engine.state, step.engine.state.record
        survey = modes.Survey(engine, step.block)
        relabelling.recognise(step, survey)
        is_few = step.num_after < HEAD_ROWS
        peak = f"it began with under {HEAD_ROWS:,} rows" if is_few else only_peak(survey)
        if isinstance(peak, str):
            record.explain("course", f"carried the particles from the prior, since {peak}", True)
            return False
        prior_draws = state.copy()
        laplace.restart(engine, Geometry(peak.shape.mean, peak.shape.factor))
        found = self.advance(step, lambda: peak.shape.mean)
        if not (doubt := _doubt(step, found)) and found:
            record.explain("course", "climbed to one peak, and followed it by Newton's method")
            yield from self.arrive(step, *found)
            return True
        state.take_cloud(prior_draws)
        if peak.efficiency > _MIN_EFFICIENCY and not open_ended(engine.space):
            engine.cover = EllipsoidMixture.of(peak.shape)
        origin = "its one peak" if engine.cover else "the prior"
        record.explain("course", f"carried the particles from {origin}, since {doubt}", True)
        return False


def _start_over(step: FoldStep, stream: Stream) -> Stages:
    """Neither the folds so far nor a cloud that is drawn at their peak would hold a plateau."""
    engine, state, rows = step.engine, step.engine.state, step.engine.absorbed_rows(stream)
    state.course, state.mode, engine.geometry = "carry-cloud", None, None
    state.drop_surrogate()
    if not fits(engine, step.block.held, step.block.num_rows / rows.num_rows):
        yield from start_again(engine, [rows])
        return
    rows = Rows.holding(engine.context, (map_batch(torch.clone, own) for own in rows.sweep(0)), 0)
    state.surrogate = Surrogate(rows.held, rows.num_rows)
    yield from start_by_doubling(engine, rows, HEAD_ROWS)


def _doubt(step: FoldStep, found: Advance | None) -> str | None:
    """Why Laplace's Gaussian cannot stand for the posterior, if it cannot."""
    if found is None:
        return "Newton's method found no maximum, for want of derivatives or of curvature"
    engine, (folded, mode) = step.engine, found
    sds = mode.factor.norm(dim=1) / step.shrinkage
    if any(sds[columns].max() > _MAX_OPEN_SD for columns in open_ended(engine.space)):
        return "the peak may stand beside a plateau"
    exact: Sequence[Factor] = [engine.kept] if folded else [engine.kept, step.block]
    draws = laplace.draw(engine, mode, _NUM_DRAWS)
    # A hard edge just beyond the draws is what holds them in, and no quadratic has one.
    outlying = mode.mean.lerp(draws[:_NUM_OUTLYING], 2)
    if not all(rows.log_prob(outlying).isfinite().all() for rows in exact):
        return "the likelihood has a hard edge near the peak"
    unfolded = f"a block of {step.block.num_rows:,} rows could not be folded"
    if folded and is_poor(step, folded):
        return unfolded
    if folded:
        return "a few rows rule some direction" if _is_ruled_by_kept(step, folded, mode) else None
    if not fits(engine, (*engine.kept.held, *step.block.held)):
        return unfolded
    posterior = engine.posterior([*engine.surrogate, step.block])
    ratios = posterior.log_prob(draws) - Quadratic.normal(*mode).log_prob(draws)
    # What a Gaussian misses shrinks as the posterior does, with the rows that are still to come.
    efficiency = effective_sample_size(ratios / step.shrinkage) / _NUM_DRAWS
    return None if efficiency > _MIN_EFFICIENCY else "the posterior is far from Gaussian"


def _is_ruled_by_kept(step: FoldStep, folded: Fold, mode: Geometry) -> bool:
    """As a rare level's rows do. Their peak may be a bump on a plateau, where no probe would go."""
    if not 0 < folded.num_kept <= _FEW_KEPT * step.num_after:
        return False
    kept = laplace.expand(step.engine, [step.kept_by(folded)], mode.mean)
    shares = -mode.factor.T @ kept.hessian @ mode.factor
    return bool(torch.linalg.eigvalsh(shares.nan_to_num(0.0, 0.0, 0.0))[-1] > _MAX_KEPT_SHARE)

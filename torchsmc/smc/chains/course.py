"""Running chains: with many parameters no weights survive, so each cloud is drawn anew."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchsmc.core import labels
from torchsmc.core.abilities import abilities_of
from torchsmc.data.stream import Stream
from torchsmc.density.rows import Rows
from torchsmc.density.target import Factor, Geometry
from torchsmc.problems import Problem
from torchsmc.rejuvenators.hamiltonian import has_gradient
from torchsmc.smc.chains.centring import Site, Terrain, find_site
from torchsmc.smc.chains.curvature import NUM_CHAINS
from torchsmc.smc.chains.rivals import Rival, find_rival
from torchsmc.smc.chains.run import run_chains
from torchsmc.smc.course import Course
from torchsmc.smc.discounting import discount_rows
from torchsmc.smc.engine import Attempt, Engine, Stages, untempered
from torchsmc.smc.state import State, Surrogate
from torchsmc.smc.step import FoldStep, fits

#: Up to this many parameters, a cloud is cheap to carry, and copes with any shape.
FEW_PARAMETERS = 30
# Beyond this many, a cloud would not finish, so chains that are in doubt go on, and warn.
_MAX_CARRIED = 400
# Chains run again, for those who watch, once the rows have grown by this factor.
_GROWTH = 8
# A higher peak is climbed to and searched from, this often at most.
_MAX_SEARCHES = 3


class RunChains(Course):
    leans_on_sample, most_kept = False, 0.5

    def step_rows(self, state: State, stream: Stream) -> int:
        return 3 * state.num_rows or stream.rows_that_fit()

    def absorb(self, step: FoldStep, stream: Stream) -> Attempt:
        engine, state = step.engine, step.engine.state
        if step.before.kept is not None and fits(engine, (*step.before.kept, *step.block.held)):
            after = replace(step.surrogate_after(None), early_rows=None)
            likelihood = step.likelihood(after)
        else:
            stream.require_replay("a model with so many parameters and rows")
            after, likelihood = Surrogate(), [engine.absorbed_rows(stream), step.block]
        if step.num_after >= _GROWTH * state.cloud.tuning.get("drawn_at_rows", 0):
            may_give_way = not step.num_before
            if not _draw(engine, likelihood, step.num_after, may_give_way):
                return False
        state.surrogate = after
        yield from ()
        return True

    def settle(self, engine: Engine, stream: Stream) -> Attempt:
        state = engine.state
        if state.cloud.tuning.get("drawn_at_rows") != state.num_rows:
            is_held = state.surrogate.kept is not None
            likelihood = engine.surrogate if is_held else [engine.absorbed_rows(stream)]
            _draw(engine, likelihood, state.num_rows, False)
        yield from ()
        return False

    def widen(self, engine: Engine, discount: float) -> Stages:
        """The next cloud is drawn anew."""
        discount_rows(engine.state, discount)
        return iter(())

    def locate(self, engine: Engine, likelihood: Sequence[Factor]) -> Geometry | None:
        return None

    def switch_to(self, engine: Engine, surrogate: Surrogate, near: Geometry) -> Stages:
        yield from ()

    def start_afresh(self, engine: Engine, rows: Rows) -> Attempt:
        yield from ()
        return False


def _draw(engine: Engine, likelihood: Sequence[Factor], num_rows: int, may_give_way: bool) -> bool:
    state, space = engine.state, engine.space
    draws = engine.draw_prior(4 * NUM_CHAINS)
    terrain = _terrain(engine, likelihood, draws)
    start = _best_start(engine, terrain, draws)
    if may_give_way and (reason := _why_unfit(engine, terrain, start)):
        state.record.explain("modes", reason, is_slow=True)
        return False
    may_give_way &= space.dimension <= _MAX_CARRIED
    site, rival = _highest_site(engine, terrain, start, draws[: NUM_CHAINS - 1])
    if rival and may_give_way:
        state.record.explain("modes", "ran no chains, as the posterior has several modes", True)
        return False
    before = state.copy()
    is_mixed = run_chains(engine, site.standard(terrain), _suspects(terrain, site))
    if may_give_way and not is_mixed:
        state.take_cloud(before)
        state.record.warnings = before.record.warnings
        state.record.explain("modes", "gave up on chains, which did not mix", is_slow=True)
        return False
    state.cloud = replace(state.cloud, tuning=state.cloud.tuning | {"drawn_at_rows": num_rows})
    state.record.withdraw("other-mode")
    if rival:
        cause = (
            f"the posterior has another mode, whose peak is {abs(rival.height):.1f} nats "
            f"{'higher' if rival.height > 0 else 'lower'}, and the draws cover only one"
        )
        remedy = "If it only mirrors or relabels this one, fix a sign or an order in the priors"
        state.record.warn(Problem("other-mode", cause, remedy))
    return True


def _terrain(engine: Engine, likelihood: Sequence[Factor], draws: Tensor) -> Terrain:
    spread = 1.5 * (draws - draws.median(0).values).abs().median(0).values
    return Terrain(
        engine.target(untempered([engine.prior, *likelihood])),
        engine.prior,
        engine.target(untempered(likelihood)),
        [block.columns for block in engine.space.blocks.values() if math.prod(block.free_shape)],
        2 * spread.where(spread > 0, 1.0),
        abilities_of(engine.space.model).defined.log_prior,
    )


def _best_start(engine: Engine, terrain: Terrain, draws: Tensor) -> Tensor:
    """Not zero itself, which is a saddle wherever two parameters multiply."""
    if engine.state.num_rows:
        return engine.state.cloud.mean
    middle = draws.median(0).values
    near_zero = (draws[0] - middle) / terrain.widest * terrain.widest.clamp_max(1) / 10
    starts = torch.stack([near_zero, middle, *[engine.start] * (engine.start is not None)])
    starts = torch.cat([starts, draws[: NUM_CHAINS - len(starts)]])
    heights = terrain.posterior.log_prob(starts)
    return starts[heights.argmax()]


def _why_unfit(engine: Engine, terrain: Terrain, start: Tensor) -> str | None:
    height, slope = terrain.posterior.log_prob_and_gradient(start[None])
    if labels.is_exchangeable(engine.space.model):
        return "ran no chains, as the components have no fixed labels"
    if not height.isfinite():
        return "ran no chains, as no start was found at which the rows are possible"
    return None if has_gradient(slope) else "ran no chains, as the model has no gradient"


def _highest_site(
    engine: Engine, terrain: Terrain, start: Tensor, others: Tensor
) -> tuple[Site, Rival | None]:
    for _ in range(_MAX_SEARCHES):
        site = find_site(terrain, start, engine.generator)
        rival = find_rival(terrain, site, others)
        if rival is None or rival.height < 1:
            break
        start, others = rival.position, torch.cat([site.whitening.centre[None], others[1:]])
    return site, rival


def _suspects(terrain: Terrain, site: Site) -> Tensor:
    """The directions, in the site's coordinates, along which curvature at one point misleads."""
    whitening = site.whitening
    small = [b for b in terrain.blocks if b.stop - b.start <= NUM_CHAINS]
    places = [place for block in small for place in range(block.start, block.stop)]
    units = whitening.centre.new_zeros(len(places), len(whitening.centre))
    units[range(len(places)), places] = 1.0
    along = whitening(units).pull_back(units)
    softest = whitening.axes[whitening.stretches.argsort(descending=True)[:NUM_CHAINS]]
    return torch.cat([along / along.norm(dim=1, keepdim=True), softest])

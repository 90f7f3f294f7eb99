"""One run of the chains: their draws become the cloud, and their doubts the fit's."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from torch import Generator, Tensor

from torchsmc.core import labels
from torchsmc.core.space import Space
from torchsmc.density.cloud import Cloud
from torchsmc.density.target import Factor, Geometry
from torchsmc.problems import Entry, Problem
from torchsmc.rejuvenators.base import Move
from torchsmc.rejuvenators.hamiltonian import has_gradient
from torchsmc.smc import evidence
from torchsmc.smc.chains import siting
from torchsmc.smc.chains.centring import Terrain, find_site
from torchsmc.smc.chains.coordinates import Mapped, Triangular
from torchsmc.smc.chains.curvature import NUM_CHAINS
from torchsmc.smc.chains.drawing import Draws, draw
from torchsmc.smc.chains.evidence import bridges
from torchsmc.smc.chains.rivals import Rival, heaviest_site, is_apart
from torchsmc.smc.chains.siting import Ground
from torchsmc.smc.chains.walking import Ensemble
from torchsmc.smc.chains.warming import Crawling, warm_up
from torchsmc.smc.engine import Engine
from torchsmc.smc.fold import suits_matrices
from torchsmc.smc.hierarchy import CentredSpace, space_for
from torchsmc.smc.state import State

#: Up to this many parameters, a cloud is cheap to carry, and copes with any shape.
FEW_PARAMETERS = 30
# With more parameters the evidence may cost far more than the draws, and is left out unless asked.
_MAX_WEIGHED = 1000
# Of the trajectories. A region that more of them fail in may hold mass that is missed.
_MAX_DIVERGENT = 0.02
# About what it takes to warm chains up on other ground, and to try them there.
_TRIAL_PASSES = 1500
# Of the step, while over half of `_MAX_DIVERGENT` diverge.
_MAX_HALVINGS = 2
# Beyond this many parameters a cloud would not finish, so chains that are in doubt go on, and warn.
_MAX_CARRIED = 400
# A trajectory about one mode usually takes 2 to 4 kicks. With more than this, as beside a level
# with no events, it is faster to move a cloud from Laplace's Gaussian. Measured at 40 to 300.
_KICKS_PER_DIMENSION = 1 / 3
# Prior draws, which give each coordinate's range and the starts of the search.
_NUM_PRIOR_DRAWS = 4 * NUM_CHAINS
_SEVERAL_MODES = "the posterior has several modes"


def draw_first(engine: Engine, likelihood: Sequence[Factor], num_rows: int) -> bool:
    """False, with the cloud as it was, if it had better be carried."""
    state, prior_draws = engine.state, engine.draw_prior(_NUM_PRIOR_DRAWS)
    terrain = siting.terrain_of(engine, likelihood, prior_draws)
    start = siting.first_start(engine, terrain, prior_draws)
    if reason := _why_unfit(engine, terrain, start):
        return _give_way(engine, reason)
    can_carry = engine.space.dimension <= _MAX_CARRIED
    site = find_site(terrain, start, engine.generator)
    site, rivals = heaviest_site(terrain, site, prior_draws, engine.generator)
    if can_carry and any(rival.position is None for rival in rivals):
        return _give_way(engine, _SEVERAL_MODES)
    ground = siting.ground_at(engine, likelihood, terrain, site)
    if not can_carry:
        _run(engine, ground, num_rows, rivals)
    elif not _try(engine, ground, num_rows, rivals):
        return False
    if suits_matrices(engine.space.dimension):
        state.hierarchy = siting.find_hierarchy(engine, terrain, site)
        if isinstance(space := space_for(engine.space.model, state.hierarchy), CentredSpace):
            state.cloud = replace(state.cloud, positions=space.centred(state.cloud.positions))
    return True


def redraw(
    engine: Engine,
    likelihood: Sequence[Factor],
    num_rows: int | None = None,
    start: Tensor | None = None,
    searched: Sequence[Factor] | None = None,
) -> None:
    """From `start`, or from where the cloud is.

    Args:
        num_rows: Those of the likelihood, if not the absorbed ones.
        searched: What stands for it in the search for other modes. If empty, there is none.
    """
    state, generator = engine.state, engine.generator
    prior_draws = engine.draw_prior(_NUM_PRIOR_DRAWS)
    terrain = siting.terrain_of(engine, likelihood, prior_draws)
    if start is None:
        has_draws = rows_drawn_at(state) or state.mode
        start = state.cloud.mean if has_draws else siting.first_start(engine, terrain, prior_draws)
    site = find_site(terrain, start, generator)
    rivals: list[Rival] | None = None
    if searched is None:
        site, rivals = heaviest_site(terrain, site, prior_draws, generator)
    elif searched:
        rough = siting.terrain_of(engine, searched, prior_draws)
        own = find_site(rough, site.position, generator)
        best, rivals = heaviest_site(rough, own, prior_draws, generator)
        if best is not own:
            rivals = [Rival(best.log_mass - own.log_mass, best.position)]
    ground = siting.ground_at(engine, likelihood, terrain, site)
    _run(engine, ground, num_rows or state.num_rows, rivals)


def rows_drawn_at(state: State) -> float:
    """How many rows there were when chains drew the cloud. Zero if they did not."""
    return state.cloud.tuning.get("drawn_at_rows", 0)


def try_from(engine: Engine, likelihood: Sequence[Factor], near: Geometry) -> bool:
    """For a posterior of one mode. False, with the cloud as it was, if chains do not suit it."""
    posterior = engine.posterior(likelihood)
    standard = Mapped(posterior, (Triangular(*near),))
    along = near.factor[siting.shared_places([b.columns for b in engine.space.blocks.values()])]
    most_kicks = _KICKS_PER_DIMENSION * engine.space.dimension
    try:
        return _try(engine, Ground(standard, along, most_kicks=most_kicks), engine.state.num_rows)
    except Crawling:
        return _give_way(engine, "their steps had to be too short")


def _try(
    engine: Engine,
    ground: Ground,
    num_rows: int,
    rivals: Sequence[Rival] | None = None,
) -> bool:
    state, before = engine.state, engine.state.copy()
    if (doubt := _run(engine, ground, num_rows, rivals)) is None:
        return True
    state.take_cloud(before)
    state.record.warnings = before.record.warnings
    return _give_way(engine, doubt)


def _give_way(engine: Engine, reason: str) -> bool:
    engine.state.record.explain("chains", f"could not draw from chains, since {reason}", True)
    return False


def _why_unfit(engine: Engine, terrain: Terrain, start: Tensor) -> str | None:
    height, slope = terrain.posterior.log_prob_and_gradient(start[None])
    if labels.is_exchangeable(engine.space.model):
        return "the components have no fixed labels"
    if not height.isfinite():
        return "no start was found at which the rows are possible"
    return None if has_gradient(slope) else "the model has no gradient"


def _run(
    engine: Engine,
    ground: Ground,
    num_rows: int,
    rivals: Sequence[Rival] | None,
) -> str | None:
    """Replace the cloud by the chains' draws, and give any reason to doubt them.

    Args:
        rivals: None if there was no new search for them.
    """
    state, generator = engine.state, engine.generator
    warmed, draws = _draw_on(ground, len(state.cloud), generator)
    gaps = [each.gap for each in rivals or () if is_apart(each, warmed, draws.positions, generator)]
    if rivals is not None:
        _report(engine, max(gaps, default=None))
    tuning = {"step_size": warmed.pace.step, "drawn_at_rows": num_rows}
    state.cloud = replace(Cloud.even(draws.positions), tuning=tuning, inflation=draws.time)
    state.log_evidence, state.evidence_variance = math.nan, math.inf
    state.record.rejuvenations += 1
    engine.last_move = Move(draws.positions, None, draws.acceptance, draws.num_steps)
    state.record.withdraw("not-mixed")
    if problem := _doubt(engine.space, draws):
        state.record.warn(problem)
    elif engine.wants_evidence or engine.space.dimension <= _MAX_WEIGHED:
        evidence.adopt_sharpest(engine, bridges(warmed, draws, generator))
    return _SEVERAL_MODES if gaps else "they did not mix" if problem else None


def _draw_on(ground: Ground, count: int, generator: Generator) -> tuple[Ensemble, Draws]:
    warmed = warm_up(ground, generator)
    draws = draw(
        warmed, count, generator, _TRIAL_PASSES * ground.other_cost if ground.other else math.inf
    )
    if ground.other and draws.passes_needed:
        rewarmed = warm_up(ground.other(draws.positions.mean(0)), generator)
        theirs = draw(rewarmed, count, generator, draws.passes_needed / ground.other_cost)
        if theirs.passes_needed * ground.other_cost < draws.passes_needed:
            warmed, draws = rewarmed, theirs
        if draws.passes_needed:
            draws = draw(warmed, count, generator, thin=draws.thin)
    for _ in range(_MAX_HALVINGS):
        if draws.divergent <= _MAX_DIVERGENT / 2 or not draws.have_mixed:
            break
        warmed = warmed._replace(pace=replace(warmed.pace, step=warmed.pace.step / 2))
        draws = draw(warmed, count, generator, thin=draws.thin)
    return warmed, draws


def _report(engine: Engine, rival: float | None) -> None:
    """`rival` is the log mass of another mode, beside that of the chains' own."""
    engine.state.record.withdraw("other-mode")
    if rival is None:
        return
    if rival == math.inf:
        cause = "the posterior has many modes, and the draws cover one that may not be the highest"
        remedy = "Give a start, and fix any free signs or orders in the priors"
    else:
        cause = (
            f"the posterior has another mode, with roughly {abs(rival):.1f} nats "
            f"{'more' if rival > 0 else 'less'} mass, and the draws cover only one"
        )
        remedy = "If it only mirrors or relabels this one, fix a sign or an order in the priors"
    engine.state.record.warn(Problem("other-mode", cause, remedy))


def _doubt(space: Space, draws: Draws) -> Problem | None:
    if not draws.have_mixed:
        worth = (
            f" are worth only about {len(draws.positions) / draws.time:.0f} independent ones, so "
            "the posterior may be wrong"
        )
        cause = "the chains did not mix: the draws of ", _entry(space, draws.slowest), worth
        return Problem("not-mixed", cause, "Tighten its prior, or reparameterise the model")
    if draws.divergent > _MAX_DIVERGENT:
        text = (
            f"{draws.divergent:.0%} of the chains' trajectories diverged, so they may miss a "
            "narrow part of the posterior"
        )
        return Problem("not-mixed", text, "Tighten the priors of scales, or reparameterise")
    return None


def _entry(space: Space, column: int) -> Entry:
    name, block = next((k, b) for k, b in space.blocks.items() if column < b.columns.stop)
    if block.free_shape != block.shape:
        return Entry(name)
    index = np.unravel_index(column - block.columns.start, block.free_shape)
    return Entry(name, tuple(map(int, index)))

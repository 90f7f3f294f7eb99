"""Discounting: the earlier rows' log-likelihood is multiplied by a number under one.

All that stands for those rows is linear in them. So the kept rows get weights, and the quadratic
and the sample are scaled. Rows that have faded are let go, which keeps time and memory flat.
"""

import math
from dataclasses import replace

from torchsmc.core.abilities import abilities_of
from torchsmc.data.batch import count_rows, take
from torchsmc.errors import ArgumentError
from torchsmc.smc.engine import Engine, Stage, Stages, untempered
from torchsmc.smc.fold import Probes, plan_sample
from torchsmc.smc.state import State
from torchsmc.smc.tempering import Path, start_again, temper

#: The most that weights alone may widen a cloud by. For a Gaussian they have no variance from 0.5
#: down, and no fourth moment from 0.75, while their ESS may still look good.
MILD_DISCOUNT = 0.8
# Below this it takes fewer stages to come from the prior. Not sensitive.
_DRASTIC_DISCOUNT = 0.02
# Kept rows are dropped once, all together, they count for less than this much of one row.
_FADED = 1e-4
# A smaller sample saves little time, and under a fast drift its noise shows in the means.
_FEWEST_SAMPLED = 1024


def discounted_rows(method: str) -> ArgumentError:
    return ArgumentError(
        f"{method} counts every row in full, and this posterior has discounted its earlier rows",
        kind="discounted",
        remedy="Go on with updates, or fit the rows afresh",
    )


def discount_rows(state: State, discount: float) -> None:
    """Change what stands for the rows. The cloud is the caller's to bring along."""
    if discount == 1:
        return
    before = state.surrogate
    state.forgotten += (1 - discount) * state.effective_rows
    state.surrogate = replace(
        before,
        kept_weights=tuple(discount * weights for weights in before.weights_of_kept),
        quadratic=before.quadratic and before.quadratic.times(discount),
        sample=before.sample and before.sample.times(discount),
        early_rows=None,
    )


def widen_by_stages(engine: Engine, discount: float) -> Stages:
    """Discount the rows a little at a time, with moves between that fill the new tails."""
    if discount < _DRASTIC_DISCOUNT:
        discount_rows(engine.state, discount)
        yield from start_again(engine, engine.surrogate)
        return
    num_stages = math.ceil(math.log(discount) / math.log(MILD_DISCOUNT))
    for stage in range(num_stages):
        old = engine.surrogate
        if stage:
            yield Stage(None, untempered([engine.prior, *old]), must_move=True)
        discount_rows(engine.state, discount ** (1 / num_stages))
        yield from temper(engine, Path([engine.prior], old, engine.surrogate))


def let_go(engine: Engine, num_rows: int) -> None:
    """Drop and thin what has faded, once `num_rows` have been absorbed."""
    _drop_faded(engine, num_rows)
    _thin_sample(engine, max(round(num_rows - engine.state.forgotten), 1))


def _drop_faded(engine: Engine, num_rows: int) -> None:
    """Rows that cannot be folded would otherwise be kept for ever."""
    surrogate = engine.state.surrogate
    # One condensed row may stand for millions.
    if surrogate.kept_weights is None or abilities_of(engine.space.model).sufficient_rows:
        return
    pairs = zip(surrogate.kept or (), surrogate.kept_weights, strict=True)
    left = [take(pair, (pair[1] > _FADED / num_rows).nonzero()[:, 0]) for pair in pairs]
    left = list(filter(count_rows, left))
    engine.state.surrogate = replace(
        surrogate,
        kept=tuple(rows for rows, _ in left),
        kept_weights=tuple(weights for _, weights in left),
        num_kept=engine.context.ranks.count(sum(map(count_rows, left))),
    )


def _thin_sample(engine: Engine, effective_rows: int) -> None:
    """To the size that a fit of so many rows would have drawn, once it is twice that."""
    state = engine.state
    if (sample := state.surrogate.sample) is None:
        return
    share = min(plan_sample(engine, effective_rows, None, sample.is_spare).share, 1.0)
    wanted = max(share * effective_rows * (1 - math.log(share)), _FEWEST_SAMPLED)
    if sample.num_rows > 2 * wanted:
        probes = Probes.of_cloud(engine, state.cloud)
        expansions, generator = probes.expansions(engine.space), engine.local_generator()
        thinner = sample.thinned(engine.context, expansions, probes.points[0], wanted, generator)
        state.surrogate = replace(state.surrogate, sample=thinner)

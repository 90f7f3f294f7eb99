"""Beyond the limit on kept rows, a quadratic stands for the older half of them.

The newer half then goes on from the states that the older half leaves at the posterior mean. The
quadratic is of the difference that this makes, so it also makes up for states that are held fixed.
"""

import math
from dataclasses import replace
from typing import cast

import torch

from torchsmc.core.arguments import whole_number
from torchsmc.core.series import SeriesModel
from torchsmc.data.batch import map_batch, merge
from torchsmc.data.stream import Stream
from torchsmc.density import stencil
from torchsmc.density.past import Past
from torchsmc.density.quadratic import Quadratic
from torchsmc.density.target import Geometry
from torchsmc.errors import DataError
from torchsmc.problems import Problem
from torchsmc.runtime import resampling
from torchsmc.smc.engine import Engine
from torchsmc.smc.state import Surrogate

# Particles at which the quadratic's error is measured. Not sensitive.
_NUM_TRIED = 128
# In nats, which bound a mean's error in sds. With this much, a 95% interval still holds 94.5%.
_MAX_ERROR = 0.2
_KIND = "update-error"


def is_due(engine: Engine) -> bool:
    limit = cast(SeriesModel, engine.space.model).kept_rows
    return engine.state.surrogate.num_kept > whole_number("kept_rows", limit, 1)


def fold_older_half(engine: Engine, past: Past) -> None:
    state = engine.state
    (older, newer), here = past.halves(), Geometry.of_cloud(state.cloud)
    assert state.carried is not None
    state.carried = state.carried._replace(origin=older.carried(here.mean[None]).states)
    newer = replace(newer, before=None, given=state.carried)

    def lost(positions: torch.Tensor) -> torch.Tensor:
        return past.log_prob(positions) - newer.log_prob(positions)

    value, gradient, hessian = stencil.derivatives(lost, *here)
    inverse = torch.linalg.inv(here.factor)
    quadratic = Quadratic(here.mean, value, gradient @ inverse, inverse.T @ hessian @ inverse)
    if not quadratic.is_finite():
        raise DataError(
            "the rows outnumber the model's kept_rows, and no quadratic can stand for the older "
            "ones, since the likelihood has a hard edge within the posterior",
            kind="too-many-rows",
            remedy="Raise model.kept_rows",
        )
    quadratic = quadratic.plus(quadratic.convexity(here.factor))
    picks = resampling.systematic(state.cloud.weights, _NUM_TRIED, engine.generator)
    tried = state.cloud.positions[picks]
    misfit = lost(tried) - quadratic.log_prob(tried)
    # States that never forget would mislead later rows too, as they do the last of these.
    middle, last = newer.halves()
    lasting = 2 * (older.then(middle.held).then(last.held).log_prob(tried) - last.log_prob(tried))
    error = math.hypot(error_of(engine), float(misfit.std()), float(lasting.std()))
    state.carried = state.carried._replace(error=error)
    quadratic = quadratic.plus(state.surrogate.quadratic)
    state.surrogate = Surrogate(newer.held, newer.num_rows, quadratic, here)
    state.cloud = replace(state.cloud, log_density=None)


def error_of(engine: Engine) -> float:
    """In nats over the cloud. What a quadratic misses is cubic, so its slope grows as a square."""
    state, origin = engine.state, engine.state.surrogate.origin
    if origin is None or state.carried is None:
        return 0.0
    return state.carried.error * (1 + origin.distance(state.cloud.mean) ** 2 / len(origin.mean))


def report(engine: Engine) -> None:
    record = engine.state.record
    record.withdraw(_KIND)
    if not (error := error_of(engine)) <= _MAX_ERROR:
        cause = (
            "a quadratic stands for the rows beyond the model's kept_rows, and fits them so "
            f"roughly here that a mean may be off by about {error:.2g} sds"
        )
        record.warn(Problem(_KIND, cause, "Call verify() with all the rows, or raise kept_rows"))


def recall(engine: Engine, stream: Stream) -> None:
    """Keep all the rows again. The cloud must then be drawn afresh."""
    state = engine.state
    rows = merge(map_batch(torch.clone, each) for each in engine.absorbed_rows(stream).sweep(0))
    assert state.carried is not None
    state.surrogate = Surrogate(tuple(rows), state.num_rows)
    state.carried = state.carried._replace(table=None, error=0.0, origin=None)
    state.record.withdraw(_KIND)

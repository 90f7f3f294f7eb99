"""Whether climbs on the first rows find one peak that holds all the mass, and if not, why."""

import math
from dataclasses import replace

from torch import Tensor

from torchsmc.core import labels
from torchsmc.density.rows import Rows
from torchsmc.rejuvenators.proposals import Ellipsoid, symmetric_noise
from torchsmc.smc import modes, relabelling
from torchsmc.smc.climbing import Landscape
from torchsmc.smc.engine import Engine
from torchsmc.smc.modes import Peak

# Of the 64 from the prior. If fewer reach the highest peak, a higher may well have been missed.
_MIN_CLIMBS = 8
# Prior draws at which an undefined likelihood is looked for. Not sensitive.
_NUM_TRIED = 256


def only_peak(survey: modes.Survey) -> Peak | str:
    """The peak, or a reason that follows "since"."""
    engine, rows, (landscape, ends) = survey.engine, survey.rows[-1], survey.climbs
    if len(ends) < _MIN_CLIMBS:
        return "the rows are impossible under most of the prior"
    model, top = engine.space.model, landscape.peaks(ends, 1)
    if labels.is_exchangeable(model):
        relabelling.adopt(engine, model, landscape.shape_at(top[0]))
    ends, top = modes.relabelled(engine, ends), modes.relabelled(engine, top)[0]
    others = ends[landscape.are_parted(ends, top)]
    landscape = replace(landscape, target=engine.posterior([rows]))
    peak = modes.weigh(engine, landscape, top)
    if len(ends) - len(others) < _MIN_CLIMBS or _may_matter(engine, rows, others, peak):
        return "the posterior may have several modes"
    if _is_spike(engine, landscape, peak.shape):
        return "the highest peak is a spike or a funnel, with mass far from it"
    # Tempering would have met these, and the user is told what the posterior leaves out.
    values = rows.log_prob(engine.state.cloud.positions[:_NUM_TRIED])
    engine.state.record.num_undefined += int((~(values < math.inf)).sum())
    return peak


def _may_matter(engine: Engine, rows: Rows, tops: Tensor, peak: Peak) -> bool:
    """However wide a rival is, it has at most the whole prior's mass, times its best likelihood."""
    if not len(tops):
        return False
    bound = float(rows.log_prob(tops).max()) - engine.log_num_labellings
    return not bound < peak.log_mass - modes.HOPELESS_NATS


def _is_spike(engine: Engine, landscape: Landscape, shape: Ellipsoid) -> bool:
    """Whether it stands on a wider hill that has some of the mass."""
    dimension = engine.space.dimension
    noise = symmetric_noise((8, dimension), engine.generator)
    rays = math.sqrt(dimension) * noise / noise.norm(dim=1, keepdim=True) @ shape.factor.T
    lengths = 3.0 ** rays.new_tensor(range(12))
    points = (shape.mean + lengths[:, None, None] * rays).flatten(0, 1)
    heights = landscape.target.log_prob(points).view(len(lengths), -1)
    shells = heights.logsumexp(1) + dimension * lengths.log()
    return not (shells[2:] < shells[0] + math.log(modes.LEAST_PARTED_SHARE)).all()

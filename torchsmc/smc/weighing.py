"""The weights that correct a surrogate, from all rows or from their sample, and tests of them."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchsmc.core.abilities import abilities_of
from torchsmc.density.cloud import Cloud, effective_sample_size
from torchsmc.density.rows import Rows
from torchsmc.density.target import Factor
from torchsmc.runtime.linalg import robust_cholesky
from torchsmc.smc.engine import Engine
from torchsmc.smc.sample import Sample

# Exact weights are trusted while they keep this share of the ESS, and none grows by more than this
# ratio. Beyond that, their tail may be heavy, and exact moves are worth their many sweeps.
_MIN_ESS_SHARE, _MAX_WEIGHT_RATIO = 0.7, 12.0
# A Gaussian is 8 nats down at 4 sds. A tail that is within 6 holds mass that matters.
_TAIL_SDS, _TAIL_NATS, _TAIL_ERROR = 4.0, 6.0, 1.5
# Weights alone add this much skewness to a cloud with under 3% of error in its sd.
_MAX_SKEWNESS = 0.35
# Of the cloud's precision in any direction, what the folded rows must give. A judgement.
_MIN_FOLDED_SHARE = 0.1
# Particles at which the sample's error is measured: one pass of a kernel.
_NUM_MEASURED = 32


class Weights(NamedTuple):
    #: Each particle's log ratio of the exact likelihood to the one that it follows.
    increment: Tensor
    #: Whether they are even enough, with no heavy tail, to be trusted.
    are_mild: bool = True
    #: Whether the surrogate has cut off a tail, of which weights can say nothing.
    miss_a_tail: bool = False

    @property
    def are_trusted(self) -> bool:
        return self.are_mild and not self.miss_a_tail


def weigh_by_all(engine: Engine, likelihood: list[Factor], rows: Rows) -> Weights:
    """For a cloud that follows `likelihood`."""
    positions, probes = engine.state.cloud.positions, _tail_probes(engine)
    exact = rows.log_prob(torch.cat([positions, probes]))
    increment = engine.increment([], likelihood, known=exact[: len(positions)])
    surrogate = sum(factor.log_prob(probes) for factor in likelihood)
    exact = exact[len(positions) :]
    is_cut = _cuts_a_tail(exact + engine.prior.log_prob(probes), exact - surrogate)
    return Weights(increment, are_mild(engine, increment), is_cut or _are_skewed(engine, increment))


def weigh_by_sample(engine: Engine, sample: Sample) -> Weights | None:
    """For a cloud that follows the surrogate. None at a wall, which other rows may move."""
    cloud, probes = engine.state.cloud, _tail_probes(engine)
    points = torch.cat([cloud.positions, probes])
    rows, quadratic = engine.estimate(sample)
    estimates = rows.log_prob(points) + quadratic.log_prob(points)
    increment, missed = estimates.tensor_split([len(cloud)])
    if not increment[cloud.log_weights.isfinite()].isfinite().all():
        return None
    increment = increment.nan_to_num(0.0, 0.0, 0.0)
    surrogate = sum(factor.log_prob(probes) for factor in (engine.prior, *engine.surrogate))
    is_cut = _cuts_a_tail(surrogate + missed, missed) or _are_skewed(engine, increment)
    return Weights(increment, are_mild(engine, increment), is_cut)


def error_of_sample(engine: Engine, sample: Sample) -> float | None:
    """Over the cloud, in nats. None if that has left the region where the rows were screened."""
    few, hierarchy = engine.state.cloud.spread_out(_NUM_MEASURED), engine.state.hierarchy
    is_covered = sample.num_rows and sample.covers(few, hierarchy.scales if hierarchy else None)
    return sample.error(engine.context, few) if is_covered else None


def may_hide_a_row(engine: Engine) -> bool:
    """Whether a folded row may be flat at every probe, and yet matter between them.

    That takes a direction in which the folded rows leave the cloud wide, as a rare level's is. The
    rows of a built-in or log-concave regression cannot hide there, since their leverage shows.
    """
    quadratic, abilities = engine.state.surrogate.quadratic, abilities_of(engine.space.model)
    fold, is_traced = abilities.fold, abilities.form is not None
    if quadratic is None or (fold and (not is_traced or fold.concave_block() is not None)):
        return False
    factor = robust_cholesky(engine.state.cloud.covariance)
    return bool(
        torch.linalg.eigvalsh(-factor.T @ quadratic.hessian @ factor)[0] < _MIN_FOLDED_SHARE
    )


def along_parameters(cloud: Cloud, sds: float) -> Tensor:
    """The mean; then, for each parameter, where the cloud is when that is so far up; then down."""
    covariance = cloud.covariance
    reach = sds * covariance / covariance.diagonal().sqrt()[:, None]
    return cloud.mean + torch.cat([torch.zeros_like(reach[:1]), reach, -reach])


def _tail_probes(engine: Engine) -> Tensor:
    cloud = engine.state.cloud
    if engine.geometry is not None and 8 * engine.space.dimension > len(cloud):
        return cloud.mean[None]  # they would outweigh the cloud, so `_are_skewed` has to do
    return along_parameters(cloud, _TAIL_SDS)


def _cuts_a_tail(exact: Tensor, missed: Tensor) -> bool:
    return bool(((exact - exact[0] > -_TAIL_NATS) & (missed - missed[0] > _TAIL_ERROR)).any())


def _are_skewed(engine: Engine, increment: Tensor) -> bool:
    """Whether the log weights are plainly cubic in some parameter, as beside a cut tail."""
    cloud = engine.state.cloud
    alive = (cloud.log_weights + increment).isfinite()
    positions, increment = cloud.positions[alive], increment[alive]
    if engine.geometry is None or len(increment) < 2:
        return False
    standard = (positions - positions.mean(0)) / positions.std(0)
    skewness = (increment - increment.mean()) @ (standard.pow(3) - 3 * standard) / len(increment)
    chance = 5 * increment.std() * math.sqrt(6 / len(increment))
    return bool(skewness.abs().max() > chance.clamp_min(_MAX_SKEWNESS))


def are_mild(engine: Engine, increment: Tensor) -> bool:
    cloud = engine.state.cloud
    log_weights = (cloud.log_weights + increment).log_softmax(0)
    heaviest = float((log_weights - cloud.log_weights).nan_to_num(-math.inf).max())
    even = effective_sample_size(log_weights) >= _MIN_ESS_SHARE * cloud.ess
    return even and heaviest <= math.log(_MAX_WEIGHT_RATIO)

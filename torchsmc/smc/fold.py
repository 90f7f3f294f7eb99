"""One fold: rows that are nearly quadratic become one quadratic, and the rest are kept."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from torchsmc.core import evaluation
from torchsmc.core.space import Space
from torchsmc.data.batch import Batch, count_bytes, count_rows, merge, take
from torchsmc.density.cloud import Cloud
from torchsmc.density.differences import mended
from torchsmc.density.expansion import Expansions, make_expander
from torchsmc.density.plateaus import narrowed, off_the_walls, plateaus_of
from torchsmc.density.quadratic import Quadratic
from torchsmc.density.rows import Rows, unit_weights
from torchsmc.density.target import Geometry
from torchsmc.runtime.linalg import whiten
from torchsmc.runtime.resampling import systematic
from torchsmc.smc import laplace, sample
from torchsmc.smc.engine import Engine
from torchsmc.smc.sample import Sample, Sampling

#: Rows held in memory, as kept or as sampled, stay under this, so that memory stays flat.
MAX_KEPT_BYTES = 2**27
#: The root mean square error of a fold at the probes, in nats. The exact pass keeps exp(-error²)
#: of the ESS: 96% at the first. The second is the most that later rows can shrink to that.
TOLERANCE, MAX_ERROR = 0.2, 1.5
#: Keeping many rows costs dozens of sweeps of them, so this many tolerances are borne instead.
SLACK = 2.5
# Rows fall into strata by their roughness, in nats, and whole strata are kept. The last bound is
# a row whose predictor has an sd of 0.4 in a logistic model.
_STRATA = (3e-5, 3e-4, 3e-3)
# With the mean, the probes fill the 32 lanes of one pass of a kernel.
_NUM_TYPICAL, _NUM_OUTLYING = 19, 12
# Each costs four evaluations of every row, and any one of them reveals a rare level.
_NUM_DIRECTIONS = 3
# Kept rows that cost less to sweep than the overhead of a move.
_FEW_ROWS = 1024
# Drawn from each rough stratum of a piece, so that a lone outlier is always in the sample.
_MIN_ROUGH_PICKS = 32
# A spare sample's rows each time that all grow by a factor of e, and its largest share of them.
# Each row costs four expansions, in a fit that may never be updated.
_SPARE_ROWS, _MAX_SPARE_SHARE = 4096, 1 / 8
# The largest sd along a plateau that rows are screened and averaged over. Further out, they would
# seem rough for a bend that their quadratic follows.
_ALONG_PLATEAUS = 0.1


@dataclass(frozen=True)
class Probes:
    """Where a fold is made and tested."""

    #: The centre, then typical points, then outlying ones.
    points: Tensor
    #: Of the posterior's covariance.
    factor: Tensor
    #: The points towards which rows are screened.
    screened: Sequence[int] = range(1, 1 + 5 * _NUM_DIRECTIONS, 5)

    @staticmethod
    def of_cloud(engine: Engine, cloud: Cloud) -> "Probes":
        """The outlying ones are the farthest particles, which reveal small modes."""
        mean, factor = Geometry.of_cloud(cloud)
        typical = systematic(cloud.weights, _NUM_TYPICAL, engine.generator)
        distances = whiten(cloud.positions - mean, factor).square().sum(1)
        distances = distances.where(cloud.weights > 1e-3 / len(cloud), -1.0)
        outlying = distances.topk(min(_NUM_OUTLYING, len(cloud))).indices
        points = torch.cat([mean[None], cloud.positions[typical], cloud.positions[outlying]])
        return Probes(points, factor)

    @staticmethod
    def of_gaussian(engine: Engine, geometry: Geometry) -> "Probes":
        points = laplace.draw(engine, geometry, 1 + _NUM_TYPICAL + _NUM_OUTLYING)
        # About as far out as the farthest of a thousand draws.
        stretch = 1 + 2 / math.sqrt(points.shape[1])
        points[-_NUM_OUTLYING:] = geometry.mean.lerp(points[-_NUM_OUTLYING:], stretch)
        points[0] = geometry.mean
        if (sides := plateaus_of(engine.space)) is not None:
            points = off_the_walls(points, geometry.mean, sides)
        return Probes(points, geometry.factor)

    def expansions(self, space: Space) -> Expansions:
        centre, factor = self.points[0], self.factor
        directions = self.points[list(self.screened)] - centre
        if (sides := plateaus_of(space)) is not None:
            directions = narrowed(directions, factor, sides, _ALONG_PLATEAUS)
            factor = narrowed(factor.T, factor, sides, _ALONG_PLATEAUS).T
        found = make_expander(space, centre, factor, directions)
        return mended(found, space, centre, lambda: self.factor)

    def towards(self, errors: Tensor) -> "Probes":
        """Screening rows towards the points where a fold was worst."""
        worst = errors[1:].abs().nan_to_num(math.inf).topk(_NUM_DIRECTIONS).indices + 1
        return replace(self, screened=worst.tolist())


@dataclass(frozen=True)
class Fold:
    kept: tuple[Batch, ...]
    num_kept: int
    quadratic: Quadratic
    #: The exact log-likelihood of the folded rows, less the quadratic, at each probe.
    errors: Tensor
    #: Of all of the first part's rows, the rough ones too.
    hint: Quadratic
    #: The posterior that it was made for.
    region: Geometry
    sample: Sample | None = None
    #: The errors that the sample leaves.
    sampled_errors: Tensor | None = None
    #: How much each kept row counts, if not once.
    kept_weights: tuple[Tensor, ...] | None = None

    @property
    def error(self) -> float:
        return spread(self.errors)

    @property
    def sampled_error(self) -> float:
        return self.error if self.sampled_errors is None else spread(self.sampled_errors)


def spread(errors: Tensor) -> float:
    """An error that all probes share does not change the posterior."""
    errors = errors - errors[1 : 1 + _NUM_TYPICAL].mean()
    typical = errors[1 : 1 + _NUM_TYPICAL].square().mean().sqrt()
    return float(typical.maximum(errors.abs().max() / 8).nan_to_num(math.inf, math.inf))


@dataclass
class _Stratum:
    """This rank's rows of one degree of roughness."""

    #: Their number and bytes, their exact log-likelihood at the probes, and their quadratic.
    sums: Tensor
    rows: list[Batch] = field(default_factory=list)
    #: Of those rows, if any of the fold's have weights.
    weights: list[Tensor] = field(default_factory=list)
    picks: list[tuple[Batch, Tensor]] = field(default_factory=list)


def fold(
    engine: Engine,
    parts: Sequence[Rows],
    probes: Probes,
    tolerance: float,
    settled: Quadratic | None,
    sampling: Sampling,
    leans_on_sample: bool,
) -> Fold | None:
    """Fold in one sweep, keeping as few rows as meet the tolerance. None if that is not possible.

    Args:
        settled: The quadratic that this one will be added to.
        leans_on_sample: Rather than keep many rows, leave the error to the sample.
    """
    space, context, points = engine.space, engine.context, probes.points
    centre, (share, is_spare) = points[0], sampling
    region, expansions = Geometry(centre, probes.factor), probes.expansions(space)
    strata, sums = _sweep(engine, parts, points, expansions, sampling)
    amounts, exact, flats = sums.split(_sizes_of_sums(points), 1)
    hint = Quadratic.from_flat(centre, flats[-1])
    amounts, exact, flats = amounts[:-1], exact[:-1], flats[:-1]
    sides = plateaus_of(space)

    cuts = {}  # by the first stratum that is kept
    for cut in range(1, len(strata) + 1):
        num_kept, kept_bytes = amounts[cut:].sum(0).tolist()
        quadratic = Quadratic.from_flat(centre, flats[:cut].sum(0), sides)
        if kept_bytes <= MAX_KEPT_BYTES and quadratic.is_finite():
            errors = exact[:cut].sum(0) - quadratic.log_prob(points)
            cuts[cut] = Fold((), int(num_kept), quadratic, errors, hint, region)
    if not cuts:
        return None
    num_rows = sum(part.num_rows for part in parts)
    cut = _choose_cut(cuts, tolerance, num_rows, not is_spare, leans_on_sample)
    result = replace(cuts[cut], kept=tuple(merge(b for s in strata[cut:] for b in s.rows)))
    if any(part.weights is not None for part in parts):
        joined = torch.cat([centre[:0], *(each for s in strata[cut:] for each in s.weights)])
        sizes = list(map(count_rows, result.kept))
        result = replace(result, kept_weights=joined.split(sizes) if sizes else ())

    drawn = None
    if share:
        is_spare |= cut == len(strata) and bool(amounts[-1, 0])
        picks = [pick for stratum in strata[:cut] for pick in stratum.picks]
        drawn = Sample.of(context, picks, expansions, (parts[0].span[1], region))
        drawn, gaps = replace(drawn, is_spare=is_spare).checked(context, points, result.errors)
        result = replace(result, sampled_errors=None if is_spare else gaps)
    if flattening := result.quadratic.plus(settled).convexity(probes.factor):
        errors = result.errors - flattening.log_prob(points)
        result = replace(result, quadratic=result.quadratic.plus(flattening), errors=errors)
        drawn = drawn and drawn.less(flattening)
    return replace(result, sample=drawn)


def _sweep(
    engine: Engine,
    parts: Sequence[Rows],
    points: Tensor,
    expansions: Expansions,
    sampling: Sampling,
) -> tuple[list[_Stratum], Tensor]:
    """Sort the rows into strata. Also gives sums over all ranks: each stratum's, and last those of
    the whole first part.
    """
    model, theta = engine.space.model, engine.space.constrain(points)
    num_points = len(points) + expansions.points + expansions.screens
    is_weighted = any(part.weights is not None for part in parts)
    local, width = engine.local_generator(), sum(_sizes_of_sums(points))
    strata = [_Stratum(points.new_zeros(width)) for _ in range(len(_STRATA) + 1)]
    for part in parts:
        for piece, weights in laplace.pieces(part, num_points):
            expansion = expansions.of(piece)
            of_piece = expansion.roughness if weights is None else expansion.roughness * weights
            for level, rows in _stratify(of_piece):
                stratum, batch = strata[level], piece if rows is None else take(piece, rows)
                counts = weights if rows is None or weights is None else weights[rows]
                amounts = points.new_tensor([count_rows(batch), count_bytes(batch)])
                exact = evaluation.log_likelihood(model, theta, batch, counts)
                flat = Quadratic.flatten(*expansion.total(rows, counts))
                stratum.sums += torch.cat([amounts, exact, flat])
                if level and stratum.sums[1] <= MAX_KEPT_BYTES:
                    stratum.rows.append(batch)
                    if is_weighted:
                        stratum.weights.append(unit_weights(batch) if counts is None else counts)
                if sampling.share:
                    roughness = of_piece if rows is None else of_piece[rows]
                    is_thin = sampling.is_spare or level == len(_STRATA)  # which is rarely folded
                    expected = sampling.share * count_rows(batch if is_thin else piece)
                    count = max(expected, _MIN_ROUGH_PICKS * bool(level))
                    picked, columns = sample.choose(roughness, count, local)
                    columns = columns if counts is None else columns * counts[picked, None]
                    stratum.picks.append((take(batch, picked), columns))
        if part is parts[0]:
            of_first = torch.stack([stratum.sums for stratum in strata]).sum(0)
    sums = torch.stack([*(stratum.sums for stratum in strata), of_first])
    return strata, engine.context.ranks.sum(sums)


def _sizes_of_sums(points: Tensor) -> list[int]:
    """The parts of a stratum's `sums`."""
    count, size = points.shape
    return [2, count, 1 + size + size**2]


def plan_sample(
    engine: Engine, num_rows: int, total_rows: int | None, is_spare: bool = False
) -> Sampling:
    """For the rows folded now, when `num_rows` have been taken."""
    dimension = engine.space.dimension
    wanted = sample.wanted_rows(dimension)
    # Expanding a large sample and its replicates would cost as much as the pass that it saves.
    is_large = wanted > max(8192, (total_rows or math.inf) / 16)
    if not (is_spare or is_large or 8 * wanted * dimension > MAX_KEPT_BYTES):
        return Sampling(wanted / num_rows, is_spare=False)
    if not suits_matrices(dimension):
        return Sampling()
    return Sampling(min(_SPARE_ROWS / num_rows, _MAX_SPARE_SHARE))


def suits_matrices(dimension: int) -> bool:
    """Whether a few matrices as large as a Hessian take no more memory than rows may."""
    return 4 * 8 * dimension**2 <= MAX_KEPT_BYTES


def _stratify(roughness: Tensor) -> Iterator[tuple[int, Tensor | None]]:
    """Each stratum that has rows, and those rows, or None for all. NaN is the roughest."""
    if roughness.max() <= _STRATA[0]:
        yield 0, None
        return
    levels = torch.bucketize(roughness.nan_to_num(math.inf), roughness.new_tensor(_STRATA))
    for level, count in enumerate(levels.bincount().tolist()):
        if count:
            yield level, None if count == len(levels) else (levels == level).nonzero()[:, 0]


def _choose_cut(
    cuts: dict[int, Fold], tolerance: float, num_rows: int, has_sample: bool, must_be_cheap: bool
) -> int:
    """The roughest stratum is folded only if nothing else will do."""
    errors = {cut: folded.error for cut, folded in cuts.items()}
    usual = [cut for cut in range(len(_STRATA), 0, -1) if cut in cuts]
    cheap = [cut for cut in usual if cuts[cut].num_kept <= max(_FEW_ROWS, num_rows / 8)]
    if must_be_cheap and cheap and has_sample:
        return next((cut for cut in cheap if errors[cut] <= tolerance), cheap[-1])
    # Without a sample, what is not kept can be taken up only by moves on all the rows.
    if must_be_cheap and cheap and errors[cheap[-1]] <= tolerance < MAX_ERROR:
        return cheap[-1]
    fair = [cut for cut in (*usual, len(_STRATA) + 1) if cut in cuts]
    fair = [cut for cut in fair if cuts[cut].num_kept <= num_rows / 2]
    for choices, bound in ((cheap, tolerance), (fair, min(SLACK * tolerance, MAX_ERROR))):
        for cut in choices:
            if errors[cut] <= bound:
                return cut
    return min(errors, key=errors.__getitem__)

"""Whether a regression's sds are too small for the spread of its rows, in any family.

Move the parameters along their regression on one coefficient, by one of its sds. If the model is
right, the rows' squared slopes add up to their curvatures. The first sum over the second is that
coefficient's sandwich variance over its posterior variance. Both come from `log_prob` alone.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsmc.core.abilities import abilities_of
from torchsmc.core.model import Model, Theta, count_particles
from torchsmc.core.simulation import drawing
from torchsmc.data.batch import count_rows, joined, map_batch, take, to_device
from torchsmc.data.checksum import row_hashes
from torchsmc.families.base import Family
from torchsmc.problems import Entry
from torchsmc.results import predictive
from torchsmc.results.checks.sample import shares_predictors
from torchsmc.results.checks.significance import gamma_tail
from torchsmc.results.protocols import Fitted
from torchsmc.results.weighted import weighted_sum
from torchsmc.runtime import rng

#: The chance that a right model is faulted on its fitted rows. On new skewed ones it is higher.
FALSE_ALARM_RATE = 0.002
# Each costs two evaluations of a row. Of more, the first half are the first, and the rest spaced.
_MOST_COEFFICIENTS = 32
# Those that are set against simulated rows, and how many such rows there are.
_SUSPECTS, _SIMULATED_ROWS, _FEWEST_TABLES, _MOST_TABLES = 3, 30_000, 3, 300
# Rows that acquit most right models, by showing no ratio that is even halfway to the least.
_FIRST_LOOK = 2500
# In sds, for finite differences in float64. Not sensitive.
_STEP = 0.02

Columns = dict[str, Tensor]


class Understatement(NamedTuple):
    """Of the coefficient that shows it most clearly."""

    entry: Entry
    #: Of its sandwich variance to its posterior variance.
    ratio: float

    def cause(self, outcome: str, family: Family) -> str:
        model = f"a{'n' * (family.name[0] in 'aeiou')} {family.label.capitalize()} model"
        return (
            f"the values of {outcome!r} vary {self.ratio:,.1f} times as much as {model} allows, so "
            f"the sds are about {math.sqrt(self.ratio):,.1f} times too small, to judge by that of "
            f"{str(self.entry)!r}"
        )


def understated_sd(
    joint: Fitted,
    family: Family,
    coefficients: Theta,
    rows: Mapping[str, Tensor],
    total_weight: float,
    least_ratio: float,
) -> Understatement | None:
    """One whose ratio is at least so large, and beyond chance. The same rows give the same result.

    Args:
        coefficients: Draws, one for each of `joint`'s, in any units.
        rows: A random sample of rows whose weights add up to `total_weight`.
    """
    model = joint.model
    entries, directions = _directions(joint, coefficients)
    if not entries:
        return None
    generator, rows = rng.make_generator(0, model.device), dict(to_device(rows, model.device))
    weights = rows.pop("weights", torch.ones(count_rows(rows), device=model.device)).reshape(-1)
    weights = weights.double()

    def measure(stride: int) -> tuple[Tensor, Tensor, Tensor]:
        some = torch.arange(0, len(weights), stride, device=weights.device)
        part = take(rows, some) if stride > 1 else rows
        squares, curvatures = _derivatives(model, joint.mean, directions, part)
        excess, scale = squares - curvatures, total_weight / weights[some].sum()
        # A precision short of 1 leaves the rest to the prior, which the rows' spread leaves alone.
        precision = (scale * curvatures @ weights[some]).clamp_min(1)
        return 1 + scale * excess @ weights[some] / precision, excess, curvatures

    with drawing(model, generator):
        stride = len(weights) // _FIRST_LOOK
        if stride > 1 and not (measure(stride)[0] >= least_ratio**0.5).any():
            return None
        ratios, excess, curvatures = measure(1)
        clarity = excess @ weights / (curvatures.square() @ weights).sqrt()
        suspects = (ratios >= least_ratio).nonzero()[:, 0]
        suspects = suspects[clarity[suspects].argsort(descending=True)[:_SUSPECTS]]
        if not len(suspects):
            return None
        tables = min(max(_SIMULATED_ROWS // len(weights), _FEWEST_TABLES), _MOST_TABLES)
        simulated = _simulated(joint, family, rows, tables, generator)
        squares, curvatures = _derivatives(model, joint.mean, take(directions, suspects), simulated)
    terms = (squares - curvatures).unflatten(1, (tables, -1))
    chances = _chances(excess[suspects], terms, weights, _is_tally(family, rows, weights))
    for suspect, chance in zip(suspects.tolist(), chances, strict=True):
        if chance < FALSE_ALARM_RATE / len(entries):
            return Understatement(entries[suspect], float(ratios[suspect]))
    return None


def _directions(joint: Fitted, coefficients: Theta) -> tuple[list[Entry], Theta]:
    """For each of some entries, how the parameters follow it. Any group effects stay still."""
    entries = [
        Entry(k, place) for k, v in coefficients.items() for place in np.ndindex(v.shape[1:])
    ]
    if (count := len(entries)) > _MOST_COEFFICIENTS:
        half = _MOST_COEFFICIENTS // 2
        entries = entries[:half] + [
            entries[k] for k in np.linspace(half, count - 1, half, dtype=int)
        ]
    if not entries:
        return [], {}
    weights = joint.log_weights.exp()
    alive = weights > 0
    values = torch.stack([coefficients[e.name].movedim(0, -1)[e.place] for e in entries], 1)
    values = values[alive] - weighted_sum(weights, values)
    pulls = (
        (weights[alive, None] * values / (weights[alive] @ values.square()).sqrt()).nan_to_num().T
    )
    still = getattr(joint.model, "bulky_parameters", ())
    return entries, {
        name: torch.tensordot(pulls, draws[alive] - joint.mean[name], 1)
        for name, draws in joint.draws.items()
        if name not in still
    }


def _derivatives(
    model: Model, centre: Theta, directions: Theta, rows: Columns
) -> tuple[Tensor, Tensor]:
    """Each row's squared slope and its downward curvature, both `[directions, rows]`."""
    count, abilities = count_particles(directions), abilities_of(model)
    theta = {name: value.expand(1 + 2 * count, *value.shape) for name, value in centre.items()}
    for name, along in directions.items():
        theta[name] = theta[name] + _STEP * torch.cat([0 * along[:1], along, -along])
    tiles = (
        map_batch(lambda part: part.double() if part.is_floating_point() else part, tile)
        for tile in abilities.tiles(1 + 2 * count, abilities.prepare(rows))
    )
    values = joined((model.log_prob(theta, tile) for tile in tiles), count_rows(rows), 1)
    ahead, behind = ((values[1:] - values[0]) / _STEP).chunk(2)
    return ((ahead - behind) / 2).square(), -(ahead + behind) / _STEP


def _simulated(
    joint: Fitted, family: Family, rows: Columns, tables: int, generator: torch.Generator
) -> Columns:
    """Tables of new outcomes, one after another. No time is censored, which errs towards calm."""
    x, y = {name: part for name, part in rows.items() if name != "y"}, rows["y"]
    theta = predictive.pick_draws(joint, tables, generator)
    drawn = predictive.simulate(joint.model, theta, x | family.known_part(y), generator).flatten()
    places = torch.arange(len(y), device=y.device).repeat(tables)
    return take(x, places) | {"y": family.as_observed(drawn, y[places])}


def _is_tally(family: Family, rows: Columns, weights: Tensor) -> bool:
    if not family.is_discrete or (weights != weights.round()).any() or (weights == 1).all():
        return False
    hashes = row_hashes({name: part for name, part in rows.items() if name != "y"})
    return shares_predictors(hashes, weights.cpu().numpy())


def _chances(observed: Tensor, terms: Tensor, weights: Tensor, is_tally: bool) -> list[float]:
    """Of the sums of `[suspects, rows]`, from simulated terms: `[suspects, tables, rows]`.

    The copies in a tally are independent. Other copies are one row that counts several times.
    """
    # The moments say nothing of a row beyond all the simulated ones, so one such proves little.
    observed = observed.minimum(terms.amax((1, 2))[:, None]) @ weights
    tables, means = terms.shape[1], terms.mean(1)
    second, third = (
        (terms**power).mean(1) @ (weights if is_tally else weights**power) for power in (2, 3)
    )
    noise = terms.square().mean(1) @ weights.square() / tables
    # Posterior draws widen the simulated rows, so their mean is above zero, as that of new rows is.
    expected = (means @ weights - 2 * noise.sqrt()).clamp_min(0)
    # New rows also share the posterior's error, as those of one simulated table do.
    variance = second if is_tally else second.maximum((weights * terms).sum(2).var(1))
    sds, skewness = (observed - expected) / variance.sqrt(), third / second**1.5
    return list(map(gamma_tail, sds.tolist(), skewness.tolist()))

"""A form's rows as quadratics in the positions, and how rough each one is."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache, reduce

import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from torchsmc.forms import design
from torchsmc.forms.blocks import add_blocks, part_of
from torchsmc.forms.chain_rule import CoefficientMap
from torchsmc.forms.form import Pick, Predictor, Product, Shared, predictor_values
from torchsmc.forms.quadratics import Line, RowQuadratics, line_of, quadratics_of
from torchsmc.forms.stages import Stages
from torchsmc.forms.sums import FormRows
from torchsmc.runtime.memory import tile_cells
from torchsmc.runtime.rng import TINY

# What roughness a row has for its leverage alone. Saturated rows look flat until the posterior
# moves; this puts them apart from the rest, yet under what is ever kept for certain.
_LEVERAGE_ROUGHNESS = 1e-3
# A line is averaged over by itself only if no other coefficient moves with it more than this.
_LOOSE_CORRELATION = 0.3
# Of the rows' derivatives, that are held at a time.
_KEPT_CELLS = 2**21
# Both fill 16 lanes: three points in each direction and the centre, or pairs of opposite points.
_NUM_SCREENS, _NUM_PAIRS = 5, 8
# Those pairs add a third to a fold's error. Beside a larger Hessian, more of them cost little.
_POSITIONS_PER_PAIR, _MOST_PAIRS = 8, 32


def weighted_roughness(roughness: Tensor, sd: Tensor, weights: Tensor | None) -> Tensor:
    roughness = roughness if weights is None else roughness * weights.abs()
    return roughness.add(sd.clamp_max(1).pow_(3), alpha=_LEVERAGE_ROUGHNESS)


class Neighbourhood:
    """All that the expansions about one `centre` share.

    With a lower `factor` of the posterior's covariance, they are averaged over it: exactly along
    a single line, and otherwise by the gradient at some pairs of points. Rows are screened along
    any `directions`, and along others that the factor gives.
    """

    def __init__(
        self,
        stages: Stages,
        coefficients: CoefficientMap,
        centre: Tensor,
        factor: Tensor | None,
        directions: Tensor | None,
    ) -> None:
        self.stages, self.map, self.centre = stages, coefficients, centre
        self._factor, self._directions = factor, directions
        self.coefficients = coefficients.function(centre[None])[0]
        self.jacobian, self.shared = (
            coefficients.jacobian(centre),
            self.coefficients[_index(stages.starts, centre.device)],
        )
        #: A lower factor for the line's slopes and then its intercept, if it is averaged over.
        self.spread = None if factor is None else self._spread(factor)
        self._line = None if self.spread is None else line_of(stages)
        self.quadratics = quadratics_of(stages, self._line and self._line.place)
        # Shared coefficients alone are too few for the mean to lie far from the mode.
        self.has_pairs = factor is not None and self.spread is None and bool(stages.varying)

    @cached_property
    def bends(self) -> Callable[[Tensor], Tensor]:
        return self.map.bends(self.centre)

    @cached_property
    def pairs(self) -> tuple[Tensor, Tensor]:
        """Offsets from the centre, and the coefficients there."""
        count = min(len(self.centre) // _POSITIONS_PER_PAIR, _MOST_PAIRS)
        offsets = self._typical(max(count - count % _NUM_PAIRS, _NUM_PAIRS))
        offsets = torch.cat([offsets, -offsets])
        return offsets, self.map.function(self.centre + offsets)

    @cached_property
    def screens(self) -> tuple[Tensor, Tensor] | None:
        """Coefficients at some points, and what turns a row's values there into cubic terms."""
        if self._line and not _other_places(self.stages, self._line):
            return None
        steps = self._typical(_NUM_SCREENS)
        if self._directions is not None:
            steps = torch.cat([self._directions, steps])[:_NUM_SCREENS]
        offsets = torch.cat([0 * steps[:1], -steps, steps, 2 * steps])
        units = torch.ones_like(steps[:, 0]).diag()
        weights = [torch.full_like(units[:, :1], 3), -units, -3 * units, units]
        differences = torch.cat(weights, 1) / (6 * math.sqrt(len(steps)))
        return self.map.function(self.centre + offsets), differences

    def _typical(self, count: int) -> Tensor:
        assert self._factor is not None
        return _frame(count, len(self.centre)).to(self._factor) @ self._factor.T

    def _spread(self, factor: Tensor) -> Tensor | None:
        if (line := line_of(self.stages)) is None:
            return None
        (start, width, _), dense = line.product, self.jacobian.dense
        last = dense[line.intercept.start if line.intercept else 0] * line.sign
        lines = torch.cat([dense[start : start + width], last[None]])
        if lines[:, self.map.bent].any():
            return None
        own, rest = (
            lines @ factor,
            dense[_index(_other_places(self.stages, line), dense.device)] @ factor,
        )
        correlations = normalize(rest, eps=TINY) @ normalize(own, eps=TINY).T
        return None if (correlations.abs() > _LOOSE_CORRELATION).any() else _lower_factor(own)


class FormExpansion:
    """Each row is a quadratic in its predictors, and the chain rule does the rest."""

    def __init__(self, near: Neighbourhood, rows: FormRows) -> None:
        self._near, self._rows = near, rows

    @cached_property
    def roughness(self) -> Tensor:
        near, rows, found = self._near, self._rows, []
        if near.spread is not None:
            departures = near.quadratics.departures(near.shared, self._inputs)
            found.append(weighted_roughness(departures, self._inputs[-1], rows.weights))
        if near.screens is not None:
            points, differences = near.screens
            cubics = (differences.to(values.dtype) @ values.T for values in rows.each(points))
            sizes = torch.cat([each.square_().sum(0) for each in cubics]).sqrt_().double()
            found.append(sizes if rows.weights is None else sizes * rows.weights.abs())
        return found[0] if len(found) == 1 else found[0].maximum(found[1])

    def total(self, rows: Tensor | None, weights: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
        near = self._near
        value, slopes, half = self._in_coefficients(rows, weights)
        gradient, half = slopes @ near.jacobian.dense, near.jacobian.around(half)
        if len(near.map.bent):
            half[near.map.bent] += near.bends(slopes / 2)
        hessian = half + half.T
        if near.has_pairs:
            offsets, points = near.pairs
            values, slopes = self._rows.part(rows, weights).total(points, with_gradient=True)
            value = (values - ((offsets @ hessian) * offsets).sum(1) / 2).mean()
            gradient = near.map.pulled_back(near.centre + offsets, slopes).mean(0)
        return value, gradient, hessian

    def _in_coefficients(
        self, rows: Tensor | None, weights: Tensor | None
    ) -> tuple[Tensor, Tensor, Tensor]:
        near, quadratics, stages = self._near, self._near.quadratics, self._near.stages
        # One array holds the value, the gradient and half of the Hessian.
        size, predictors = len(near.coefficients), [*stages.varying, *map(Shared, stages.starts)]
        flat = near.centre.new_zeros(1 + size + size**2)
        gradient, half = flat[1 : 1 + size], flat[1 + size :].view(size, size)
        cells, results, shares = _cells(quadratics, stages, size, flat.device)
        weights = self._rows.weights_of(rows, weights)
        count = self._rows.num_rows if rows is None else len(rows)
        step = max(1, tile_cells(flat.device, _KEPT_CELLS) // max(quadratics.num_kept, 1))
        for span in (slice(start, start + step) for start in range(0, count, step)):
            some = rows[span] if rows is not None else None if count <= step else span
            *inputs, own = (part_of(each, some) for each in (*self._inputs, self._rows.own))
            inputs.append(torch.ones_like(own) if weights is None else weights[span])
            kept, summed = quadratics(near.shared, inputs)
            flat.index_add_(0, cells, summed[results] * shares)
            flat[0] += own.sum() if weights is None else own @ inputs[-1]
            add_blocks(gradient, half, predictors, quadratics.kept, kept, self._rows.columns, some)
        return flat[0], gradient, half

    @cached_property
    def _inputs(self) -> list[Tensor]:
        """The predictors at the centre, the derived terms, and any sd of the line."""
        near, columns = self._near, self._rows.columns
        products = [each for each in near.stages.varying if isinstance(each, Product)]
        etas: dict[Predictor, Tensor] = {}
        sds = []
        for matrix in {each.matrix for each in products}:
            own = [each for each in products if each.matrix == matrix]
            betas = torch.stack(
                [near.coefficients[start : start + width] for start, width, _ in own]
            )
            if len(own) > 1:
                etas |= zip(
                    own, design.many_predictors(columns.matrices[matrix], betas), strict=True
                )
                continue
            x, beta = columns.matrices[matrix], pad(betas[0], (0, 1))
            etas[own[0]], variances = design.predictors(x, beta, near.spread)
            sds = [] if near.spread is None else [variances.sqrt_()]
        for each in set(near.stages.varying) - set(etas):
            etas[each] = predictor_values(each, near.coefficients[None], columns)[0]
        return [*map(etas.__getitem__, near.stages.varying), *columns.numbers, *sds]


def _other_places(stages: Stages, line: Line) -> list[int]:
    """Of the coefficients that have a part in the density, and none in the line."""
    picks = (each for each in stages.varying if isinstance(each, Pick))
    picked = [pick.start + k * pick.stride for pick in picks for k in range(pick.count)]
    return [*(k for k in stages.starts if Shared(k) != line.intercept), *picked]


@lru_cache(maxsize=64)
def _cells(
    quadratics: RowQuadratics, stages: Stages, size: int, device: torch.device
) -> tuple[Tensor, Tensor, Tensor]:
    """Where each summed derivative goes, which result it is, and what share of it goes there."""
    cells, shares = [], []
    for key in quadratics.summed:
        places = [stages.starts[j - len(stages.varying)] for j in key]
        cells.append(reduce(lambda cell, place: cell * size + place + 1, places, 0))
        shares.append(0.5 if len(key) == 2 and key[0] == key[1] else 1.0)
    results = _index([*quadratics.summed.values()], device)
    return _index(cells, device), results, torch.tensor(shares, dtype=torch.float64, device=device)


def _index(places: Sequence[int], device: torch.device) -> Tensor:
    return torch.tensor(places, dtype=torch.int64, device=device)


@lru_cache(maxsize=16)
def _frame(count: int, dimension: int) -> Tensor:
    """Fixed steps like standard normal draws, but as even as they can be: `[count, dimension]`."""
    generator, larger = torch.Generator().manual_seed(0), max(count, dimension)
    shape = larger, min(count, dimension)
    draws = torch.randn(shape, generator=generator, dtype=torch.float64, device="cpu")
    frame = torch.linalg.qr(draws).Q * math.sqrt(larger)
    return frame if count > dimension else frame.T


def _lower_factor(rows: Tensor) -> Tensor:
    """A square lower factor of `rows @ rows.T`."""
    rows = pad(rows, (0, max(0, len(rows) - rows.shape[1])))
    return torch.linalg.qr(rows.T, "r").R.T if rows.triu(1).any() else rows[:, : len(rows)]

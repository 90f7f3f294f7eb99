"""Where a regression's predictors and constants lie among the unconstrained positions."""

import math
from functools import cached_property, lru_cache
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsmc.core.space import Space
from torchsmc.families.base import Family
from torchsmc.models.glm import predictors

# A row is screened this many sds of its predictors out, which is as far as particles go.
REACH = 4.0


class Line(NamedTuple):
    """One predictor: the positions at `places` multiply these `columns` of x and its ones."""

    columns: Tensor
    places: Tensor


class PositionLayout:
    """About a `centre`, with a lower `factor` of the posterior's covariance if that is known.

    The coefficients must be their own positions, with no transform.
    """

    def __init__(self, family: Family, space: Space, centre: Tensor, factor: Tensor | None) -> None:
        self.family, self.centre, self.factor, self._space = family, centre, factor, space
        shapes = tuple((name, block.free_shape) for name, block in space.blocks.items())
        self._table, self.lines, self.others = _places(family, shapes, centre.device)
        #: `[predictors, features + 1]`
        self.coefficients = pad(centre, (1, 0))[self._table]
        self._spreads: dict[tuple[int, int | None], Tensor] = {}

    def spread(self, line: int, less: int | None = None) -> Tensor | None:
        """A lower factor of the covariance of a line's coefficients, less those of another."""
        if self.factor is not None and (line, less) not in self._spreads:
            padded = pad(self.factor, (0, 0, 1, 0))
            rows = padded[self._table[line]] - (0 if less is None else padded[self._table[less]])
            self._spreads[line, less] = _lower_factor(rows)
        return self._spreads.get((line, less))

    @cached_property
    def constants(self) -> Tensor:
        return self._constants_at(self.centre[self.others][None])[:, 0]

    @cached_property
    def chain_rule(self) -> tuple[Tensor, Tensor]:
        """The constants' first and second derivatives in the others: `[constants, others, ...]`."""
        with torch.enable_grad():
            # Copy (i, j) yields constant i's gradient, and then line j of its Hessian.
            shape = len(self.constants), len(self.others), len(self.others)
            copies = self.centre[self.others].expand(shape).clone().requires_grad_()
            values = self._constants_at(copies.flatten(0, 1)).unflatten(1, shape[:2])
            (first,) = torch.autograd.grad(values.diagonal().sum(), copies, create_graph=True)
            lines = first.diagonal(0, 1, 2).sum() + 0 * copies.sum()  # a map may be linear
            return first.detach()[:, 0], torch.autograd.grad(lines, copies)[0]

    @cached_property
    def far_constants(self) -> tuple[Tensor, Tensor, Tensor]:
        """At `REACH` typical steps up and down, and their rate of change along that step."""
        assert self.factor is not None
        step, centre = _lower_factor(self.factor[self.others]).sum(1), self.centre[self.others]
        ends = torch.stack([centre + REACH * step, centre - REACH * step])
        above, below = self._constants_at(ends).T
        return above, below, self.chain_rule[0] @ step

    def _constants_at(self, others: Tensor) -> Tensor:
        """From `[points, others]` to `[constants, points]`."""
        if not len(self.others):
            return others.T
        positions = self.centre.expand(len(others), -1).index_copy(1, self.others, others)
        return predictors.constants(self.family, self._space.constrain(positions))


@lru_cache(maxsize=16)
def _places(
    family: Family, shapes: tuple[tuple[str, tuple[int, ...]], ...], device: torch.device
) -> tuple[Tensor, list[Line], Tensor]:
    """The coefficients' places from 1, or zeros; the lines; and the constants' places."""
    sizes = [math.prod(shape) for _, shape in shapes]
    with torch.inference_mode(False):  # autograd refuses an index that was made in it
        numbers = torch.arange(1, sum(sizes) + 1, device=device)
        parts = zip(shapes, numbers.split(sizes), strict=True)
        places = {name: part.reshape(1, *shape) for (name, shape), part in parts}
        width = list(predictors.spans(family, places))[-1].columns.stop + 1
        table = predictors.coefficients(family, places).reshape(-1, width)
        others = torch.cat([numbers[:0], *(places[name].flatten() for name in family.extra_names)])
        return table, [Line(row.nonzero()[:, 0], row[row > 0] - 1) for row in table], others - 1


def _lower_factor(rows: Tensor) -> Tensor:
    """A square lower factor of `rows @ rows.T`."""
    rows = pad(rows, (0, max(0, len(rows) - rows.shape[1])))
    return torch.linalg.qr(rows.T, "r").R.T if rows.triu(1).any() else rows[:, : len(rows)]

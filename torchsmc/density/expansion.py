"""Rows as quadratics in the positions: by a model's closed form, or else by autograd."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchsmc.core import evaluation
from torchsmc.core.abilities import abilities_of
from torchsmc.core.protocols import Expander
from torchsmc.core.space import Space
from torchsmc.data.batch import Batch, take
from torchsmc.density.derivatives import likelihood_expansion

#: Points on each line through the centre at which a row is screened, in units of its direction.
_LENGTHS = (1.0, -1.0, 0.5, -0.5)


class Expansions(NamedTuple):
    of: Expander
    #: Evaluations of each row for a total, and for its roughness.
    points: int
    screens: int


def make_expander(
    space: Space, centre: Tensor, factor: Tensor | None = None, directions: Tensor | None = None
) -> Expansions:
    """What expands a batch about `centre`.

    Roughness needs a lower `factor` of the posterior's covariance, and some typical `directions`.
    """
    fold = abilities_of(space.model).fold
    if fold and (closed := fold.expander(space, centre, factor, directions)) is not None:
        return Expansions(closed, 1, 0) if factor is None else Expansions(closed, 2, 2)
    screens = 0 if directions is None else 1 + len(_LENGTHS) * len(directions)
    return Expansions(partial(_ByAutograd, space, centre, directions), 1 + len(centre), screens)


@dataclass(frozen=True)
class _ByAutograd:
    space: Space
    centre: Tensor
    directions: Tensor | None
    batch: Batch

    @cached_property
    def roughness(self) -> Tensor:
        """From each row's third and fourth differences along the directions."""
        assert self.directions is not None
        model, centre, count = self.space.model, self.centre, len(self.directions)
        offsets = centre.new_tensor(_LENGTHS)[:, None, None] * self.directions
        points = centre + offsets.flatten(0, 1)
        theta = self.space.constrain(torch.cat([centre[None], points]))
        # Both vanish on a quadratic, and give the size of the cubic and the quartic term.
        stencils = centre.new_tensor([[1, -1, -2, 2], [1, 1, -4, -4]]) / 1.5
        result = []
        for tile in abilities_of(model).tiles(len(points), self.batch):
            values = evaluation.checked_log_prob(model, theta, tile)
            rises = (values[1:] - values[0]).reshape(len(_LENGTHS), -1)
            terms = (stencils.to(rises.dtype) @ rises).reshape(2 * count, -1)
            result.append((terms.square().sum(0) / count).sqrt())
        return torch.cat(result).double()

    def total(self, rows: Tensor | None, weights: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
        space, batch = self.space, self.batch if rows is None else take(self.batch, rows)
        theta = space.constrain(self.centre[None])
        value = evaluation.log_likelihood(space.model, theta, batch, weights)[0]
        return value, *likelihood_expansion(space, self.centre, batch, weights)

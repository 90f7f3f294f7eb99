"""A regression's predictions, for rows that differ from known ones in a few columns."""

from collections.abc import Iterator, Mapping

import torch
from torch import Tensor

from torchsmc.core.abilities import abilities_of
from torchsmc.core.model import Model, Theta, count_particles
from torchsmc.data.batch import Batch, take
from torchsmc.families.base import Family
from torchsmc.models import MultilevelRegression
from torchsmc.models.glm import predictors
from torchsmc.models.multilevel.model import predictor_of
from torchsmc.models.multilevel.population import population_mean
from torchsmc.models.multilevel.rows import NEW_LEVEL

# With fewer columns, the product costs less than reading the kept predictors. Measured.
_FEW_COLUMNS = 32
_SOME_ROWS = 100


def is_worth_keeping(num_columns: int, num_changes: int) -> bool:
    return num_columns > _FEW_COLUMNS and num_changes > 2


def predictions(model: Model, theta: Theta, rows: Batch) -> Iterator[Tensor]:
    """`predict`, a tile at a time: `[particles, rows, ...]`."""
    tiles = abilities_of(model).tiles(count_particles(theta), rows)
    return (model.predict(theta, tile) for tile in tiles)


def variance_of_new_levels(model: Model, theta: Theta, rows: Batch) -> Tensor | None:
    """What their effects add to that of η, for some of the rows with one: `[particles, rows]`."""
    if not isinstance(model, MultilevelRegression):
        return None
    new = (rows["groups"] == NEW_LEVEL).any(1).nonzero()[:_SOME_ROWS, 0]
    spread = predictor_of(model, theta, take(rows, new)).spread if len(new) else None
    return None if spread is None else spread.square()


class ShiftedRows:
    """It keeps the rows' predictors, so that each of many levels costs only the columns it moves.

    Args:
        model: With group effects, it has just one predictor.
        theta: In float64, but for any group effects.
        rows: As the model's `predict` takes them.
    """

    def __init__(self, model: Model, family: Family, theta: Theta, rows: Batch) -> None:
        self._model, self._family, self._theta = model, family, theta
        self._rows = _as_dict(rows)
        x = self._rows["x"].double()
        whole = predictors.coefficients(family, theta)
        whole = whole.view(count_particles(theta), -1, x.shape[1] + 1)
        self._slopes = whole[..., :-1]
        #: `[particles, rows]`: what the effects of new levels add to η's, if any row has one.
        self._variance: Tensor | None = None
        if isinstance(model, MultilevelRegression):
            eta, spread = predictor_of(model, theta, rows)[:2]
            self._etas, self._variance = eta[:, None], None if spread is None else spread.square()
            return
        self._etas = (self._slopes @ x.T).add_(whole[..., -1:])
        if "offset" in self._rows:
            self._etas[:, : whole.shape[1] - len(family.predicted)] += self._rows["offset"]

    def predictions(self, changed: Batch) -> Iterator[Tensor]:
        """As the function of that name."""
        new = _as_dict(changed)
        if all(torch.equal(new[name], self._rows[name]) for name in new if name != "x"):
            return self._means(new["x"])
        return predictions(self._model, self._theta, changed)

    def _means(self, x: Tensor) -> Iterator[Tensor]:
        old, theta, family = self._rows["x"], self._theta, self._family
        tiles, count = abilities_of(self._model).tiles, self._etas[..., 0].numel()
        moved = (x != old).any(0).nonzero()[:, 0]
        steps, slopes = x[:, moved].double() - old[:, moved], self._slopes[..., moved]
        stop = 0
        for step in tiles(count, steps):
            span, stop = slice(stop, stop + len(step)), stop + len(step)
            etas = (slopes @ step.T).add_(self._etas[..., span])
            if self._variance is None:
                yield predictors.mean_at(family, theta, etas)
            else:
                extras = predictors.constants(family, theta)[..., None]
                yield population_mean(family, etas[:, 0], self._variance[:, span], extras)


def _as_dict(rows: Batch) -> Mapping[str, Tensor]:
    return rows if isinstance(rows, Mapping) else {"x": rows}

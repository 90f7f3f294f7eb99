"""Levels that a fit never saw, told apart so that the rows of each can share its effects."""

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import torch
from torch import Generator

from torchsmc.core.model import Theta
from torchsmc.models.multilevel.groups import covariance_factor
from torchsmc.regression.groups.groupings import Groupings
from torchsmc.runtime import rng
from torchsmc.tables.cells import Spelling
from torchsmc.tables.levels import NEW, Levels


class _OpenLevels(Levels):
    """Each new level gets a code of its own, below `NEW`."""

    def __init__(self, name: str, known: list[str] | None) -> None:
        super().__init__(name, 0, known, unknown=NEW)
        self._others = Levels(name, math.inf)

    def _known(self, text: str, spelling: Spelling) -> float:
        code = super()._known(text, spelling)
        other = self._others._add(text, spelling) if code == NEW else math.nan
        return code if math.isnan(other) else NEW - 1 - other


@dataclass(frozen=True)
class OpenGroupings(Groupings):
    """They number new levels after the known ones, as these come."""

    #: For each grouping, the codes of its new levels by those of their factors.
    _seen: dict[int, dict[tuple[int, ...], int]] = field(default_factory=dict)

    @cached_property
    def levels(self) -> list[Levels]:
        return [_OpenLevels(factor.name, factor.levels) for factor in self.factors]

    def codes(self, values: np.ndarray) -> list[np.ndarray]:
        factors = values[:, -len(self.factors) :].astype(np.int64)
        found = super().codes(np.maximum(factors, NEW))
        for number, ((own, _), codes) in enumerate(zip(self.parts, found, strict=True)):
            seen, first = self._seen.setdefault(number, {}), self[number].num_levels
            keys = map(tuple, factors[codes == NEW][:, own].tolist())
            codes[codes == NEW] = [seen.setdefault(key, first + len(seen)) for key in keys]
        return found

    def count_new(self, grouping: int) -> int:
        return len(self._seen.get(grouping, ()))


def with_new_effects(theta: Theta, name: str, count: int, generator: Generator) -> Theta:
    """The draws, with effects for `count` more levels that come from the population."""
    known, factor = theta[name], covariance_factor(theta, name).double()
    new = rng.normal((len(known), count, known.shape[2]), generator) @ factor.mT
    return theta | {name: torch.cat([known, new.to(known.dtype)], 1)}

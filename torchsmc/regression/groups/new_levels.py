"""The levels of rows to simulate. New ones are told apart, so that their rows share effects."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import torch
from torch import Generator

from torchsmc.core.model import Theta
from torchsmc.data.batch import take
from torchsmc.models.multilevel.groups import covariance_factor
from torchsmc.regression.design import Design
from torchsmc.regression.groups.groupings import Groupings
from torchsmc.results.posterior import Posterior
from torchsmc.results.predictive import pick_places
from torchsmc.runtime import rng
from torchsmc.tables.levels import NEW, Levels, OpenLevels


@dataclass(frozen=True)
class OpenGroupings(Groupings):
    """They number the levels that they meet, known or new, from 0 as these come.

    So a few rows need draws of only their own levels' effects, however many the fit has.
    """

    #: For each grouping, the numbers of its new levels by the codes of their factors.
    _new: dict[int, dict[tuple[int, ...], int]] = field(default_factory=dict)
    #: For each grouping, its own codes by those of the fit, in which new levels are negative.
    _met: dict[int, dict[int, int]] = field(default_factory=dict)

    @cached_property
    def levels(self) -> list[Levels]:
        return [OpenLevels(own.name, own.levels, own.is_text) for own in self.factors]

    def codes(self, values: np.ndarray) -> list[np.ndarray]:
        factors = values[:, -len(self.factors) :].astype(np.int64)
        found = super().codes(factors)
        for number, ((own, _), codes) in enumerate(zip(self.parts, found, strict=True)):
            new, met = self._new.setdefault(number, {}), self._met.setdefault(number, {})
            keys = map(tuple, factors[codes == NEW][:, own].tolist())
            codes[codes == NEW] = [new.setdefault(key, NEW - len(new)) for key in keys]
            distinct, places = np.unique(codes, return_inverse=True)
            codes[:] = np.array([met.setdefault(k, len(met)) for k in distinct.tolist()])[places]
        return found

    def met(self, grouping: int) -> list[int]:
        """The fit's code for each level so far, or a negative one."""
        return list(self._met.get(grouping, ()))


class PickedDraws:
    """Equally weighted draws, whose group effects wait until the rows' levels are known."""

    def __init__(self, design: Design, joint: Posterior, count: int, generator: Generator) -> None:
        self._varying, self._joint, self._generator = design.varying, joint, generator
        effects = {varying.key for varying in design.varying}
        others = {name: draws for name, draws in joint.draws.items() if name not in effects}
        self._places = pick_places(joint, count, generator, others)
        self._others = take(others, self._places)

    def for_levels(self, groupings: OpenGroupings, least_rows: float = 0) -> Theta:
        """With the effects of the levels that were met. New ones come from the population.

        So do all those of a grouping whose levels had fewer than `least_rows` rows on average.
        """
        theta = dict(self._others)
        for varying in self._varying:
            known, met = self._joint.draws[varying.key], groupings.met(varying.block.grouping)
            codes = torch.tensor(met, dtype=torch.int64, device=known.device)
            if self._joint.num_rows < least_rows * known.shape[1]:
                codes.fill_(NEW)
            effects = known[self._places[:, None], codes.clamp(min=0)]
            white = rng.normal(effects[:, codes < 0].shape, self._generator)
            factor = covariance_factor(theta, varying.key).double()
            effects[:, codes < 0] = (white @ factor.mT).to(effects.dtype)
            theta[varying.key] = effects
        return theta

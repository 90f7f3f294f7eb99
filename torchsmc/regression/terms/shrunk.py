"""Columns whose coefficients are normal about zero, with an sd that is a parameter."""

import numpy as np

from torchsmc.core.model import Theta
from torchsmc.models.glm.assembled import Shrinkage
from torchsmc.models.multilevel.groups import DEFAULT_SD_PRIOR
from torchsmc.problems import Entry
from torchsmc.regression.distributions import OF_POSITIVES, Priors, as_plain, show_prior
from torchsmc.regression.terms.base import Blueprint, Place, Slot, Term


class Shrunk(Term):
    """Its one line is that sd. The columns' variances add up to 1, so it is the whole term's."""

    def __init__(self, name: str, stored: slice, place: Place) -> None:
        self._stored, self._place = stored, place
        self.column_names = [
            place.label(f"{name}[{k + 1}]") for k in range(stored.stop - stored.start)
        ]
        self._entries = slice(place.start, place.start + len(self.column_names))
        self._key, self._name = f"{place.beta}_sd{place.start}", place.line(f"sd({name})")
        self.slots = [Slot(self._name, OF_POSITIVES)]

    def columns(self, stored: np.ndarray) -> np.ndarray:
        return stored[:, self._stored]

    def build(self, blueprint: Blueprint, priors: Priors) -> None:
        beta, unit = self._place.beta, self._place.unit
        blueprint.slopes[beta] += [("Normal", 0.0, 1.0)] * len(self.column_names)
        blueprint.others[self._key] = priors.of_positive(self._name, unit, DEFAULT_SD_PRIOR)
        blueprint.shrinkages.append(Shrinkage(self._key, beta, self._entries))

    def lines(self, draws: Theta) -> Theta:
        return {self._name: draws[self._key] * self._place.unit}

    def default_priors(self, priors: Priors) -> list[str]:
        is_default = self._name not in priors.by_name
        return [f"{self._name} ~ {show_prior(as_plain(DEFAULT_SD_PRIOR))}"] * is_default

    def name_of(self, entry: Entry) -> str | None:
        if entry.name == self._place.beta and entry.place:
            return dict(enumerate(self.column_names, self._entries.start)).get(entry.place[-1])
        return self._name if entry.name == self._key else None

"""The scale that some plain slopes share, under a ridge or a horseshoe prior."""

from collections.abc import Sequence

from torchsmc.core.model import Theta
from torchsmc.core.shrinkage import Shrinkage
from torchsmc.problems import Entry
from torchsmc.regression.distributions import OF_POSITIVES, Prior, Priors, show_prior
from torchsmc.regression.terms.base import Blueprint, Place, Slot, Term


class LearntScale(Term):
    """It is that of the slopes of standardised columns, in the predictor's units.

    A horseshoe also has a half-Cauchy scale for each slope, and is regularised: a slope that
    escapes the shrinking has the usual prior (Piironen and Vehtari, 2017).
    """

    def __init__(self, kind: str, entries: Sequence[int], place: Place) -> None:
        self._kind, self._entries, self._place = kind, entries, place
        self._key, self._name = f"{place.beta}_{kind}", place.line(f"sd({kind})")
        self.column_names, self.slots = [], [Slot(self._name, OF_POSITIVES)]
        # However many the slopes are, together they then explain about what one column might.
        self._default: Prior = "HalfCauchy", len(entries) ** -0.5

    def build(self, blueprint: Blueprint, priors: Priors) -> None:
        count, beta = len(self._entries), self._place.beta
        blueprint.scales[self._key] = [
            priors.standardised(self._name, self._place.unit, self._default)
        ]
        shrinkage = Shrinkage(beta, self._entries, {self._key: [0] * count})
        if self._kind == "horseshoe":
            blueprint.scales[f"{beta}_local"] = [("HalfCauchy", 1.0)] * count
            scales = {**shrinkage.scales, f"{beta}_local": range(count)}
            shrinkage = shrinkage._replace(scales=scales, slab=priors.scale)
        blueprint.shrinkages.append(shrinkage)

    def lines(self, draws: Theta) -> Theta:
        return self._place.by_class([self._name], draws[self._key] * self._place.unit)

    def default_priors(self, priors: Priors) -> list[str]:
        return [f"{self._name} ~ {show_prior(self._default)}"] * (self._name not in priors.by_name)

    def name_of(self, entry: Entry) -> str | None:
        if entry.name == f"{self._place.beta}_local" and self._kind == "horseshoe":
            return self._place.label("a slope's own scale")
        return self._name if entry.name == self._key else None

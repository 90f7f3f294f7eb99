"""The family's parameters that have no terms, and so are the same for every row."""

from collections.abc import Sequence
from itertools import pairwise

from torchsmc.core.model import Theta
from torchsmc.core.ordering import Sorted
from torchsmc.families.parameters import Parameter
from torchsmc.problems import Entry
from torchsmc.regression.distributions import Priors, allowed_for, as_plain, make_prior, show_prior
from torchsmc.regression.terms.base import Blueprint, Place, Slot, Term
from torchsmc.regression.terms.coefficients import Coefficients


class Constant(Term):
    """`place` has the target's unit."""

    def __init__(self, parameter: Parameter, place: Place) -> None:
        assert parameter.prior is not None
        self._key, self._default = parameter.name, parameter.prior
        self._name = place.line(parameter.name)
        self._unit = place.unit if parameter.has_units else 1.0
        self.column_names = []
        self.slots = [Slot(self._name, allowed_for(parameter))]

    def build(self, blueprint: Blueprint, priors: Priors) -> None:
        blueprint.others[self._key] = priors.of_positive(self._name, self._unit, self._default)

    def lines(self, draws: Theta) -> Theta:
        return {self._name: draws[self._key] * self._unit}

    def default_priors(self, priors: Priors) -> list[str]:
        is_default = self._name not in priors.by_name
        return [f"{self._name} ~ {show_prior(as_plain(self._default))}"] * is_default

    def name_of(self, entry: Entry) -> str | None:
        return self._name if entry.name == self._key else None


class Cutpoints(Term):
    """Between ranked classes. They take the place, and the prior, of the intercept."""

    def __init__(self, coefficients: Coefficients, classes: Sequence[str]) -> None:
        self._coefficients, self.column_names, self.slots = coefficients, [], []
        self.names = [coefficients.place.line(f"{low}|{high}") for low, high in pairwise(classes)]

    def build(self, blueprint: Blueprint, priors: Priors) -> None:
        each = make_prior(self._coefficients.standardised_priors(priors)[0])
        blueprint.others["cutpoints"] = Sorted(each, len(self.names))

    def lines(self, draws: Theta) -> Theta:
        values = draws["cutpoints"].T - self._coefficients.in_user_units(draws)[:, 0]
        return dict(zip(self.names, values, strict=True))

    def default_priors(self, priors: Priors) -> list[str]:
        return []

    def name_of(self, entry: Entry) -> str | None:
        return self.names[entry.place[-1]] if entry.name == "cutpoints" and entry.place else None

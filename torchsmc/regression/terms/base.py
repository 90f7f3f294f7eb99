"""A term owns its columns, its block of the prior, its scales and its lines in the summary."""

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from torch import Tensor
from torch.distributions import Distribution

from torchsmc.core.model import Theta
from torchsmc.core.shrinkage import Shrinkage
from torchsmc.models.glm.predictors import coefficient_names
from torchsmc.models.multilevel.groups import GroupEffects
from torchsmc.problems import Entry
from torchsmc.regression.distributions import Allowed, Prior, Priors


class Slot(NamedTuple):
    """A line of the summary that a user may give a prior."""

    name: str
    allowed: Allowed
    #: As the formula has it. A prior for this goes to all its slots.
    term: str = ""
    #: Another spelling of `name`.
    alias: str = ""


@dataclass
class Blueprint:
    """A model in the making, to which each term adds its part, on the standardised scale."""

    #: By the name of a vector of coefficients: the prior of each, in the order of the columns.
    slopes: dict[str, list[Prior]] = field(default_factory=lambda: defaultdict(list))
    #: Every other parameter but the group effects', by its name in the model.
    others: dict[str, Distribution] = field(default_factory=dict)
    #: By the name of a vector of scales: the prior of each.
    scales: dict[str, list[Prior]] = field(default_factory=dict)
    shrinkages: list[Shrinkage] = field(default_factory=list)
    groups: dict[str, GroupEffects] = field(default_factory=dict)


class Names:
    """Hands out the names of a fit's lines. One that is taken gets brackets."""

    def __init__(self) -> None:
        self._taken: set[str] = set()

    def take(self, name: str) -> str:
        while name in self._taken:
            name = f"({name})"
        self._taken.add(name)
        return name


@dataclass(frozen=True)
class Place:
    """Where a term stands."""

    #: The family's parameter whose predictor it adds to. Empty for the first.
    parameter: str
    #: The user's predictor is `unit` times the model's, plus `shift`.
    unit: float
    shift: float
    names: Names
    #: The first of that predictor's coefficients that is the term's own.
    start: int = 0
    #: The target's classes, but the first, if each has a predictor.
    classes: Sequence[str] = ()

    @property
    def beta(self) -> str:
        """The model's name for the predictor's coefficients."""
        return coefficient_names(self.parameter)[0]

    def label(self, name: str) -> str:
        return f"{self.parameter}: {name}" if self.parameter else name

    def line(self, name: str) -> str:
        """The name of a new line in the summary."""
        return self.names.take(self.label(name))

    def by_class(self, names: Sequence[str], values: Tensor) -> Theta:
        """Lines from `[draws, names]`, or from `[draws, classes, names]`."""
        if not self.classes:
            return dict(zip(names, values.T, strict=True))
        return {
            f"{level}: {name}": values[:, k, j]
            for k, level in enumerate(self.classes)
            for j, name in enumerate(names)
        }


class Term(ABC):
    #: The part of a batch that its columns go to, and their names.
    part: str = "x"
    column_names: list[str]
    slots: list[Slot]

    def columns(self, stored: np.ndarray) -> np.ndarray:
        """`[rows, columns]`, from the stored features. A term that has none is never asked."""
        raise NotImplementedError

    @abstractmethod
    def build(self, blueprint: Blueprint, priors: Priors) -> None:
        """Add its coefficients and scales. Saved fits are checked against the model's values."""

    @abstractmethod
    def lines(self, draws: Theta) -> Theta:
        """From the model's draws, its lines in the summary: `[draws]` each, in the user's units."""

    @abstractmethod
    def default_priors(self, priors: Priors) -> list[str]:
        """Those that it still has, such as "sigma ~ HalfCauchy(2.5)"."""

    def name_of(self, entry: Entry) -> str | None:
        """What a warning calls one of the model's numbers, if it is this term's."""
        return None

"""R's `scale`, and `center`."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from torchsmc.regression.formula import calls
from torchsmc.regression.formula.syntax import Node
from torchsmc.regression.terms.basis import Basis, Numbers


@dataclass(frozen=True, kw_only=True)
class Centred(Basis):
    is_linear, is_well_conditioned = True, False
    kind: str = "center"
    #: What is subtracted, and what then divides.
    shifts: list[float] = field(default_factory=list)
    norms: list[float] = field(default_factory=lambda: [1.0])

    @classmethod
    def parse(cls, call: Node) -> tuple[Node, Basis]:
        return calls.arguments(call, ["x"])["x"], cls()

    def learn(self, numbers: Numbers) -> Self:
        numbers.require_distinct(2)
        return replace(self, shifts=[float(np.average(numbers.x, weights=numbers.weights))])

    def columns(self, x: np.ndarray) -> np.ndarray:
        return (x[None] - self.shifts[0]) / self.norms[0]


@dataclass(frozen=True, kw_only=True)
class Scaled(Centred):
    kind: str = "scale"

    def learn(self, numbers: Numbers) -> Self:
        centred, x, weights = super().learn(numbers), numbers.x, numbers.weights
        variance = float(np.average((x - centred.shifts[0]) ** 2, weights=weights))
        rows = max(float(weights.sum()), len(x))  # weights may be shares
        return replace(centred, norms=[(variance * rows / (rows - 1)) ** 0.5])

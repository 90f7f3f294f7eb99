"""R's `poly`: orthogonal polynomials, or plain powers."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from torchsmc.regression.formula import calls
from torchsmc.regression.formula.syntax import FormulaError, Node
from torchsmc.regression.terms.basis import Basis, Numbers


@dataclass(frozen=True, kw_only=True)
class Polynomial(Basis):
    kind: str = "poly"
    #: The three-term recurrence of Kennedy and Gentle (1980), for unit columns.
    shifts: list[float] = field(default_factory=list)
    norms: list[float] = field(default_factory=list)

    @classmethod
    def parse(cls, call: Node) -> tuple[Node, Basis]:
        found = calls.arguments(call, ["x", "degree", "raw"])
        degree = calls.whole(found["degree"], 1, calls.MAX_DEGREE) if "degree" in found else 1
        if "raw" in found and found["raw"].text not in calls.TRUTHS:
            raise FormulaError("raw is TRUE or FALSE", found["raw"].at)
        is_raw = "raw" in found and calls.TRUTHS[found["raw"].text]
        return found["x"], Powers(size=degree) if is_raw else cls(size=degree)

    def learn(self, numbers: Numbers) -> Self:
        numbers.require_distinct(self.size + 1)
        x, weights = numbers.x, numbers.weights
        shifts, norms = [], [float(np.sqrt(weights.sum()))]
        before, last = np.zeros_like(x), np.full_like(x, 1 / norms[0])
        for _ in range(self.size):
            shifts.append(float(weights @ (x * last**2)))
            raised = (x - shifts[-1]) * last - norms[-1] * before
            norms.append(float(np.sqrt(weights @ raised**2)))
            before, last = last, raised / norms[-1]
        return replace(self, shifts=shifts, norms=norms)

    def columns(self, x: np.ndarray) -> np.ndarray:
        columns = [np.zeros_like(x), np.full_like(x, 1 / self.norms[0])]
        for k, shift in enumerate(self.shifts):
            raised = (x - shift) * columns[-1] - self.norms[k] * columns[-2]
            columns.append(raised / self.norms[k + 1])
        return np.stack(columns[2:])


@dataclass(frozen=True, kw_only=True)
class Powers(Polynomial):
    is_function = is_well_conditioned = False
    kind: str = "raw"

    @property
    def follows_rows(self) -> bool:
        return False

    def learn(self, numbers: Numbers) -> Self:
        numbers.require_distinct(self.size + 1)
        return self

    def columns(self, x: np.ndarray) -> np.ndarray:
        return x ** np.arange(1, self.size + 1)[:, None]

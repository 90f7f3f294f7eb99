"""A fit whose group effects are all zero, and whose rows need no groupings."""

from dataclasses import dataclass, replace

import numpy as np

from torchsmc.regression.design import Design
from torchsmc.regression.groups.new_levels import OpenGroupings
from torchsmc.results.posterior import Posterior, assemble, for_rows, parts_of

_CONSTANT = "number", 0.0


@dataclass(frozen=True)
class OneLevel(OpenGroupings):
    """Every row is at the first level, whatever its factors are."""

    def codes(self, values: np.ndarray) -> list[np.ndarray]:
        return [np.zeros(len(values), np.int64) for _ in self.parts]

    def met(self, grouping: int) -> list[int]:
        return [0]


def for_population(design: Design, posterior: Posterior) -> tuple[Design, Posterior]:
    if not design.groupings:
        return design, posterior
    factors = [replace(own, expression=_CONSTANT) for own in design.groupings.factors]
    parts = parts_of(for_rows(posterior))
    zeros = {own.key: parts.draws[own.key][:, :1].clone().zero_() for own in design.varying}
    return (
        replace(design, groupings=OneLevel(factors, design.groupings.parts)),
        assemble(parts.with_draws(parts.draws | zeros)),
    )

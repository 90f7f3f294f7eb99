"""Algorithm 1 of Smolyakov, Liu and Fisher: the batch size m that minimises (m w_z + w_θ) τ(m)."""

import math
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import NamedTuple

from torchsmc.errors import ArgumentError

#: Neighbours on the grid differ by this factor, as in the paper.
GRID_RATIO = 4


class Costs(NamedTuple):
    """Of redrawing one row's latent (w_z) and of drawing the globals (w_θ), in any one unit."""

    row: float
    draw: float

    def iteration(self, batch_size: float) -> float:
        return batch_size * self.row + self.draw


def objective(times: Mapping[float, float], costs: Costs) -> dict[float, float]:
    """The cost of one effective draw at each batch size, from τ in global draws."""
    return {size: costs.iteration(size) * time for size, time in times.items()}


def best_size(times: Mapping[float, float], costs: Costs) -> float:
    values = objective(times, costs)
    return min(values, key=lambda size: (values[size], -size))


def grid(num_rows: int, costs: Costs) -> list[float]:
    """A full scan, a quarter of it, and so on while the rows are a fair part of the cost.

    τ in sweeps levels off as batches shrink, so below that point only the cost changes.
    """
    sizes: list[float] = [num_rows]
    while sizes[-1] * costs.row > costs.draw / GRID_RATIO and sizes[-1] > GRID_RATIO**-2:
        size = sizes[-1] / GRID_RATIO
        sizes.append(math.ceil(size) if sizes[-1] > 1 else size)
    return sizes


def schedule(batch_size: float) -> tuple[int, int]:
    """The rows and the global draws in one iteration. A batch of 1/k is one row and k draws."""
    return (int(batch_size), 1) if batch_size >= 1 else (1, round(1 / batch_size))


def checked_batch_size(value: object) -> str | float:
    if isinstance(value, str):
        if value in ("auto", "full"):
            return value
    elif isinstance(value, Real) and not isinstance(value, bool) and 0 < float(value) < math.inf:
        size = float(value)
        if size.is_integer():
            return int(size)
        if size < 1 and math.isclose(1 / size, round(1 / size), rel_tol=1e-2):
            return 1 / round(1 / size)
    raise ArgumentError(
        'batch_size must be "auto", "full", a number of rows, or 1/k for k global draws a row, '
        f"got {value!r}",
        kind="out-of-range",
        parameter="batch_size",
    )


def checked_costs(value: object) -> str | Costs:
    if isinstance(value, str):
        if value in ("counted", "measured"):
            return value
    elif isinstance(value, Sequence) and len(value) == 2:
        costs = Costs(*map(float, value))
        if all(0 < cost < math.inf for cost in costs):
            return costs
    raise ArgumentError(
        'costs must be "counted", "measured" or two positive numbers, the costs of a row and of '
        f"a global draw, got {value!r}",
        kind="out-of-range",
        parameter="costs",
    )

"""What `loo` returns."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from torchsmc.problems import Problem
from torchsmc.results.loo.outcomes import Outcomes
from torchsmc.results.summary import count_of_rows, format_table, to_precision

#: Rows that are worked on at once, so that no sum needs a copy of them all. Not sensitive.
CHUNK = 2**16


@dataclass(frozen=True, eq=False, repr=False)
class Loo:
    """How well a model predicts each row from all the others."""

    #: The sum of `pointwise`, with the rows' weights. Higher is better.
    elpd: float
    #: Its standard error, from the spread between rows.
    se: float
    #: The effective number of parameters: how much better the rows score when they are left in.
    p_eff: float
    #: `[rows]`: the log predictive density of one copy of each row. NaN for a dropped row.
    pointwise: Tensor
    #: `[rows]`: the shape of the tail of each row's importance ratios. NaN for a dropped row.
    pareto_k: Tensor
    #: A row whose `pareto_k` is above this is unreliable.
    k_threshold: float
    #: The warnings that were given.
    notes: list[str]
    _frequencies: Tensor | None
    _outcomes: Outcomes
    _problems: Sequence[Problem] = ()

    def __repr__(self) -> str:
        verdict = f"No row has a Pareto k above {self.k_threshold:.2f}."
        notes = [f"Note: {note}" for note in self.notes]
        return "\n".join([figures(self), "", *[verdict] * (not count_unreliable(self)), *notes])


class Scored(NamedTuple):
    """What a `Loo` keeps from users."""

    #: `[rows]`, if any is not 1.
    frequencies: Tensor | None
    outcomes: Outcomes
    #: Its `notes` are their messages.
    problems: Sequence[Problem]


def scored(loo: Loo) -> Scored:
    return Scored(loo._frequencies, loo._outcomes, loo._problems)


def count_unreliable(loo: Loo) -> int:
    return int((loo.pareto_k > loo.k_threshold).count_nonzero())


def figures(loo: Loo) -> str:
    """A title, and a table of the totals."""
    num_dropped = int(loo.pointwise.isnan().count_nonzero())
    title = f"Leave-one-out on {count_of_rows(len(loo.pointwise) - num_dropped)}"
    if loo._frequencies is not None:
        title += f", which stand for {float(loo._frequencies.sum()):,.10g}"
    if num_dropped:
        title += f" ({num_dropped:,} dropped)"
    lines = [[name, to_precision(getattr(loo, name), loo.se)] for name in ("elpd", "se")]
    return f"{title}\n\n{format_table([*lines, ['p_eff', f'{loo.p_eff:.1f}']])}"


def sum_and_error(
    values: Tensor, frequencies: Tensor | None, less: Tensor | None = None
) -> tuple[float, float]:
    """The sum over rows of `values - less`, and √(n × variance). A NaN is no row."""

    def total(power: int, centre: float = 0.0) -> float:
        result = 0.0
        for start in range(0, len(values), CHUNK):
            rows = slice(start, start + CHUNK)
            part = values[rows] - (centre if less is None else less[rows] + centre)
            part = part**power if power else part == part
            result += float((part if frequencies is None else part * frequencies[rows]).nansum())
        return result

    whole = total(1)
    if not math.isfinite(whole):
        return whole, math.nan
    return whole, math.sqrt(total(2, whole / total(0)))

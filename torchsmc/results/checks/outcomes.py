"""Observed outcomes beside simulated ones, and the residuals of both."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from statistics import NormalDist

import numpy as np
import torch

#: Simulated tables that give each row its mean, sd and ranks, and others that stand in for the
#: observed one. Under a right model nothing tells it from them.
REFERENCES, REPLICATES = 100, 200
# The variance that so few simulations can miss in a row whose events are rare.
_UNSEEN_VARIANCE = 4 / REFERENCES
# Of unordered classes, the commonest are checked, each against the rest.
_MOST_CLASSES = 6
_SCORES = np.array(
    [NormalDist().inv_cdf((rank + 0.5) / (REFERENCES + 1)) for rank in range(REFERENCES + 1)], "f4"
)


@dataclass(frozen=True)
class Outcome:
    """One number for each row, in the model's units."""

    name: str
    #: `[rows, 1 + REPLICATES]`: the observed table, and then the replicates.
    tables: np.ndarray
    #: `[rows, REFERENCES]`
    references: np.ndarray
    #: The model's mean for each row: `[rows]`, or `[rows, classes]`.
    predicted: np.ndarray
    is_discrete: bool
    #: Their names, if the numbers stand for classes.
    classes: Sequence[str] = ()
    is_ordered: bool = True
    trials: np.ndarray | None = None
    #: The centre and scale that lead to the user's units.
    units: tuple[float, float] = (0.0, 1.0)
    #: Whether the model could give the rows another spread about the same means.
    has_free_spread: bool = False
    #: `[rows]`: the share of each row's predictive variance that is doubt about its mean.
    leverage: np.ndarray | None = None
    #: Where zeros have a chance of their own: which rows are above zero, and their outcomes beside
    #: ones that were simulated to be so too.
    above_zero: "tuple[np.ndarray, Outcome] | None" = None

    @property
    def is_quantity(self) -> bool:
        """Whether it has a spread and tails, beyond a probability for each class."""
        return not self.classes and not (self.is_discrete and self.tables[:, 1:].max() <= 1)

    def averageable(self) -> Iterator["Outcome"]:
        """Itself, or for unordered classes whether a row is in each."""
        if self.is_ordered:
            ranks = np.arange(len(self.classes))
            yield (
                replace(self, predicted=self.predicted @ ranks) if self.predicted.ndim > 1 else self
            )
            return
        sizes = np.bincount(self.tables[:, 0].astype(np.intp), minlength=len(self.classes))
        for k in np.sort(np.argsort(-sizes, kind="stable")[:_MOST_CLASSES]):
            tables, references = ((own == k).astype("f4") for own in (self.tables, self.references))
            name = f"{self.name} = {self.classes[k]}"
            yield Outcome(name, tables, references, self.predicted[:, k], True)

    def whether_zero(self) -> "Outcome":
        tables, references = ((own == 0).astype("f4") for own in (self.tables, self.references))
        return Outcome(self.name, tables, references, references.mean(1), True)

    @cached_property
    def variance(self) -> np.ndarray:
        return self.references.var(1, dtype=float)

    def standardised(self) -> np.ndarray:
        """Pearson residuals, shaped as `tables`."""
        sd = np.sqrt(self.variance + _UNSEEN_VARIANCE * self.is_discrete)
        gaps = self.tables - self.references.mean(1, keepdims=True)
        return np.divide(gaps, np.where(sd > 0, sd, 1)[:, None], out=gaps).astype("f4", copy=False)

    def ranks(self, tables: np.ndarray, side: str = "left") -> np.ndarray:
        """How many of its row's references lie below each value, or with "right" not above it."""
        ordered, values = np.sort(self.references), np.ascontiguousarray(tables)
        pair = torch.from_numpy(ordered), torch.from_numpy(values)
        return torch.searchsorted(*pair, side=side, out_int32=True).numpy()

    def residuals(self) -> np.ndarray:
        """Their mean does not depend on the row if only the family is wrong.

        Normal scores of the ranks withstand any tails. But those of overdispersed counts drift
        with the mean, which would pass for a missing curve.
        """
        if self.is_discrete:
            return self.standardised()
        # Tied zeros share the scores of their ranks.
        ties = np.count_nonzero(self.references == 0, 1)
        scores = _SCORES[ranks := self.ranks(self.tables)]
        if ties.any():
            sums = np.append(0, _SCORES.cumsum())
            rows, tables = np.nonzero(self.tables == 0)
            first, count = ranks[rows, tables], ties[rows] + 1
            scores[rows, tables] = (sums[first + count] - sums[first]) / count
        return scores


def side_by_side(
    name: str,
    observed: np.ndarray,
    simulated: np.ndarray,
    sources: np.ndarray,
    may_be_tally: bool,
) -> Outcome:
    """`simulated` is `[draws, rows]`, and `sources` says which row of the data each is a copy of.

    Copies are independent only if they can be a tally. Otherwise they are one observation that
    counts several times, and so they are in each simulated table too.
    """
    is_discrete = all((own == own.round()).all() for own in (observed, simulated))
    if not (is_discrete and may_be_tally) and sources[-1] < len(sources) - 1:
        simulated = simulated[:, sources.searchsorted(sources)]
    references = np.ascontiguousarray(simulated[:REFERENCES].T)
    tables = np.empty((len(observed), 1 + REPLICATES))
    tables[:, 0], tables[:, 1:] = observed, simulated[REFERENCES:].T
    return Outcome(
        name, tables, references, references.mean(1), is_discrete, has_free_spread=not is_discrete
    )


def fill_in(
    observed: np.ndarray, simulated: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> np.ndarray:
    """Each value that is only known to lie between these becomes a simulated one there, if any is.

    Rows try the draws in turn from different starts, so that no replicate resembles the result.
    """
    filled, waiting = observed.copy(), np.flatnonzero(lower < upper)
    for turn in range(len(simulated)):
        offered = simulated[(waiting + turn) % len(simulated), waiting]
        fits = (lower[waiting] < offered) & (offered < upper[waiting])
        filled[waiting[fits]], waiting = offered[fits], waiting[~fits]
    return filled

"""Finding the columns that earlier ones add up to, as R's `lm` does."""

from contextlib import suppress
from typing import Any

import numpy as np

from torchsmc.regression.design import Design

# The share of a column's variance that earlier ones must leave. Float32 rounding leaves 1e-15.
ALIAS_TOLERANCE = 1e-11
# Weights below this are that rounding too.
_NEGLIGIBLE = 1e-7


class RankCheck:
    def __init__(self, design: Design) -> None:
        self._design, self._full_rank = design, False
        self._gram = np.zeros((len(design.regressors) + 1,) * 2)
        self._num_rows, self._next_check = 0, len(self._gram)

    def add(self, stored: np.ndarray) -> None:
        """Take rows of the stored features."""
        # More rows cannot lower the rank, so most tables need only their first rows.
        if self._full_rank:
            return
        x = self._design.expand(stored.astype(np.float64))
        x = np.column_stack([np.full(len(x), float(self._design.intercept)), x])
        self._gram += x.T @ x
        self._num_rows += len(x)
        if self._num_rows >= self._next_check:
            self._full_rank, self._next_check = self._has_full_rank(), 2 * self._num_rows

    def aliased(self) -> list[Any]:
        """As `Design.aliased` has them, by a Cholesky factor that skips columns with no pivot."""
        if self._full_rank:
            return []
        gram, factor = self._gram, np.zeros_like(self._gram)
        kept, gone = list[int](), list[int]()
        for i in range(not self._design.intercept, len(gram)):
            left = gram[i:, i] - factor[i:, :i] @ factor[i, :i]
            if left[0] <= ALIAS_TOLERANCE * gram[i, i]:
                gone.append(i)
            else:
                kept.append(i)
                factor[i:, i] = left / np.sqrt(left[0])
        weights = np.linalg.solve(factor[np.ix_(kept, kept)].T, factor[np.ix_(gone, kept)].T)
        return [
            [column, [[j, w] for j, w in zip(kept, own, strict=True) if abs(w) > _NEGLIGIBLE]]
            for column, own in zip(gone, weights.T.tolist(), strict=True)
        ]

    def _has_full_rank(self) -> bool:
        first = int(not self._design.intercept)
        gram = self._gram[first:, first:]
        with suppress(np.linalg.LinAlgError):
            pivots = np.linalg.cholesky(gram).diagonal() ** 2
            return bool((pivots > ALIAS_TOLERANCE * gram.diagonal()).all())
        return False

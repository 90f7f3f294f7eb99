"""Columns that earlier ones add up to, exactly or nearly."""

from collections.abc import Collection
from contextlib import suppress
from dataclasses import replace

import numpy as np

from torchsmc.problems import Problem
from torchsmc.regression.coding import Atom
from torchsmc.regression.design import Design
from torchsmc.regression.terms.coefficients import Aliased, Coefficients, Predictor, Whitened
from torchsmc.regression.variables import Variable
from torchsmc.runtime.ranks import Ranks
from torchsmc.tables.cells import show

# The share of a column's variance that earlier ones must leave. Float32 rounding leaves 1e-15.
ALIAS_TOLERANCE = 1e-11
# Weights below this are that rounding too.
_NEGLIGIBLE = 1e-7


class RankCheck:
    """Of each predictor's plain columns."""

    def __init__(self, design: Design, num_rows: int) -> None:
        self._design = design
        # With fewer rows than columns, all are collinear, and only the prior tells them apart.
        most = np.inf if "weights" in design.roles else num_rows - 1
        terms = enumerate(design.coefficients)
        self._grams = {k: _Gram(term) for k, term in terms if 0 < len(term.regressors) < most}

    def add(self, stored: np.ndarray, weights: np.ndarray | None) -> None:
        """Take rows of the stored features."""
        for gram in self._grams.values():
            gram.add(stored, weights)

    def finish(self, num_rows: int, ranks: Ranks) -> tuple[Design, list[Problem]]:
        """`num_rows` are this rank's."""
        design, predictors = self._design, list(self._design.predictors)
        for gram in self._grams.values() if ranks.size > 1 else ():
            gram.add_up(num_rows, ranks)
        for k, gram in self._grams.items():
            predictors[k] = replace(predictors[k], aliased=gram.aliased())
        terms = replace(design, predictors=list(predictors)).coefficients
        for k, gram in self._grams.items():
            whitening = gram.whitening(terms[k], design.features)
            predictors[k] = replace(predictors[k], whitening=whitening)
        design = replace(design, predictors=predictors)
        return design, _aliased_notes(design)


def _aliased_notes(design: Design) -> list[Problem]:
    if not (names := [name for term in design.coefficients for name in term.left_out]):
        return []
    cause = (
        f"left out {show(names, 20)}, unless the prior is a ridge or horseshoe: each is an exact "
        "combination of the terms before it"
    )
    return [Problem("aliased", cause, parameter=names[0])]


def restored(term: Coefficients, columns: Collection[int] | None = None) -> Predictor:
    """With these of its left-out columns back, or all."""
    before, every = term.predictor, range(len(term.coding.regressors) + 1)
    aliased = [own for own in before.aliased if columns is not None and own[0] not in columns]
    old, new = (np.delete(every, [c for c, _ in own]) for own in (before.aliased, aliased))
    whitening = [(new.searchsorted(old[own]).tolist(), block) for own, block in before.whitening]
    return replace(before, aliased=aliased, whitening=whitening)


class _Gram:
    def __init__(self, term: Coefficients) -> None:
        self._term, self._intercept, self._full_rank = term, term.predictor.intercept, False
        self._gram = np.zeros((len(term.regressors) + 1,) * 2)
        self._num_rows, self._total_weight, self._next_check = 0, 0.0, len(self._gram)

    def add(self, stored: np.ndarray, weights: np.ndarray | None) -> None:
        # More rows cannot lower the rank, so most tables need only their first rows.
        if self._full_rank:
            return
        x = self._term.columns(stored.astype(np.float64))
        x = np.column_stack([np.full(len(x), float(self._intercept)), x])
        self._gram += x.T @ x if weights is None else (x.T * weights) @ x
        self._total_weight += len(x) if weights is None else float(weights.sum(dtype=float))
        self._num_rows += len(x)
        if self._num_rows >= self._next_check:
            self._full_rank, self._next_check = self._has_full_rank(), 2 * self._num_rows

    def add_up(self, num_rows: int, ranks: Ranks) -> None:
        """A rank that has stopped early stands for all its rows."""
        factor = num_rows / max(self._num_rows, 1)
        own = factor * self._gram, factor * self._total_weight, self._full_rank
        grams, weights, are_full = zip(*ranks.gather(own), strict=True)
        self._gram, self._total_weight = np.sum(grams, 0), sum(weights)
        self._full_rank = any(are_full)

    def aliased(self) -> list[Aliased]:
        """Like R's `lm`, it skips the columns with no pivot."""
        if self._full_rank:
            return []
        gram, factor = self._gram, np.zeros_like(self._gram)
        kept, gone = list[int](), list[int]()
        for i in range(not self._intercept, len(gram)):
            left = gram[i:, i] - factor[i:, :i] @ factor[i, :i]
            if left[0] <= ALIAS_TOLERANCE * gram[i, i]:
                gone.append(i)
            else:
                kept.append(i)
                factor[i:, i] = left / np.sqrt(left[0])
        weights = np.linalg.solve(factor[np.ix_(kept, kept)].T, factor[np.ix_(gone, kept)].T)
        return [
            (column, [(j, w) for j, w in zip(kept, own, strict=True) if abs(w) > _NEGLIGIBLE])
            for column, own in zip(gone, weights.T.tolist(), strict=True)
        ]

    def whitening(self, term: Coefficients, features: list[Variable]) -> list[Whitened]:
        """For the same term, once its aliased columns are gone.

        A year and its square are so nearly collinear that even a weak prior on each would flatten
        the curve. Columns that are functions of the same numbers are therefore made orthogonal.
        """
        groups: dict[frozenset[object], list[int]] = {}
        for j, regressor in enumerate(term.regressors, 1):
            key = frozenset(_origin(features[atom.feature], atom) for atom in regressor.atoms)
            groups.setdefault(key, []).append(j)
        kept, found = np.delete(range(len(self._gram)), [c for c, _ in term.predictor.aliased]), []
        for columns in (group for group in groups.values() if len(group) > 1):
            moments = self._gram[np.ix_(kept[columns], kept[columns])] / self._total_weight
            found.append((columns, np.linalg.inv(np.linalg.cholesky(moments)).T.tolist()))
        return found

    def _has_full_rank(self) -> bool:
        first = int(not self._intercept)
        gram = self._gram[first:, first:]
        with suppress(np.linalg.LinAlgError):
            pivots = np.linalg.cholesky(gram).diagonal() ** 2
            return bool((pivots > ALIAS_TOLERANCE * gram.diagonal()).all())
        return False


def _origin(feature: Variable, atom: Atom) -> object:
    """The columns that a number comes from. Dummies and proper bases stand for themselves."""
    is_own = feature.levels is not None or (feature.basis and feature.basis.is_well_conditioned)
    return atom if is_own else frozenset(feature.columns)

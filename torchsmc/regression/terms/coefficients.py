"""A predictor's intercept and plain coefficients. Centring and rank tie them into one term."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain

import numpy as np
import torch
from torch import Tensor

from torchsmc.core.model import Theta
from torchsmc.families.base import Family
from torchsmc.models.glm.predictors import coefficient_names
from torchsmc.problems import Entry
from torchsmc.regression.coding import TILE_CELLS, Coding
from torchsmc.regression.distributions import OF_COEFFICIENTS, OF_SLOPES, Prior, Priors, make_prior
from torchsmc.regression.terms.base import Blueprint, Place, Slot, Term
from torchsmc.regression.variables import Variable

# Far above float32's rounding, and far below the step of a dummy. Not sensitive.
_BEYOND_ROUNDING = 1e-3

#: A column that earlier ones add up to, and those with their weights.
Aliased = tuple[int, list[tuple[int, float]]]
#: Columns that the model gets made orthogonal, such as x and I(x^2), and the matrix that does it.
Whitened = tuple[list[int], list[list[float]]]


@dataclass(frozen=True)
class Predictor:
    """What is saved of one. Columns are numbered with the intercept as 0, even if there is none."""

    #: The family's parameter that it is for. Empty for the first.
    parameter: str
    #: The features that each plain term multiplies.
    products: list[list[int]]
    intercept: bool = True
    #: Likewise for the terms whose coefficients are shrunk, such as smooths.
    others: list[list[int]] = field(default_factory=list)
    aliased: list[Aliased] = field(default_factory=list)
    whitening: list[Whitened] = field(default_factory=list)
    #: Coefficients with a prior in the user's units. The model has them as they are, but scaled.
    direct: list[int] = field(default_factory=list)
    #: Those whose prior learns its scale, by its kind.
    learnt: dict[str, list[int]] = field(default_factory=dict)

    @property
    def has_scales(self) -> bool:
        return bool(self.others or self.learnt)


class Coefficients(Term):
    def __init__(
        self,
        predictor: Predictor,
        features: Sequence[Variable],
        place: Place,
        family: Family,
    ) -> None:
        self.predictor, self.place = predictor, place
        self.coding = Coding(features, predictor.products, predictor.intercept)
        self.regressors = [self.coding.regressors[column - 1] for column in self._kept[1:]]
        slopes = [place.line(regressor.name) for regressor in self.regressors]
        #: Of each column, from the intercept on.
        self.names = [place.line("intercept"), *slopes]
        #: The model has none where cutpoints take its place.
        self.has_intercept = predictor.intercept and family.target != "ranks"
        self.slots = [
            Slot(name, OF_SLOPES, place.label(regressor.term))
            for name, regressor in zip(slopes, self.regressors, strict=True)
        ]
        if self.has_intercept:
            alias = place.label("Intercept")
            self.slots.insert(0, Slot(self.names[0], OF_COEFFICIENTS, alias=alias))
        # A model needs a column, so `y ~ 1` gets one of zeros, which changes nothing.
        self._is_padded = not (slopes or predictor.others or predictor.parameter)
        self.column_names = [""] if self._is_padded else slopes
        self._intercept = coefficient_names(place.parameter)[1]

    def columns(self, stored: np.ndarray) -> np.ndarray:
        if not self.regressors:
            return np.zeros((len(stored), 1), stored.dtype)
        x = self.coding.expand(stored, self._kept[1:] - 1)
        if self._rebasing is not None:
            changed, columns = self._rebased_columns
            for tile in np.array_split(x, 1 + x.size // TILE_CELLS):
                tile[:, changed] = tile @ columns[1:] + columns[0]
        return x

    def build(self, blueprint: Blueprint, priors: Priors) -> None:
        intercept, *slopes = self.standardised_priors(priors)
        blueprint.slopes[self.place.beta] += [("Normal", 0.0, 1.0)] if self._is_padded else slopes
        if self.has_intercept:
            blueprint.others[self._intercept] = make_prior(intercept)

    def standardised_priors(self, priors: Priors) -> list[Prior]:
        """Of each column, from the intercept on."""
        # The intercept that fits the target's mean goes to whichever coefficients stand for it.
        null = 0.0 if self.place.parameter else priors.intercept
        means = (null * self.constant).astype(np.float32).tolist()
        entries: list[Prior] = [("Normal", mean, priors.scale) for mean in means]
        for j in chain(*self.predictor.learnt.values()):
            entries[j] = ("Normal", 0.0, 1.0)
        for j in self.predictor.direct:
            kind, *others, loc, scale = priors.by_name[self.names[j]]
            unit, shift = self.to_user[0][j, j], self.to_user[1][j]
            entries[j] = (kind, *others, (loc - shift) / unit, scale / abs(unit))
        return entries

    def lines(self, draws: Theta) -> Theta:
        values, first = self.in_user_units(draws), int(not self.has_intercept)
        return self.place.by_class(self.names[first:], values[..., first:])

    def standardised(self, draws: Theta) -> Tensor:
        """The model's own `[draws, ..., columns]`, from the intercept or a zero on."""
        beta = draws.get(self.place.beta)
        if beta is None:
            return draws[self._intercept][:, None]
        intercept = draws.get(self._intercept, beta.new_zeros(beta.shape[:-1]))
        return torch.cat([intercept[..., None], beta[..., : len(self.regressors)]], -1)

    def in_user_units(self, draws: Theta) -> Tensor:
        values = self.standardised(draws).double()
        matrix, shift = (torch.from_numpy(part).to(values.device) for part in self.to_user)
        return values @ matrix.T + shift

    def default_priors(self, priors: Priors) -> list[str]:
        if all(name in priors.by_name for name in self.names[not self.predictor.intercept :]):
            return []
        has_own = any(prior[0] in OF_SLOPES for prior in priors.by_name.values())
        return [f"{'other ' * has_own}coefficients ~ Normal(0, {priors.scale:g})"]

    def name_of(self, entry: Entry) -> str | None:
        if entry.name == self._intercept:
            return self.names[0]
        is_own = entry.name == self.place.beta and entry.place
        return (
            self.names[1 + entry.place[-1]]
            if is_own and entry.place[-1] < len(self.regressors)
            else None
        )

    def count_unidentified(self, stored: np.ndarray) -> int:
        """Rows of stored features in which a left-out column is not the usual sum of the others."""
        # A sum of nothing is a column of zeros, as an empty cell of `0 + g:h` is. A centred main
        # effect is never that, and has no parts only in format 1, which did not save them.
        regressors, intercept = self.coding.regressors, self.predictor.intercept
        relations = [
            (column, parts)
            for column, parts in self.predictor.aliased
            if parts or not intercept or regressors[column - 1].atoms[1:]
        ]
        if not relations:
            return 0
        x = self.coding.expand(stored, np.arange(len(regressors)))
        x, is_new = np.column_stack([np.ones(len(x)), x]), np.zeros(len(x), bool)
        for column, parts in relations:
            columns, weights = [j for j, _ in parts], [weight for _, weight in parts]
            size = 1 + np.abs(x[:, columns]) @ np.abs(weights)
            is_new |= np.abs(x[:, column] - x[:, columns] @ weights) > _BEYOND_ROUNDING * size
        return int(is_new.sum())

    @property
    def left_out(self) -> list[str]:
        regressors = (self.coding.regressors[column - 1] for column, _ in self.predictor.aliased)
        return [self.place.label(regressor.name) for regressor in regressors]

    @cached_property
    def to_user(self) -> tuple[np.ndarray, np.ndarray]:
        """The user's coefficients are `matrix @ model's + shift`."""
        matrix, constant = self._unaliased
        if self._rebasing is not None:
            matrix = matrix @ self._rebasing
        return self.place.unit * matrix, self.place.shift * constant

    @cached_property
    def constant(self) -> np.ndarray:
        """The model's coefficients that raise the predictor by 1 in every row."""
        if self.predictor.intercept:
            return np.eye(1, len(self._kept))[0]
        return np.linalg.solve(self.to_user[0] / self.place.unit, self._unaliased[1])

    @cached_property
    def _kept(self) -> np.ndarray:
        left_out = [column for column, _ in self.predictor.aliased]
        return np.setdiff1d(np.arange(len(self.coding.regressors) + 1), left_out)

    @cached_property
    def _unaliased(self) -> tuple[np.ndarray, np.ndarray]:
        """The coding's matrix and constant, with each left-out column put in terms of the rest."""
        full, constant, kept = self.coding.to_user(), self.coding.constant, self._kept
        gone = np.array([column for column, _ in self.predictor.aliased], np.intp)
        matrix, below = full[np.ix_(kept, kept)], full[np.ix_(gone, kept)]
        if not (below.any() or constant[gone].any()):
            return matrix, constant[kept]
        weights = np.zeros((len(full), len(gone)))
        for k, (_, parts) in enumerate(self.predictor.aliased):
            for column, weight in parts:
                weights[column, k] = weight
        # `weights` make the model's left-out columns from its kept ones, and `theirs` the user's.
        theirs = np.linalg.solve(
            (full[np.ix_(gone, gone)] - below @ weights[kept]).T,
            (matrix @ weights[kept] - full[np.ix_(kept, gone)]).T,
        ).T
        return matrix + theirs @ below, constant[kept] + theirs @ constant[gone]

    @cached_property
    def _rebased_columns(self) -> tuple[np.ndarray, np.ndarray]:
        assert self._rebasing is not None
        changed = np.flatnonzero((self._rebasing != np.eye(len(self._kept)))[:, 1:].any(0))
        return changed, self._rebasing[:, changed + 1]

    @cached_property
    def _rebasing(self) -> np.ndarray | None:
        """From the model's coefficients to the coding's, unless they are the same."""
        if not (self.predictor.direct or self.predictor.whitening):
            return None
        whitening, change = np.eye(len(self._kept)), np.eye(len(self._kept))
        for columns, block in self.predictor.whitening:
            whitening[np.ix_(columns, columns)] = block
        rows = self._unaliased[0][self.predictor.direct] @ whitening
        change[self.predictor.direct] = (
            rows / rows[range(len(rows)), self.predictor.direct][:, None]
        )
        if np.count_nonzero(change) > len(change):
            return whitening @ np.linalg.inv(change)
        return whitening if self.predictor.whitening else None

"""From terms to the columns of a design matrix, and from their coefficients back to the user's.

A user's regressor is a product of atoms: numbers, 0/1 dummies, and columns of a basis. The model
gets the product of the standardised atoms, which keeps x:z far from collinear with x and z. Both
span the same space if an atom is centred only where the model has the lower-order terms that this
brings in, so one matrix takes the model's coefficients to the user's.
"""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import combinations, product
from typing import NamedTuple, TypeVar

import numpy as np

from torchsmc.regression.variables import Variable

# Cells that are expanded at once, so that the work stays in the cache. Not sensitive.
TILE_CELLS = 2**16
#: Column 0 is the intercept, and column j + 1 is regressor j.
Combination = dict[int, float]
T = TypeVar("T")


class Atom(NamedTuple):
    feature: int
    #: A level, or a column of a basis. None for a plain number.
    part: int | None


class Regressor(NamedTuple):
    name: str
    term: str
    atoms: tuple[Atom, ...]
    #: The factors that have a dummy for every level in this term, with no reference.
    in_full: frozenset[int]


def count_regressors(
    features: Sequence[Variable], terms: Sequence[Sequence[int]], intercept: bool
) -> list[int]:
    return [
        math.prod(len(_parts(features[i], i in in_full)) for i in term)
        for term, in_full in zip(terms, _full_codings(features, terms, intercept), strict=True)
    ]


class Coding:
    def __init__(
        self, features: Sequence[Variable], terms: Sequence[Sequence[int]], intercept: bool
    ) -> None:
        self._features, self._intercept = features, intercept
        self.regressors: list[Regressor] = []
        for term, in_full in zip(terms, _full_codings(features, terms, intercept), strict=True):
            label = ":".join(features[i].name for i in term)
            # As in R, the first variable's levels change fastest.
            for parts in product(*(_parts(features[i], i in in_full) for i in term[::-1])):
                atoms = tuple(map(Atom, term, parts[::-1]))
                name = ":".join(map(self._name, atoms))
                self.regressors.append(Regressor(name, label, atoms, in_full))
        self._columns = {frozenset(r.atoms): j for j, r in enumerate(self.regressors, 1)}
        if intercept:
            self._columns[frozenset()] = 0
        self._in_full = set().union(*(regressor.in_full for regressor in self.regressors))

    @cached_property
    def constant(self) -> np.ndarray:
        """The columns that add up to 1, as the dummies of `0 + g` do. Zeros if none do."""
        weights = np.zeros(len(self.regressors) + 1)
        for column, weight in (self._span(frozenset()) or {}).items():
            weights[column] = weight
        return weights

    def to_user(self) -> np.ndarray:
        """T, such that the model's columns are the user's times T."""
        matrix = np.zeros((len(self.regressors) + 1,) * 2)
        matrix[0, 0] = 1
        for j, (regressor, centred) in enumerate(
            zip(self.regressors, self._centred, strict=True), 1
        ):
            scale = math.prod(self._moments(atom)[1] for atom in regressor.atoms)
            for taken in _subsets(centred):
                factor = math.prod(-self._moments(atom)[0] for atom in taken) / scale
                span = self._span(frozenset(regressor.atoms).difference(taken))
                for column, weight in (span or {}).items():
                    matrix[column, j] += factor * weight
        matrix[0, 1:] -= self._shifts
        return matrix

    def expand(self, stored: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        """The model's `[rows, wanted]`. Dummies and products are made here, and take no room."""
        layers = [[array[wanted] for array in layer] for layer in self._layers]
        if len(layers) == 1 and (layers[0][1] < 0).all() and not layers[0][2].any():
            columns = layers[0][0]
            if np.array_equal(columns, range(stored.shape[1])):
                return np.array(stored, order="C")
            return stored.take(columns, 1)
        x = np.empty((len(stored), len(wanted)), stored.dtype)
        shifts = self._shifts[wanted, None].astype(x.dtype)
        step = max(64, TILE_CELLS // len(wanted))
        steps = []
        for columns, levels, added in layers:
            first = np.count_nonzero(columns < 0)  # lower orders come first
            dummies = np.flatnonzero(levels[first:] >= 0)
            levels, added = (array[first:, None].astype(x.dtype) for array in (levels, added))
            steps.append((first, columns[first:], dummies, levels[dummies], added))
        for start in range(0, len(stored), step):
            rows, tile = stored[start : start + step].T.copy(), np.empty(0)
            for depth, (first, columns, dummies, levels, added) in enumerate(steps):
                atoms = rows[columns]
                atoms[dummies] = atoms[dummies] == levels
                atoms += added
                if depth:
                    tile[first:] *= atoms
                else:
                    tile = atoms
            x[start : start + step] = (tile - shifts if shifts.any() else tile).T
        return x

    @cached_property
    def _layers(self) -> list[tuple[np.ndarray, ...]]:
        """For the k-th atom of each regressor: its stored column, its level, and what to add."""
        starts = np.cumsum([0, *(feature.stored_width for feature in self._features)])
        shape = max(len(r.atoms) for r in self.regressors), len(self.regressors)
        columns, levels, added = np.full(shape, -1), np.full(shape, -1), np.zeros(shape)
        for j, (regressor, centred) in enumerate(zip(self.regressors, self._centred, strict=True)):
            for k, atom in enumerate(regressor.atoms):
                centre, scale = self._moments(atom)
                columns[k, j] = starts[atom.feature]
                if self._features[atom.feature].levels is None:  # which is stored centred
                    columns[k, j] += atom.part or 0
                    added[k, j] = 0.0 if atom in centred else centre / scale
                else:
                    levels[k, j], added[k, j] = atom.part, -centre if atom in centred else 0.0
        return list(zip(columns, levels, added, strict=True))

    @cached_property
    def _centred(self) -> list[tuple[Atom, ...]]:
        """The atoms of each regressor that are centred. Numbers need it most, so they go first."""
        found = []
        for regressor in self.regressors:
            atoms, centred = frozenset(regressor.atoms), tuple[Atom, ...]()
            for atom in sorted(
                regressor.atoms, key=lambda a: bool(self._features[a.feature].levels)
            ):
                lower = (atoms.difference(taken, [atom]) for taken in _subsets(centred))
                if atom.feature not in regressor.in_full and all(map(self._span, lower)):
                    centred += (atom,)
            found.append(centred)
        return found

    @cached_property
    def _shifts(self) -> np.ndarray:
        """A product with no centred atom is centred as a whole, if an intercept can take it up."""
        return np.array([
            math.prod(centre / scale for centre, scale in map(self._moments, regressor.atoms))
            if self._intercept and not centred else 0.0
            for regressor, centred in zip(self.regressors, self._centred, strict=True)
        ])  # fmt: skip

    def _span(self, atoms: frozenset[Atom]) -> Combination | None:
        """A product of atoms as a sum of the user's columns, if it plainly is one."""
        if atoms in self._columns:
            return {self._columns[atoms]: 1.0}
        for atom in sorted(atoms, key=lambda atom: atom.feature):
            # The reference's dummy is 1 less the others.
            if (levels := self._features[atom.feature].levels) and atom.part == 0:
                rest = atoms - {atom}
                others = [rest | {Atom(atom.feature, k)} for k in range(1, len(levels))]
                if found := _total([self._span(rest), *map(self._span, others)], -1.0):
                    return found
        # 1 is the sum of a factor's dummies.
        for feature in sorted(self._in_full - {atom.feature for atom in atoms}):
            cells = [atoms | {Atom(feature, k)} for k in _parts(self._features[feature], True)]
            if all(cell in self._columns for cell in cells):
                return {self._columns[cell]: 1.0 for cell in cells}
        return None

    def _moments(self, atom: Atom) -> tuple[float, float]:
        """Its centre and scale."""
        feature = self._features[atom.feature]
        if atom.part is None:
            return feature.centre, feature.scale
        if feature.basis:
            return feature.basis.centres[atom.part], feature.basis.scales[atom.part]
        return feature.counts[atom.part] / sum(feature.counts), 1.0

    def _name(self, atom: Atom) -> str:
        feature = self._features[atom.feature]
        if atom.part is None or (feature.basis and feature.basis.is_linear):
            return feature.name
        return f"{feature.name}[{feature.levels[atom.part] if feature.levels else atom.part + 1}]"


def _total(spans: Sequence[Combination | None], sign_of_rest: float) -> Combination | None:
    total: Combination = {}
    for i, span in enumerate(spans):
        if span is None:
            return None
        for column, weight in span.items():
            total[column] = total.get(column, 0.0) + weight * (sign_of_rest if i else 1.0)
    return total


def _parts(feature: Variable, in_full: bool) -> Sequence[int | None]:
    if feature.levels is not None:
        return range(0 if in_full else 1, len(feature.levels))
    return range(feature.basis.size) if feature.basis else [None]


def _subsets(items: Sequence[T]) -> Iterator[tuple[T, ...]]:
    return (subset for size in range(len(items) + 1) for subset in combinations(items, size))


def _full_codings(
    features: Sequence[Variable], terms: Sequence[Sequence[int]], intercept: bool
) -> Iterator[frozenset[int]]:
    """R's rule: a factor drops its first level only if the term without it is already spanned."""
    spanned: set[frozenset[int]] = {frozenset()} if intercept else set()
    for term in terms:
        factors = [i for i in term if features[i].levels is not None]
        yield frozenset(i for i in factors if frozenset(term) - {i} not in spanned)
        spanned.update(frozenset(term).difference(taken) for taken in _subsets(factors))

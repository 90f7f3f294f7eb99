"""Columns whose coefficients are normal about zero, with an sd that is a parameter."""

import math
from collections.abc import Iterator, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsmc.core.model import Theta
from torchsmc.core.shrinkage import Shrinkage
from torchsmc.problems import Entry
from torchsmc.regression.distributions import OF_POSITIVES, Priors, show_prior
from torchsmc.regression.terms.base import Blueprint, Place, Slot, Term
from torchsmc.regression.variables import Variable

# A curve that turns often needs an sd of tens, so the tail is as heavy as can be.
_DEFAULT_PRIOR = "HalfCauchy", 2.5

#: The variables whose plain product is in a predictor, whatever else is made of them.
Monomial = frozenset[object]


def monomial_of(features: Sequence[Variable]) -> Monomial:
    return frozenset((each.expression, each.levels is None) for each in features)


class _Block(NamedTuple):
    """A product of one part of each basis: 0 for none of it, 1 for its line, 2 for its columns."""

    parts: tuple[int, ...]
    #: Of each factor that multiplies it.
    levels: tuple[int, ...]
    size: int

    @property
    def is_shrunk(self) -> bool:
        return 2 in self.parts


class Shrunk(Term):
    """A product of such bases, and of any numbers and factors, with one line for each level.

    The variances of a basis's columns add up to 1, so an sd is that of all that it scales.

    Args:
        stored: The column of each of the `features` among the stored ones.
        spanned: Lines that it must not repeat. It adds its own.
    """

    def __init__(
        self,
        features: Sequence[Variable],
        stored: Sequence[int],
        place: Place,
        spanned: set[Monomial],
    ) -> None:
        self.place, self.along = place, [v for v in features if v.basis]
        pairs = list(zip(features, stored, strict=True))
        self._bases = [(v, v.basis, at) for v, at in pairs if v.basis]
        self._factors = [(v, at) for v, at in pairs if v.levels]
        self._numbers = [(v, at) for v, at in pairs if not (v.basis or v.levels)]
        self._cells = cells = list(product(*(range(len(v.levels or ())) for v, _ in self._factors)))
        self._blocks = list(self._all_blocks(cells, spanned))
        self._scaled = [block for block in self._blocks if block.is_shrunk]
        #: As the formula has it, and then with each combination of the factors' levels.
        self.name, self.curves = self._label(None), list(map(self._label, cells))
        self.column_names = [
            place.label(f"{self.name}[{k + 1}]") for k in range(sum(b.size for b in self._blocks))
        ]
        self._key = f"{place.beta}_sd{place.start}"
        self._names = [place.line(f"sd({curve})") for curve in self.curves]
        term = place.label(f"sd({self.name})")
        self.slots = [Slot(name, OF_POSITIVES, term) for name in self._names]

    def columns(self, stored: np.ndarray) -> np.ndarray:
        sides = [
            (
                None,
                stored[:, at, None],
                basis.standardised(_restored(v, stored[:, at]), stored.dtype),
            )
            for v, basis, at in self._bases
        ]
        numbers = [
            _restored(v, stored[:, at]) / math.hypot(v.centre, v.scale) for v, at in self._numbers
        ]
        columns = []
        for block in self._blocks:
            found = [side[part] for side, part in zip(sides, block.parts, strict=True)]
            found += [each.astype(stored.dtype)[:, None] for each in numbers]
            pairs = zip(self._factors, block.levels, strict=True)
            found += [stored[:, at, None] == level for (_, at), level in pairs]
            total, *rest = (each for each in found if each is not None)
            for each in rest:
                width = total.shape[1] * each.shape[1]
                total = (total[:, :, None] * each[:, None]).reshape(len(stored), width)
            columns.append(total)
        return np.concatenate(columns, 1)

    def curve(self, draws: Theta, number: int, values: Sequence[np.ndarray]) -> Tensor:
        """What one of the `curves` adds to its predictor: `[draws, ..., points]`.

        Args:
            values: Of each basis's number. Any other number that multiplies them is 1.
        """
        given = [
            ((x - v.centre) / v.scale, at)
            for (v, _, at), x in zip(self._bases, values, strict=True)
        ]
        given += [((1 - v.centre) / v.scale, at) for v, at in self._numbers]
        given += [(k, at) for (_, at), k in zip(self._factors, self._cells[number], strict=True)]
        stored = np.zeros((len(values[0]), 1 + max(at for _, at in given)))
        for column, at in given:
            stored[:, at] = column
        beta = draws[self.place.beta].narrow(-1, self.place.start, len(self.column_names))
        return self.place.unit * beta @ torch.from_numpy(self.columns(stored).T).to(beta)

    def build(self, blueprint: Blueprint, priors: Priors) -> None:
        slopes, per_curve = blueprint.slopes[self.place.beta], len(self._scaled) // len(self._names)
        entries, scales = list[int](), list[int]()
        for block in self._blocks:
            if block.is_shrunk:
                entries += range(len(slopes), len(slopes) + block.size)
                scales += [self._scaled.index(block)] * block.size
            slopes += [("Normal", 0.0, 1.0 if block.is_shrunk else priors.scale)] * block.size
        chosen = [
            priors.standardised(name, self.place.unit, _DEFAULT_PRIOR) for name in self._names
        ]
        blueprint.scales[self._key] = [prior for prior in chosen for _ in range(per_curve)]
        blueprint.shrinkages.append(Shrinkage(self.place.beta, entries, {self._key: scales}))

    def lines(self, draws: Theta) -> Theta:
        sds = draws[self._key].unflatten(-1, (len(self._names), -1))
        totals = torch.linalg.vector_norm(sds, dim=-1)
        return self.place.by_class(self._names, totals * self.place.unit)

    def default_priors(self, priors: Priors) -> list[str]:
        is_default = any(name not in priors.by_name for name in self._names)
        return [f"sds of smooths ~ {show_prior(_DEFAULT_PRIOR)}"] * is_default

    def name_of(self, entry: Entry) -> str | None:
        if entry.name == self.place.beta and entry.place:
            return dict(enumerate(self.column_names, self.place.start)).get(entry.place[-1])
        if entry.name != self._key:
            return None
        return self._names[(entry.place or (0,))[-1] * len(self._names) // len(self._scaled)]

    def _all_blocks(self, cells: list[tuple[int, ...]], spanned: set[Monomial]) -> Iterator[_Block]:
        """Those of one cell after another."""
        choices = [[0] * own.is_margin + [1] * own.has_line + [2] for _, own, _ in self._bases]
        numbers, factors = ([v for v, _ in each] for each in (self._numbers, self._factors))
        earlier = set(spanned)
        for levels, parts in product(cells, filter(any, product(*choices))):
            pairs = list(zip(self._bases, parts, strict=True))
            block = _Block(parts, levels, math.prod(own.size for (_, own, _), k in pairs if k == 2))
            if not block.is_shrunk:
                common = monomial_of([*(v for (v, _, _), part in pairs if part), *numbers])
                spanned |= {common, whole := common | monomial_of(factors)}
                if whole in earlier or (common in earlier and not any(levels)):
                    continue
            yield block

    def _label(self, levels: Sequence[int] | None) -> str:
        margins = [v.name[3:-1] for v, own, _ in self._bases if own.is_margin]
        parts = [f"te({', '.join(margins)})"] * bool(margins)
        parts += [v.name for v, own, _ in self._bases if not own.is_margin]
        parts += [v.name for v, _ in self._numbers]
        for k, (v, _) in enumerate(self._factors):
            parts.append(v.name if levels is None else f"{v.name}[{(v.levels or ())[levels[k]]}]")
        return ":".join(parts)


def _restored(variable: Variable, stored: np.ndarray) -> np.ndarray:
    return stored.astype(np.float64) * variable.scale + variable.centre

"""What a leave-one-out predicted, in a few bytes, so that only like is compared with like."""

import hashlib
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsmc.core.abilities import abilities_of
from torchsmc.core.model import Model
from torchsmc.data.batch import Batch, leaves
from torchsmc.data.checksum import row_hashes
from torchsmc.data.series import outcome_of
from torchsmc.families.base import Family
from torchsmc.families.censoring import bounds
from torchsmc.models import GaussianMixture, LatentClassMixture, MarkovMixture
from torchsmc.results.regressions import family_of

DENSITY, MASS = "a density", "a probability"
MIXED = "a probability for zeros and otherwise a density"


@dataclass(frozen=True)
class Outcomes:
    #: Of the outcomes in order, in each form that they have. Equal outcomes share one.
    digests: frozenset[str]
    #: Of a binomial's numbers of trials.
    trials: str | None
    #: `DENSITY`, `MASS`, `MIXED`, or None if only the model's author knows.
    measure: str | None
    #: False for a dict with no "y". Any column may be its outcome, and each has a digest.
    is_known: bool


class OutcomeRecorder:
    """Its result does not depend on how the rows were cut into batches."""

    def __init__(self, model: Model) -> None:
        self._family = family_of(model)
        is_users = abilities_of(model).has_users_likelihood
        self._measure = None if is_users else _measure(self._family or model)
        self._hashes: dict[object, Any] = defaultdict(hashlib.sha256)
        self._class_numbers: dict[int, int] = {}

    def add(self, batch: Batch, numbers: Tensor | None = None) -> None:
        """`numbers` are the outcomes as the user has them, if the batch has them recoded."""
        target, y = self._family and self._family.target, outcome_of(batch)
        if isinstance(y, Mapping):
            for name, column in y.items():
                self._add(("column", name), column)
            return
        if target in ("binary", "ranks", "classes"):
            y = y.clamp_min(0)
            self._add("classes", self._by_first_appearance(y))
        elif target == "trials":
            self._add("trials", y.sum(1))
            y = y[:, 0]
        elif self._family and target == "survival":
            times = y[:, 0] if numbers is None else numbers
            lower, upper = bounds(self._family, y)
            numbers = times * (1 - 2 * upper.isinf() + 2 * lower.isinf() + 4 * (y[:, 1] > 2))
            if self._measure and (lower.isinf() & (times == 0)).any():  # a floor at zero
                self._measure = MIXED
        elif target == "measured":
            y = y[:, 0]
        if self._family and self._family.has_mass_at_zero and self._measure and (y == 0).any():
            self._measure = MIXED
        self._add("numbers", y if numbers is None else numbers)

    def result(self) -> Outcomes:
        found = {form: hashed.hexdigest() for form, hashed in self._hashes.items()}
        trials, classes = found.pop("trials", None), found.pop("classes", None)
        digests = [*found.values(), *([f"classes {classes}"] if classes else [])]
        return Outcomes(frozenset(digests), trials, self._measure, "numbers" in found)

    def _add(self, form: object, values: Batch) -> None:
        first, *others = leaves(values)
        if others or first.layout != torch.strided or first.numel() != len(first):
            self._hashes[form].update(row_hashes(values))
        else:  # adding zero makes -0.0 into 0.0
            self._hashes[form].update((first.float() + 0.0).cpu().contiguous().numpy())

    def _by_first_appearance(self, classes: Tensor) -> Tensor:
        """Which rows share a class is all that matters, and not the order of the classes."""
        codes, known = classes.reshape(-1).long().cpu().numpy(), self._class_numbers
        counts = np.bincount(codes)
        new = [code for code in np.flatnonzero(counts).tolist() if code not in known]
        for code in sorted(new, key=lambda code: int((codes == code).argmax())):
            known[code] = len(known)
        numbers = np.array([known.get(code, -1) for code in range(len(counts))], np.float32)
        return torch.from_numpy(numbers[codes])


def _measure(owner: object) -> str | None:
    """Of a family or a model."""
    if isinstance(owner, Family):
        return MASS if owner.is_discrete else DENSITY
    if isinstance(owner, GaussianMixture):
        return DENSITY
    return MASS if isinstance(owner, LatentClassMixture | MarkovMixture) else None

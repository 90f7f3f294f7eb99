"""A block of effects that vary with a grouping's levels, such as `(x | g)`."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import torch

from torchsmc.core.correlations import as_entries
from torchsmc.core.model import Theta
from torchsmc.models.multilevel.groups import DEFAULT_SD_PRIOR, GroupEffects, covariance_factor
from torchsmc.problems import Entry
from torchsmc.regression.coding import Coding
from torchsmc.regression.distributions import (
    OF_POSITIVES,
    Priors,
    as_plain,
    divided,
    joint_prior,
    show_prior,
)
from torchsmc.regression.groups.blocks import EffectBlock
from torchsmc.regression.groups.groupings import Grouping
from torchsmc.regression.terms.base import Blueprint, Place, Slot, Term
from torchsmc.regression.variables import Variable


class Varying(Term):
    """Columns are scaled. They are also centred where a full covariance matrix can undo that.

    Effects are numbered as the model has them: any intercept, and then the slopes. Its lines are
    their sds, and then their correlations.
    """

    part = "z"

    def __init__(
        self,
        key: str,
        block: EffectBlock,
        grouping: Grouping,
        features: Sequence[Variable],
        place: Place,
        intercept: str,
    ) -> None:
        #: Its name in the model, where a column's own could be that of another parameter.
        self.key = key
        self.block, self.grouping, self.unit = block, grouping, place.unit
        self._coding = Coding(features, block.terms, block.intercept)
        slopes, group = self._coding.regressors, grouping.name
        self.column_names = [slope.name for slope in slopes]
        effects = [intercept] * block.intercept + self.column_names
        self.effect_names, self.size = list(map(place.label, effects)), len(effects)
        sds = [(f"sd({group})", "intercept")] * block.intercept
        sds += [(f"sd({slope.name} | {group})", slope.term) for slope in slopes]
        # One prior serves all classes.
        label = place.label if block.parameter else str
        self.slots = [
            Slot(place.line(sd), OF_POSITIVES, label(f"sd({term} | {group})"), label(sd))
            for sd, term in sds
        ]
        self._correlations = [
            place.line(f"cor({earlier}, {later} | {group})")
            for i, later in enumerate(effects if block.correlated else ())
            for earlier in effects[:i]
        ]

    def columns(self, stored: np.ndarray) -> np.ndarray:
        z = self._coding.expand(stored.astype(np.float64), np.arange(len(self.column_names)))
        if self.block.intercept:
            return (z @ self._rebasing[1:, 1:] + self._rebasing[0, 1:]).astype(stored.dtype)
        return (z @ self._rebasing).astype(stored.dtype)

    def build(self, blueprint: Blueprint, priors: Priors) -> None:
        units, usual = self.unit * np.abs(self.to_user.diagonal()), as_plain(DEFAULT_SD_PRIOR)
        entries = [
            divided(priors.by_name[slot.name], unit) if slot.name in priors.by_name else usual
            for slot, unit in zip(self.slots, units.tolist(), strict=True)
        ]
        start = sum(len(group.slopes) for group in blueprint.groups.values())
        blueprint.groups[self.key] = GroupEffects(
            self.grouping.num_levels,
            range(start, start + len(self.column_names)),
            self.block.intercept,
            self.block.correlated,
            joint_prior(entries) if self.block.direct else DEFAULT_SD_PRIOR,
            slopes_from="z",
        )

    def lines(self, draws: Theta) -> Theta:
        sd, names = draws[f"{self.key}_sd"], [slot.name for slot in self.slots]
        matrix = self.unit * torch.from_numpy(self.to_user).to(sd)
        if not self._correlations:
            return dict(zip(names, (sd * matrix.diagonal().abs()).T, strict=True))
        factor = matrix @ covariance_factor(draws, self.key)
        sd = torch.linalg.vector_norm(factor, dim=2, keepdim=True)
        values = [*sd[..., 0].T, *as_entries((factor / sd) @ (factor / sd).mT).T]
        return dict(zip([*names, *self._correlations], values, strict=True))

    def default_priors(self, priors: Priors) -> list[str]:
        other = "other " * any(name.startswith("sd(") for name in priors.by_name)
        sds = [f"{other}group sds ~ {show_prior(as_plain(DEFAULT_SD_PRIOR))}"]
        has_default = any(slot.name not in priors.by_name for slot in self.slots)
        return sds * has_default + ["correlations ~ LKJ(1)"] * bool(self._correlations)

    def name_of(self, entry: Entry) -> str | None:
        lines = {
            f"{self.key}_sd": [s.name for s in self.slots],
            f"{self.key}_cor": self._correlations,
        }
        if entry.name in lines:
            return lines[entry.name][entry.place[-1] if entry.place else 0]
        return self.grouping.name if entry.name == self.key else None

    @cached_property
    def to_user(self) -> np.ndarray:
        """The effects of the user's columns are this times the model's, in the model's η."""
        matrix = self._centred @ self._rebasing
        matrix[self._direct] = np.diag(self._centred.diagonal())[self._direct]  # but for rounding
        return matrix

    @cached_property
    def _direct(self) -> list[int]:
        """The effects that the model has as the user does, but scaled."""
        is_free = self.block.correlated and self.block.intercept
        return self.block.direct if is_free else list(range(self.size))

    @cached_property
    def _centred(self) -> np.ndarray:
        return self._coding.to_user()[-self.size :, -self.size :]

    @cached_property
    def _rebasing(self) -> np.ndarray:
        """From the model's effects to the coding's."""
        change = np.eye(self.size)
        change[self._direct] = (self._centred / self._centred.diagonal()[:, None])[self._direct]
        return np.linalg.inv(change)

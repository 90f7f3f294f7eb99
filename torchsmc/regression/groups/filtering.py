"""A table's fit and updates by the particle filter, with each group as one row."""

from collections.abc import Mapping
from contextlib import closing
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsmc.core.space import Space
from torchsmc.data.ledger import Ledger
from torchsmc.errors import ArgumentError, DataError
from torchsmc.models import MarginalRegression, MultilevelRegression
from torchsmc.models.multilevel.marginal import MAX_EFFECT_BYTES, TOLERANCES, most_draws
from torchsmc.problems import Problem
from torchsmc.regression.dataset import TableDataset
from torchsmc.regression.design import Design, design_of
from torchsmc.regression.distributions import Priors
from torchsmc.regression.groups.gathered import GatheredGroups
from torchsmc.regression.groups.growth import places_among
from torchsmc.regression.priors import build_model
from torchsmc.regression.samplers import Options, make_filter, run_sampler
from torchsmc.results.posterior import Posterior, assemble, parts_of
from torchsmc.smc.step import HEAD_ROWS
from torchsmc.tables.cells import count, show

# The tolerance of quadrature times the groups, at most. An error is a small part of the tolerance.
_SUMMED_TOLERANCE = 1.0
# Numbers in the groups of the first step, which are all in memory at once. Not sensitive.
_HEAD_CELLS = 2**22
# Draws of effects that are worked on at once: 16 MB. Not sensitive.
_TILE = 2**21


class Filtered(NamedTuple):
    #: Like that of chains: of the model with its effects, and counting the table's rows.
    posterior: Posterior
    #: The filter's checkpoint, with the "tolerance" and "max_bytes" that an update goes on with.
    state: dict[str, Any]
    #: Notes on the options that a checkpoint overrode.
    ignored: list[Problem]


class GroupFilter:
    """For a table with one group term. The sampler's warnings also go into `notes`."""

    def __init__(
        self,
        table: TableDataset,
        priors: Priors,
        device: torch.device | str,
        options: Options,
        notes: list[Problem],
    ) -> None:
        self._table, self._design, self._notes = table, design_of(table), notes
        (self._varying,) = self._design.varying
        self._whole = build_model(self._design, priors).to(device)
        self._options = dict(options)
        self._max_bytes = self._options.pop("max_bytes", None)

    def fit(self) -> Filtered:
        table, num_levels = self._table, self._varying.grouping.num_levels
        tolerance = min(TOLERANCES.get(self._varying.size, 1.0), _SUMMED_TOLERANCE / num_levels)
        max_bytes = MAX_EFFECT_BYTES if self._max_bytes is None else self._max_bytes
        model = self._integrated(tolerance, max_bytes)
        fitting = _HEAD_CELLS * num_levels // (table.num_rows * (table.num_features + 4))
        folds = self._options.get("surrogate", True) and "rejuvenator" not in self._options
        head = {"start_rows": max(1, fitting)} if folds and fitting < HEAD_ROWS else {}
        sampler = make_filter(model, self._design, head | self._options, self._notes)
        with closing(GatheredGroups(table, model)) as groups:
            posterior, ignored = run_sampler(sampler, groups, self._options)
            state = sampler.state_dict() | {"tolerance": tolerance, "max_bytes": max_bytes}
            posterior = self._with_effects(model, posterior, groups, state, max_bytes)
        return Filtered(_in_rows(posterior, int(groups.starts[posterior.num_rows])), state, ignored)

    def update(
        self, earlier: Posterior, state: dict[str, Any], design: Design, discount: float
    ) -> Filtered:
        """From a fit of `design`. The table's own has the levels that its rows add."""
        grouping, places = (
            self._varying.grouping,
            places_among(design.groupings, self._design.groupings),
        )
        kept = {"tolerance": state["tolerance"], "max_bytes": self._max_bytes or state["max_bytes"]}
        # The earlier effects have no more draws to give.
        room = 4 * len(earlier.joint.log_weights) * grouping.num_levels * self._varying.size
        model = self._integrated(kept["tolerance"], max_bytes := min(room, kept["max_bytes"]))
        sampler = make_filter(model, self._design, self._options, self._notes)
        sampler.load_state_dict(state)
        num_before = state["state"]["num_rows"]
        with closing(GatheredGroups(self._table, model)) as groups:
            if len(again := np.intersect1d(groups.levels, places)):
                raise DataError(
                    f"the fit has already absorbed {count(len(again), 'level')} of "
                    f"{show([grouping.name])} that these rows have: "
                    f"{show(grouping.labels[level] for level in again[:100])}",
                    kind="known-groups",
                    parameter=grouping.name,
                    remedy="An update takes only new groups, each with all its rows. Fit the old "
                    "and new rows together",
                )
            posterior, state = sampler.update(groups, discount), sampler.state_dict() | kept
            posterior = self._with_effects(model, posterior, groups, state, max_bytes)
        _carry_effects(Space(model), earlier.joint, posterior.joint, self._varying.key, places)
        num_rows = earlier.num_rows + int(groups.starts[posterior.num_rows - num_before])
        return Filtered(_in_rows(posterior, num_rows), state, [])

    def _integrated(self, tolerance: float, max_bytes: int) -> MarginalRegression:
        assert isinstance(self._whole, MultilevelRegression)
        ((key, effects),) = self._whole.groups.items()
        form = {k: v for k, v in vars(effects).items() if k != "num_levels"}
        try:
            model = MarginalRegression(self._whole.regression, key, **form, tolerance=tolerance)
        except ArgumentError as error:
            raise ArgumentError(
                error.problem.renamed(lambda _: self._varying.grouping.name)
            ) from None
        most_draws(
            effects.num_levels, self._varying.size, max_bytes
        )  # it refuses too few, before the work
        return model

    def _with_effects(
        self,
        model: MarginalRegression,
        posterior: Posterior,
        groups: GatheredGroups,
        state: Mapping[str, Any],
        max_bytes: int,
    ) -> Posterior:
        seed = (state["state"]["seed"] + posterior.num_rows) % 2**63
        num_levels = self._varying.grouping.num_levels
        return model.with_effects(
            posterior, groups, num_levels=num_levels, seed=seed, max_bytes=max_bytes
        )


def _in_rows(posterior: Posterior, num_rows: int) -> Posterior:
    """The filter counted groups. Its work is counted as if each had the mean size."""
    parts = parts_of(posterior)
    size, ledger = num_rows / max(parts.num_rows, 1), parts.ledger
    changes = {round(place * size): change for place, change in ledger.changes.items()}
    ledger = Ledger(round(ledger.accesses * size), round(ledger.evaluations * size), changes)
    info = {k: v * size if k == "effective_rows" else v for k, v in parts.info.items()}
    joint = replace(parts_of(posterior.joint), num_rows=num_rows, ledger=ledger, info=info)
    return assemble(replace(parts, num_rows=num_rows, ledger=ledger, joint=joint, info=info))


def _carry_effects(
    space: Space, before: Posterior, after: Posterior, key: str, places: np.ndarray
) -> None:
    """Write the earlier groups' effects into `after`, without their rows.

    An effect depends on the other parameters: if the intercept rises, that of a large group falls.
    So each moves along its regression on them, shrunk by the share of it that is chance.
    """
    old, new = (space.unconstrain(each.draws) for each in (before, after))
    picks = torch.arange(len(new), device=old.device) * len(old) // len(new)
    centred, scale = old - old.mean(0), old.std(0).clamp_min(1e-300)
    axes, lengths, directions = torch.linalg.svd(centred / scale, full_matrices=False)
    rank = int((lengths > 1e-8 * lengths[0]).sum())
    axes, spare = axes[:, :rank], len(old) - rank - 1
    moves = ((new - old[picks]) / scale) @ directions[:rank].T / lengths[:rank]
    step = max(1, _TILE // before.draws[key][:, 0].numel())
    targets: tuple[Tensor, ...] = torch.from_numpy(places).to(old.device).split(step)
    for effects, target in zip(before.draws[key].split(step, 1), targets, strict=True):
        flat = effects.double().flatten(1)
        slopes = axes.T @ flat
        explained = slopes.square().sum(0)
        chance = (flat.var(0, correction=0) * len(old) - explained) * rank / max(spare, 1)
        trust = (1 - chance / explained).nan_to_num(0.0).clamp(0, 1) * (spare > 0)
        moved = flat[picks] + moves @ (slopes * trust)
        after.draws[key][:, target] = moved.unflatten(1, effects.shape[1:]).float()

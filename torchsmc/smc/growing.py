"""Giving a filter's model more levels, about which its absorbed rows say nothing."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchsmc.core.abilities import abilities_of
from torchsmc.core.model import Model
from torchsmc.core.space import Space
from torchsmc.data.batch import Batch
from torchsmc.density.cloud import Cloud
from torchsmc.density.quadratic import Quadratic
from torchsmc.density.target import Geometry
from torchsmc.runtime import rng
from torchsmc.runtime.ranks import Ranks
from torchsmc.smc import checkpoint
from torchsmc.smc.hierarchy import declared_hierarchy
from torchsmc.smc.state import Surrogate


def grown(
    saved: dict[str, Any],
    before: Model,
    after: Model,
    places: Mapping[str, Tensor],
    renumbered: Callable[[Batch], Batch],
    ranks: Ranks,
) -> dict[str, Any]:
    """A checkpoint of `after`, from one of `before`, with the same evidence.

    Args:
        places: For each of the declared effects that grow: its earlier levels' numbers, rising.
        renumbered: Gives absorbed rows those numbers.
    """
    checkpoint.check_model(saved, before)
    state = checkpoint.unpack(saved, before, saved["method"], ranks)
    assert state is not None
    larger = _Larger(Space(before), Space(after), places, state.cloud, state.seed + state.num_rows)
    state = replace(
        state,
        cloud=larger.cloud(state.cloud),
        example_row=state.example_row and renumbered(state.example_row),
        hierarchy=state.hierarchy and declared_hierarchy(Space(after)),
        surrogate=larger.surrogate(state.surrogate, renumbered),
        mode=state.mode and larger.geometry(state.mode),
        corrected=state.corrected
        and state.corrected._replace(cloud=larger.cloud(state.corrected.cloud)),
        peaks=None if state.peaks is None else larger.padded(state.peaks),
    )
    return checkpoint.pack(state, after, saved["method"], ranks)


class _Larger:
    """Carries what is known of one space into the other."""

    def __init__(
        self, old: Space, new: Space, places: Mapping[str, Tensor], cloud: Cloud, seed: int
    ) -> None:
        self._space, device = new, cloud.positions.device
        self._generator = rng.make_generator(seed % 2**63, device)
        numbers, kept = torch.arange(new.dimension, device=device), []
        for name in old.blocks:
            own = numbers[new.blocks[name].columns].view(new.blocks[name].free_shape)
            kept.append((own[places[name]] if name in places else own).flatten())
        self._kept = torch.cat(kept)
        self._added = numbers[~torch.isin(numbers, self._kept)]
        self._sds = (cloud.weights @ self.cloud(cloud).positions[:, self._added].square()).sqrt()

    def padded(self, values: Tensor) -> Tensor:
        """With zeros, on the last axis."""
        zeros = values.new_zeros(*values.shape[:-1], self._space.dimension)
        return zeros.index_copy(-1, self._kept, values)

    def cloud(self, cloud: Cloud) -> Cloud:
        """Each particle draws the new effects, given its own scales."""
        positions, scaled = (
            self.padded(cloud.positions),
            abilities_of(self._space.model).scaled_prior,
        )
        theta, drawn = self._space.constrain(positions), torch.zeros_like(positions)
        for each in scaled.shrinkages if scaled else ():
            white = rng.normal(theta[each.name].shape, self._generator)
            drawn[:, self._space.blocks[each.name].columns] = each.scaled(white, theta).flatten(1)
        positions[:, self._added] = drawn[:, self._added]
        return replace(cloud, positions=positions, log_density=None)

    def geometry(self, geometry: Geometry) -> Geometry:
        factor = self._matrix(geometry.factor).index_put((self._added, self._added), self._sds)
        return Geometry(self.padded(geometry.mean), factor)

    def surrogate(self, old: Surrogate, renumbered: Callable[[Batch], Batch]) -> Surrogate:
        sample = old.sample and replace(
            old.sample,
            batches=tuple((renumbered(rows), weights) for rows, weights in old.sample.batches),
            quadratics=tuple(map(self._quadratic, old.sample.quadratics)),
            regions=tuple((count, self.geometry(own)) for count, own in old.sample.regions),
        )
        return replace(
            old,
            kept=old.kept and tuple(map(renumbered, old.kept)),
            quadratic=old.quadratic and self._quadratic(old.quadratic),
            origin=old.origin and self.geometry(old.origin),
            sample=sample,
            early_rows=old.early_rows and tuple(map(renumbered, old.early_rows)),
        )

    def _quadratic(self, old: Quadratic) -> Quadratic:
        sides = None if old.plateaus is None else self.padded(old.plateaus)
        centre, gradient = self.padded(old.centre), self.padded(old.gradient)
        return Quadratic(centre, old.value, gradient, self._matrix(old.hessian), sides)

    def _matrix(self, old: Tensor) -> Tensor:
        return self.padded(self.padded(old.T).T)

"""Metropolis-within-Gibbs, as in Ridgeway and Madigan (2003), section 4.2."""

import math
from collections.abc import Mapping

import torch
from torch import Generator, Tensor

from torchsmc.core.abilities import abilities_of
from torchsmc.core.model import Model
from torchsmc.core.space import Block, Space
from torchsmc.density.cloud import Cloud
from torchsmc.density.target import Target
from torchsmc.errors import ArgumentError, brief
from torchsmc.numerics.hamiltonian import adapted
from torchsmc.problems import did_you_mean
from torchsmc.rejuvenators.proposals import Ellipsoid
from torchsmc.rejuvenators.walkers import Walkers
from torchsmc.runtime import rng
from torchsmc.runtime.linalg import robust_cholesky


def check_widths(widths: Mapping[str, float], model: Model) -> None:
    blocks = Space(model).blocks
    for name, width in widths.items():
        if not 0 < width < math.inf:
            cause = f"the width of {name!r} must be a positive number, got {width}"
            raise ArgumentError(cause, kind="out-of-range", parameter=name)
        if name not in blocks:
            raise ArgumentError(
                f"widths names {name!r}, but the parameters are {brief(list(blocks))}",
                kind="unknown-parameter",
                parameter=name,
                remedy=did_you_mean(name, blocks),
            )
        if blocks[name].support.event_dim:
            raise ArgumentError(
                f"the entries of {name!r} constrain each other, so it cannot take a fixed width",
                kind="constrained-width",
                parameter=name,
            )


class BlockWalkers(Walkers):
    """Proposes for one named parameter at a time, uniformly from a box around it."""

    def __init__(
        self, cloud: Cloud, target: Target, generator: Generator, widths: Mapping[str, float]
    ) -> None:
        super().__init__(cloud, target, generator)
        self._widths, self._blocks = widths, Space(target.model).blocks

    def within_gibbs(self) -> float:
        """One turn for each parameter. Returns the mean acceptance of those that read rows."""
        unseen = abilities_of(self._target.model).hyperparameters
        acceptances = []
        for name, block in self._blocks.items():
            if block.columns.start == block.columns.stop:
                continue
            proposed, correction = self._propose(name, block)
            if name in unseen:
                without_rows = self._terms.without_rows().log_prob
                log_density = self.log_density + without_rows(proposed)
                log_density = log_density - without_rows(self.positions)
            else:
                log_density = self._target.log_prob(proposed)
            acceptance = self._accept(proposed, log_density, correction)
            if name not in unseen:
                acceptances.append(acceptance)
            if name not in self._widths:
                scale = self._scale(name, block)
                self.tuning[f"{name}_scale"] = adapted(scale, acceptance, 0.3, (1e-12, 10), gain=2)
        return sum(acceptances) / len(acceptances)

    def _propose(self, name: str, block: Block) -> tuple[Tensor, Tensor | float]:
        """New positions, and the log ratio of their proposal densities, back over forth."""
        proposed, old = self.positions.clone(), self.positions[:, block.columns]
        steps = rng.uniform(old.shape, self._generator) - 0.5
        if name not in self._widths:
            steps = self._by_group(steps, lambda part, e: part @ _conditional_factor(e, block).T)
            proposed[:, block.columns] += math.sqrt(12) * self._scale(name, block) * steps
            return proposed, 0.0
        steps *= self._widths[name]
        if (transform := block.transform) is None:
            proposed[:, block.columns] += steps
            return proposed, 0.0
        # A fixed width is on the parameter's own scale, where the proposal is symmetric.
        old = old.reshape(len(old), *block.free_shape)
        before = transform(old)
        after = before + steps.reshape(before.shape)
        new = transform.inv(after)
        inside = block.support.check(after) & new.isfinite()
        new = new.where(inside, old)
        proposed[:, block.columns] = new.reshape(len(new), -1)
        log_dets = transform.log_abs_det_jacobian(old, before)
        log_dets = log_dets - transform.log_abs_det_jacobian(new, after)
        return proposed, log_dets.where(inside, -math.inf).reshape(len(new), -1).sum(1)

    def _scale(self, name: str, block: Block) -> float:
        return self.tuning.get(f"{name}_scale", 2.38 / math.sqrt(math.prod(block.free_shape)))


def _conditional_factor(ellipsoid: Ellipsoid, block: Block) -> Tensor:
    """A factor of the block's covariance, given all other parameters."""
    scale = ellipsoid.factor.norm(dim=1)
    precision = torch.cholesky_inverse(ellipsoid.factor / scale[:, None])
    upper = robust_cholesky(precision[block.columns, block.columns]).T
    return (
        torch.linalg.solve_triangular(upper, torch.ones_like(upper[0]).diag(), upper=True)
        * (scale[block.columns, None])
    )

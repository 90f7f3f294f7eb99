"""The weighted cloud of particles."""

import math
from dataclasses import dataclass, field, replace
from typing import Self

from torch import Tensor


def effective_sample_size(log_weights: Tensor) -> float:
    """(Σw)² / Σw², or 0 if every weight is zero."""
    weights = log_weights.softmax(0)
    ess = 1 / float(weights @ weights) if len(weights) else math.inf
    return 0.0 if math.isnan(ess) else ess


@dataclass(frozen=True)
class Cloud:
    """Particles in unconstrained space. Never changed in place."""

    #: Float64, `[particles, dimension]`.
    positions: Tensor
    #: Normalised, `[particles]`.
    log_weights: Tensor
    #: The target's log density at each position, if known.
    log_density: Tensor | None = None
    #: What the last move left for the next, such as a step size. It is checkpointed.
    tuning: dict[str, float] = field(default_factory=dict)
    #: How much shared ancestry multiplies the variance of a mean.
    inflation: float = 1.0

    @classmethod
    def even(cls, positions: Tensor) -> Self:
        return cls(positions, positions.new_full((len(positions),), -math.log(len(positions))))

    def __len__(self) -> int:
        return len(self.positions)

    @property
    def weights(self) -> Tensor:
        return self.log_weights.exp()

    @property
    def ess(self) -> float:
        return effective_sample_size(self.log_weights)

    @property
    def mean(self) -> Tensor:
        return self.weights @ self.positions

    @property
    def covariance(self) -> Tensor:
        centred = self.positions - self.mean
        return (centred.T * self.weights) @ centred

    def spread_out(self, count: int) -> Tensor:
        """Up to `count` positions of some weight, from different families."""
        alive = self.log_weights.isfinite().nonzero()[:, 0]
        return self.positions[alive[:: -(-len(alive) // count)]]

    def select(self, ancestors: Tensor) -> Self:
        """The equally weighted cloud of these ancestors."""
        count = len(ancestors)
        inflation = (self.inflation - 1) * count / len(self) + count / self.ess
        return replace(
            self,
            positions=self.positions[ancestors],
            log_weights=self.log_weights.new_full(ancestors.shape, -math.log(len(ancestors))),
            log_density=None if self.log_density is None else self.log_density[ancestors],
            inflation=max(inflation, 1.0),
        )

"""What a `Posterior` is made of, under names that the library may use and users do not see."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

from torch import Tensor

from torchsmc.core.model import Model, Theta, count_particles
from torchsmc.core.series import Carried
from torchsmc.data.ledger import Ledger
from torchsmc.results.history import Step


@dataclass(frozen=True, eq=False, repr=False)
class Parts:
    """`assemble` makes a posterior of them, and `parts_of` gives them back.

    Those with no comment are the posterior's public members.
    """

    model: Model
    #: Each `[draws, ...]`, as sampled: a mixture's labels are not aligned.
    draws: Theta
    log_weights: Tensor
    log_evidence: float = math.nan
    exact: bool = True
    num_rows: int = 0
    #: Of accesses and evaluations.
    ledger: Ledger = field(default_factory=Ledger)
    history: Sequence[Step] = ()
    num_chains: int | None = None
    r_hat: Mapping[str, Tensor] | None = None
    autocorrelation_time: Mapping[str, Tensor] | None = None
    #: Its "sample_error", in posterior sds, counts in `mcse`.
    info: dict[str, Any] = field(default_factory=dict)
    #: The variance of a mean over that from independent particles with these weights.
    inflation: float = 1.0
    #: Where `draws` leave out the bulky parameters: fewer draws, of all parameters.
    joint: "Parts | None" = None
    #: For such draws: the "mean", "sd" and "mcse" that the whole run gave each bulky parameter,
    #: and the "correlation" and "error_correlation" along its last axis.
    moments: dict[str, Theta] = field(default_factory=dict)
    #: Of the fitted rows in any order, where it is known.
    checksum: str | None = None
    #: Each parameter's axes of components, if a filter found some in a user's model.
    relabellings: dict[str, list[int]] | None = None
    #: Each draw's states, if the rows carry any.
    carried: Carried | None = None

    def with_draws(self, draws: Theta, log_weights: Tensor | None = None) -> Self:
        """Without the diagnostics and moments of the former draws."""
        return replace(
            self,
            draws=draws,
            log_weights=self.log_weights if log_weights is None else log_weights,
            r_hat=None,
            autocorrelation_time=None,
            moments={},
            relabellings=None,
            carried=None,
        )

    def with_joint(self, model: Model, draws: Theta, ess: float) -> Self:
        """For a model with more parameters, given equally weighted draws of them all."""
        count = count_particles(draws)
        joint = self.with_draws(draws, self.log_weights.new_full((count,), -math.log(count)))
        # Particles that were picked twice, or that share an ancestor, say less than new ones.
        inflation = max(1.0, count * self.inflation / ess)
        joint = replace(joint, model=model, history=(), joint=None, inflation=inflation)
        return replace(self, model=model, joint=joint)

    def thinned(self, most: int) -> Self:
        """About so many draws of Markov chains, evenly spaced within each."""
        chains = self.num_chains or 1
        stride = -(-len(self.log_weights) // max(most, chains))
        draws = {k: v.unflatten(0, (chains, -1))[:, ::stride] for k, v in self.draws.items()}
        # Each level's draws lie together, since rows pick levels.
        laid = {
            k: v.flatten(0, 1).movedim(0, -1).contiguous().movedim(-1, 0) for k, v in draws.items()
        }
        count = count_particles(laid)
        return self.with_draws(laid, self.log_weights.new_full((count,), -math.log(count)))

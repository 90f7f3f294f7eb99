"""A Gibbs move for a mixture that has absorbed only a power of its latest row."""

from typing import cast

import torch
from torch import Generator, Tensor

from torchsmc.core.latent import LatentModel, add_statistics, checked_globals, sample_statistics
from torchsmc.core.model import Theta
from torchsmc.core.protocols import Statistics, TakesPartialRows
from torchsmc.data.batch import count_rows, to_device
from torchsmc.density.cloud import Cloud
from torchsmc.density.rows import Rows
from torchsmc.density.target import Target, terms_of
from torchsmc.numerics.hamiltonian import accepts
from torchsmc.rejuvenators.base import Move, Rejuvenator
from torchsmc.rejuvenators.gibbs import sweep_until_mixed
from torchsmc.runtime import rng

# Whole Gibbs moves follow, and warn if the cloud does not mix, so this is not sensitive.
_MAX_STEPS = 30


class PartialRowGibbs(Rejuvenator):
    """(Σ_k w_k p_k)^λ has no conjugate update, but Σ_k (w_k p_k)^λ has, and is within a factor K.

    A full scan under the latter is reversible, so it is accepted by their ratio.
    """

    needs = "rows"

    def move(self, cloud: Cloud, target: Target, generator: Generator) -> Move:
        model, mixture = cast(LatentModel, target.model), cast(TakesPartialRows, target.model)
        count, local, terms = len(cloud), target.local_generator(generator), terms_of(target)
        ranks = terms.context.ranks
        *past, (power, latest) = [(p, f) for p, f in terms.factors if isinstance(f, Rows)]
        # Every rank takes the latest rows, at most one from each, so that none lacks statistics.
        own = [to_device(b, torch.device("cpu")) for b in latest.sweep(count) if count_rows(b)]
        partial = [to_device(batch, model.device) for part in ranks.gather(own) for batch in part]

        def propose(theta: Theta) -> Theta:
            shared: Statistics = {}
            for batch in partial:
                found = mixture.partial_statistics(theta, batch, power, generator)
                shared = add_statistics(shared, found)
            total = {name: torch.zeros_like(value) for name, value in shared.items()}
            for batch in (b for _, rows in past if rows.num_rows for b in rows.sweep(count)):
                total = add_statistics(total, sample_statistics(model, theta, batch, local))
            total = {name: target.sum_over_ranks(value) for name, value in total.items()}
            return checked_globals(model, add_statistics(total, shared), theta, generator)

        def excess(theta: Theta) -> Tensor:
            return torch.stack([mixture.partial_excess(theta, b, power) for b in partial]).sum(0)

        def sweep() -> Theta:
            proposal = propose(theta)
            new_level = excess(proposal)
            taken = accepts(new_level - level, rng.uniform([count], generator))
            level[taken] = new_level[taken]
            for name, value in theta.items():
                theta[name] = proposal[name].where(taken.view(-1, *[1] * (value.ndim - 1)), value)
            acceptances.append(float(taken.double().mean()))
            return theta

        theta = target.constrain(cloud.positions)
        level, acceptances = excess(theta), list[float]()
        _, steps = sweep_until_mixed(target, cloud, (sweep() for _ in range(_MAX_STEPS)))
        return Move(target.unconstrain(theta), acceptance=sum(acceptances) / steps, num_steps=steps)

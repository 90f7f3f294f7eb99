"""Priors whose mass can lie beyond floating point, written directly in unconstrained space.

A third of Beta(0.01, 0.01) rounds to 1, and half of Gamma(0.001, 0.001) to 0. Their logits and
logarithms are ordinary numbers.
"""

import torch
from torch import Generator, Tensor
from torch.distributions import Beta, Chi2, Dirichlet, Distribution, Gamma, InverseGamma

from torchsmc.core.priors import entrywise, log_shares
from torchsmc.runtime import rng


def are_known(prior: Distribution) -> bool:
    return type(entrywise(prior)) in (Beta, Chi2, Dirichlet, Gamma, InverseGamma)


def dirichlet_density(law: Dirichlet, free: Tensor) -> Tensor:
    """The log density of log ratios, Jacobian included. `closed_priors.py` has the others'."""
    counts = law.concentration
    return (counts * log_shares(free) - counts.lgamma()).sum(-1) + counts.sum(-1).lgamma()


def sample(prior: Distribution, count: int, generator: Generator) -> Tensor:
    law = entrywise(prior)
    shapes = counts_of(law)
    logs = rng.log_gamma(shapes.expand(count, *shapes.shape), generator)
    if isinstance(law, Gamma | InverseGamma):
        return (logs - law.rate.log()) * (1 if isinstance(law, Gamma) else -1)
    return logs[..., :-1] - logs[..., -1:]


def counts_of(law: Distribution) -> Tensor:
    if isinstance(law, Beta):
        return torch.stack([law.concentration1, law.concentration0], -1)
    assert isinstance(law, Dirichlet | Gamma | InverseGamma)
    return law.concentration

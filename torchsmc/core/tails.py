"""Priors whose mass can lie beyond floating point, written directly in unconstrained space.

A third of Beta(0.01, 0.01) rounds to 1, and half of Gamma(0.001, 0.001) to 0. Their logits and
logarithms are ordinary numbers.
"""

import torch
from torch import Generator, Tensor
from torch.distributions import Beta, Chi2, Dirichlet, Distribution, Gamma, InverseGamma
from torch.nn.functional import logsigmoid

from torchsmc.core.priors import entrywise, log_shares
from torchsmc.runtime import rng


def are_known(prior: Distribution) -> bool:
    return type(entrywise(prior)) in (Beta, Chi2, Dirichlet, Gamma, InverseGamma)


def log_density(prior: Distribution, free: Tensor) -> Tensor:
    """Terms that add up to the log density of unconstrained values, Jacobian included."""
    law = entrywise(prior)
    if isinstance(law, Gamma | InverseGamma):
        shape, log = law.concentration, free if isinstance(law, Gamma) else -free
        return shape * (log + law.rate.log()) - law.rate * log.exp() - shape.lgamma()
    counts = counts_of(law)
    logs = logsigmoid(torch.stack([free, -free], -1)) if isinstance(law, Beta) else log_shares(free)
    return (counts * logs - counts.lgamma()).sum(-1) + counts.sum(-1).lgamma()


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

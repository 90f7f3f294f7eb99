"""Two ways to give zeros a chance of their own, `zero`, which is the last parameter."""

from abc import ABC
from dataclasses import replace
from typing import ClassVar

import torch
from torch import Tensor
from torch.distributions import Beta

from torchsmc.families import registered_name
from torchsmc.families.base import Family, Truncatable
from torchsmc.families.parameters import FROM_ZERO, LOGIT, Parameter, scalar
from torchsmc.kernels.special import log_add

ZERO = Parameter("zero", LOGIT, Beta(scalar(1.0), scalar(1.0)))


class WithZeros(Family, ABC):
    #: The family of the other rows.
    inner: ClassVar[Family]
    #: Of the names that it makes.
    start: ClassVar[str]
    zero: ClassVar[Parameter] = ZERO

    @classmethod
    def around(cls, inner: type[Family]) -> type[Family]:
        return cls.derived(
            inner=inner(),
            parameters=(*inner.parameters, cls.zero),
            rules=inner.rules if inner.is_discrete else (FROM_ZERO,),
            is_discrete=inner.is_discrete,
            has_normaliser=inner.has_normaliser,
            has_mass_at_zero=not inner.is_discrete,
            wider=inner.wider and cls.start + inner.wider,
            heavier=inner.heavier and cls.start + inner.heavier,
        )

    def simulate_any(self, eta: Tensor, *extras: Tensor) -> Tensor:
        """Outcomes, given that they are above zero."""
        if isinstance(self.inner, Truncatable):
            return self.inner.simulate_any(eta, *extras[:-1])
        return self.inner.simulate(eta, *extras[:-1])

    def log_density(self, eta: Tensor, y: Tensor, *extras: Tensor) -> Tensor:
        return self.log_kernel(eta, y, *extras) + self.log_normaliser(y, *extras)

    def log_normaliser(self, y: Tensor, *extras: Tensor) -> Tensor | float:
        return self.inner.log_normaliser(y, *extras[:-1])

    def precision(self, *extras: Tensor) -> Tensor | float:
        return self.inner.precision(*extras[:-1])


class ZeroInflated(WithZeros):
    """The other rows are counts that may be zero too."""

    start = "zero-inflated-"
    zero = replace(ZERO, plateau=-1)

    def log_kernel(self, eta: Tensor, y: Tensor, *extras: Tensor) -> Tensor:
        *own, zero = extras
        counted = (-zero).log1p() + self.inner.log_kernel(eta, y, *own)
        return torch.where(y > 0, counted, log_add(zero.log(), counted))

    def log_constant(self, y: Tensor) -> Tensor | float:
        return self.inner.log_constant(y)  # which is nothing for a zero

    def mean(self, eta: Tensor, *extras: Tensor) -> Tensor:
        return (1 - extras[-1]) * self.inner.mean(eta, *extras[:-1])

    def simulate(self, eta: Tensor, *extras: Tensor) -> Tensor:
        return _with_zeros(self.inner.simulate(eta, *extras[:-1]), extras[-1])


class Hurdle(WithZeros):
    """The other rows are above zero."""

    start = "hurdle-"

    @classmethod
    def around(cls, inner: type[Family]) -> type[Family]:
        # Cutting off the zeros leaves a Poisson concave, and not a negative binomial.
        is_concave = inner.is_log_concave and registered_name(inner) != "negative-binomial"
        return super().around(inner).derived(is_log_concave=is_concave)

    def log_kernel(self, eta: Tensor, y: Tensor, *extras: Tensor) -> Tensor:
        *own, zero = extras
        above = self.inner.log_kernel(eta, torch.where(y > 0, y, 1.0), *own)
        if isinstance(self.inner, Truncatable):
            above = above - self.inner.log_any(eta, *own)
        return torch.where(y > 0, (-zero).log1p() + above, zero.log())

    def log_constant(self, y: Tensor) -> Tensor:
        return torch.where(y > 0, self.inner.log_constant(y.where(y > 0, 1.0)), 0.0)

    def mean(self, eta: Tensor, *extras: Tensor) -> Tensor:
        *own, zero = extras
        if isinstance(self.inner, Truncatable):
            return (1 - zero) * (eta - self.inner.log_any(eta, *own)).exp()
        return (1 - zero) * self.inner.mean(eta, *own)

    def simulate(self, eta: Tensor, *extras: Tensor) -> Tensor:
        return _with_zeros(self.simulate_any(eta, *extras), extras[-1])


def _with_zeros(outcomes: Tensor, chance: Tensor) -> Tensor:
    return outcomes.where(torch.rand_like(outcomes) >= chance, 0.0)

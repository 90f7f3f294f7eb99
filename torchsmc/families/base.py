"""A family of regression: a row's log density, given its linear predictor η."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any, ClassVar, cast

import torch
from torch import Tensor

from torchsmc.data.batch import refuse
from torchsmc.kernels.jets import Jet
from torchsmc.runtime import rng

# torch's Poisson draws overflow near 1e19. From here on their noise is under 1e-7 of the rate.
_HUGE_RATE = 1e15


@dataclass(frozen=True)
class Family(ABC):
    """From this come the compiled kernel, the fold and the torch code for other devices.

    The density and its derivatives are run on tensors and on `kernels.lanes.Lanes`, so they keep
    to what that can follow. `extras` are the family's own parameters, one number to an argument.
    A response with several columns comes as a sequence of them. Derivatives are taken by `Jet`.
    A family with no parameters writes out `slope` and `curvature`, which compiles faster.
    """

    #: The names of the parameters beyond the coefficients.
    extra_names: ClassVar[tuple[str, ...]] = ()
    #: Whether η is in the target's units. The first extra is then the scale of the noise.
    has_units: ClassVar[bool] = False
    response_columns: ClassVar[int] = 1
    #: Whether η is a sequence of linear predictors.
    has_many_predictors: ClassVar[bool] = False
    #: If not zero, y is a class, and its row gets only this many extras, from the y-th on.
    window: ClassVar[int] = 0
    #: Whether the log density is concave in η, so that Newton's method finds the only mode.
    is_log_concave: ClassVar[bool] = True
    #: Whether it is a quadratic in η.
    is_gaussian: ClassVar[bool] = False
    #: The precision that the formulas need. None follows the rows.
    dtype: ClassVar[torch.dtype | None] = torch.float64

    @abstractmethod
    def log_density(self, eta: Tensor, y: Tensor, *extras: Any) -> Tensor:
        """Less `log_constant`."""

    def log_constant(self, y: Tensor) -> Tensor | float:
        """The terms that hold no parameter, which a kernel need not repeat for each particle."""
        return 0.0

    def slope(self, eta: Tensor, y: Tensor, *extras: Any) -> Tensor:
        return self.jet(eta, y, extras, 1)[0,]

    def curvature(self, eta: Tensor, y: Tensor, *extras: Any) -> Tensor:
        return self.jet(eta, y, extras, 2)[0, 0]

    def gradient(self, eta: Tensor, y: Tensor, *extras: Any) -> list[Tensor]:
        """The log density, and then its derivative in η and in each extra."""
        if not extras:
            return [self.log_density(eta, y), self.slope(eta, y)]
        jet = self.jet(eta, y, extras, 1)
        return [jet.value, *(jet[k,] for k in range(1 + len(extras)))]

    def jet(self, eta: Tensor, y: Tensor, extras: Sequence[Any], order: int) -> Jet:
        """The log density with its derivatives. Variable 0 is η, and the extras follow."""
        variables: Any = Jet.variables([eta, *extras], order)
        response: Any = Jet(y) if self.response_columns == 1 else [Jet(column) for column in y]
        return cast(Jet, self.log_density(variables[0], response, *variables[1:]))

    def precision(self, *extras: Any) -> Any:
        """The factor by which the extras scale the usual curvature in η, roughly."""
        return 1.0

    def extras(self, values: Tensor) -> Tensor:
        """The extras, from the entries of its parameters. Both are on axis 0."""
        return values

    @abstractmethod
    def mean(self, eta: Tensor, *extras: Any) -> Tensor: ...

    @abstractmethod
    def simulate(self, eta: Tensor, *extras: Any) -> Tensor:
        """One outcome for each η, from the global RNG. The arguments are float64."""

    def check(self, y: Tensor) -> None:  # noqa: B027
        """Refuse finite values that the family cannot produce."""


class Continuous(Family, ABC):
    """A family whose y, or its log, is η plus noise that does not depend on η."""

    has_log_link: ClassVar[bool] = False

    @abstractmethod
    def noise(self, *extras: Tensor) -> Tensor:
        """One draw for each entry of the extras, which have one shape."""

    def outcome(self, noisy: Tensor) -> Tensor:
        return noisy.exp().clamp_min(rng.TINY) if self.has_log_link else noisy

    def simulate(self, eta: Tensor, *extras: Tensor) -> Tensor:
        return self.outcome(eta + self.noise(*(extra.expand_as(eta) for extra in extras)))


class Counts(Family, ABC):
    """A family of counts in Panjer's class, where P(k + 1) = P(k) (a + b k) / (k + 1)."""

    #: Whether a row's number of trials follows the extras, in `simulate` and `recurrence`.
    has_trials: ClassVar[bool] = False

    @abstractmethod
    def recurrence(self, eta: Tensor, *extras: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """log P(0), a and b."""

    def check(self, y: Tensor) -> None:
        check_counts(y)


class Binary(Family, ABC):
    def simulate(self, eta: Tensor, *_: Tensor) -> Tensor:
        return (torch.rand_like(eta) < self.mean(eta)).to(eta.dtype)

    def check(self, y: Tensor) -> None:
        check_binary(y)


@dataclass(frozen=True)
class Classes(Family, ABC):
    """A family whose y is a class, numbered from 0."""

    num_classes: int

    def simulate(self, eta: Tensor, *extras: Tensor) -> Tensor:
        below = self.mean(eta, *extras).cumsum(-1)[..., :-1]
        return (below <= torch.rand_like(below[..., :1])).sum(-1).to(eta.dtype)

    def __post_init__(self) -> None:
        if not isinstance(self.num_classes, Integral) or self.num_classes < 2:
            raise ValueError(f"num_classes must be an integer above 1, got {self.num_classes!r}")

    def check(self, y: Tensor) -> None:
        level = y.double()
        bad = (level < 0) | (level >= self.num_classes) | (level != level.floor())
        refuse(bad, y, f"is not a class: they are numbered from 0 to {self.num_classes - 1}")


def check_binary(y: Tensor) -> None:
    if y.dtype != torch.bool and ((y != 0) & (y != 1)).any():
        negative = -1 if (y < 0).sum() > (y == 0).sum() else 0
        bad = (y != 1) & (y != negative)
        refuse(bad, y, "is not a valid label: labels are all 0/1, all -1/+1, or bool")


def check_counts(y: Tensor) -> None:
    counts = y if y.is_floating_point() else y.double()
    refuse((counts < 0) | (counts != counts.floor()), y, "is not a count")


def poisson(rate: Tensor) -> Tensor:
    """Draws from the global RNG, also at the rates that a wide prior gives."""
    is_usual = rate < _HUGE_RATE
    return torch.poisson(rate.where(is_usual, 0.0)).where(is_usual, rate.round())


def log_unit_gamma(shape: Tensor) -> Tensor:
    """Logs of gamma draws with mean 1, from the global RNG."""
    return rng.log_gamma(shape, rng.from_global(shape.device)) - shape.log()


def signs(y: Tensor) -> Tensor:
    """+1 for a success and -1 for a failure, whether failures are 0 or -1."""
    return 2 * y.clamp_min(0) - 1

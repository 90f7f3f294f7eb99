"""A family of regression: its parameters, and a row's log density given them."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from numbers import Integral
from typing import Any, ClassVar, Literal, cast

import torch
from torch import Tensor

from torchsmc.data.batch import refuse
from torchsmc.errors import ArgumentError
from torchsmc.families import family_type, registered_name
from torchsmc.families.parameters import LINKS, LOG, Link, Parameter, Rule, counts
from torchsmc.runtime import repeatable, rng

#: How a table's target is coded: as it is, as 0 or 1, as successes and failures, as a time and
#: how it is censored, with its standard error, or as ordered or unordered classes.
TargetKind = Literal["number", "binary", "trials", "survival", "measured", "ranks", "classes"]
CENSORINGS = ("right-censored", "left-censored", "interval-censored")

# torch's Poisson draws overflow near 1e19. From here on their noise is under 1e-7 of the rate.
_HUGE_RATE = 1e15


@dataclass(frozen=True)
class Family(ABC):
    """From this come the compiled kernel, the fold, a table's fit and the code for other devices.

    Formulas take η, the linear predictor of the first parameter, and then the `extras`: the other
    parameters as themselves, one number to an argument. A response with several columns comes as
    a sequence of them. The density runs on tensors, lanes and terms, so it keeps to the
    `VOCABULARY` of `kernels/values.py`.
    """

    parameters: ClassVar[tuple[Parameter, ...]]
    target: ClassVar[TargetKind] = "number"
    rules: ClassVar[tuple[Rule, ...]] = ()
    #: Its class in `torchsmc.models`, if it has one. Saved fits hold this name.
    model: ClassVar[str | None] = None
    is_discrete: ClassVar[bool] = False
    #: Whether an outcome that otherwise has a density can be exactly zero.
    has_mass_at_zero: ClassVar[bool] = False
    #: Whether it has a `log_normaliser`, which must be nothing where y is zero.
    has_normaliser: ClassVar[bool] = False
    #: What `link=` and the left side of a formula may change in it.
    other_links: ClassVar[tuple[str, ...]] = ()
    additions: ClassVar[tuple[str, ...]] = ()
    #: The arguments of `family_type`, if that has derived it from others.
    recipe: ClassVar[tuple[str, str | None, str | None] | None] = None
    #: The families that `check` advises for outcomes that vary more, and for heavier tails.
    wider: ClassVar[str | None] = None
    heavier: ClassVar[str | None] = None
    #: If not zero, y is a class, and its row gets only this many extras, from the y-th on.
    window: ClassVar[int] = 0
    #: Whether the log density is known to be concave in η, so that Newton finds the only mode.
    is_log_concave: ClassVar[bool] = False
    #: Whether it is a quadratic in η.
    is_gaussian: ClassVar[bool] = False
    #: The precision that the formulas need. None follows the rows.
    dtype: ClassVar[torch.dtype | None] = torch.float64

    #: The later parameters that have a predictor of their own, in the order of `parameters`.
    predicted: tuple[str, ...] = field(default=(), kw_only=True)

    @abstractmethod
    def log_density(self, eta: Tensor, y: Tensor, *extras: Tensor) -> Tensor:
        """Less `log_constant`."""

    @abstractmethod
    def simulate(self, eta: Tensor, *extras: Tensor) -> Tensor:
        """One outcome for each η, from the global RNG. The arguments are float64."""

    @classmethod
    def derived(cls, **members: object) -> "type[Family]":
        return type(cls.__name__, (cls,), members)

    @classmethod
    def relinked(cls, link: str) -> "type[Family]":
        """With one of its `other_links`."""
        parameters = replace(cls.parameters[0], link=LINKS[link]), *cls.parameters[1:]
        return cls.derived(parameters=parameters, model=None)

    @classmethod
    def around(cls, inner: "type[Family]") -> "type[Family]":
        """For a wrapper: the family that it makes of another."""
        raise NotImplementedError

    def __reduce__(self) -> str | tuple[Any, ...]:
        """pickle cannot find a derived class by its name."""
        return (_blank, (self.recipe or type(self),), vars(self))

    def log_constant(self, y: Tensor) -> Tensor | float:
        """The terms that hold no parameter, which a kernel need not repeat for each particle."""
        return 0.0

    def log_kernel(self, eta: Tensor, y: Tensor, *extras: Tensor) -> Tensor:
        """The log density less any `log_normaliser`."""
        return self.log_density(eta, y, *extras)

    def log_normaliser(self, y: Tensor, *extras: Tensor) -> Tensor | float:
        """Costly terms without η, which group fits then find only once for each distinct y."""
        return 0.0

    def mean(self, eta: Tensor, *extras: Tensor) -> Tensor:
        return self.link.to_parameter(eta)

    def precision(self, *extras: Tensor) -> Tensor | float:
        """The factor by which the extras scale the usual curvature in η, roughly."""
        return 1 / extras[0].square() if self.is_scaled else 1.0

    def arguments(
        self, etas: Sequence[Tensor], constants: Sequence[Tensor]
    ) -> tuple[Tensor, list[Tensor]]:
        """η and the extras, from all the predictors and the extras that have none."""
        if not self.predicted:
            return etas[0], list(constants)
        later, given = iter(etas[1:]), iter(constants)
        return etas[0], [
            p.link.to_parameter(next(later)) if p.link and p.name in self.predicted else next(given)
            for p in self.parameters[1:]
        ]

    def extras(self, values: Tensor) -> Tensor:
        """The constant extras, from the entries of their parameters. Both are on axis 0."""
        return values

    def check(self, y: Tensor) -> None:
        """Refuse finite values that the family cannot produce. y is `[rows]` or `[rows, width]`."""
        for rule in self.rules:
            column = y if y.ndim == 1 else y[:, rule.column]
            numbers = column if column.is_floating_point() else column.double()
            refuse(rule.is_broken(numbers), column, rule.cause)

    def known_part(self, y: Tensor) -> dict[str, Tensor]:
        """What a row of y, `[rows, columns]`, holds that is not random, by the name `known`."""
        if self.known is None:
            return {}
        return {self.known: y.sum(1) if self.target == "trials" else y[:, 1]}

    def as_observed(self, outcomes: Tensor, y: Tensor) -> Tensor:
        """Simulated ones in the form of these rows of y, with no censoring."""
        if self.response_columns == 1:
            return outcomes
        if self.target == "survival":
            rest = [torch.ones_like(outcomes), torch.zeros_like(outcomes)]
        else:
            rest = [y.sum(1) - outcomes if self.target == "trials" else y[:, 1].to(outcomes.dtype)]
        return torch.stack([outcomes, *rest][: self.response_columns], 1)

    def log_chances(self, eta: Tensor) -> tuple[Tensor, Tensor]:
        """If the first parameter is a chance: its log, and that of its complement."""
        assert self.link.log_chances
        return self.link.log_chances(eta)

    @property
    def known(self) -> str | None:
        """What a new row must bring to get an outcome. It follows the extras in `simulate`."""
        return {"trials": "trials", "measured": "se"}.get(self.target)

    @property
    def label(self) -> str:
        """For titles and messages."""
        return self.name + f" ({self.link.name} link)" * bool(self.recipe and self.recipe[1])

    @property
    def name(self) -> str:
        return registered_name(type(self))

    @property
    def link(self) -> Link:
        return cast(Link, self.parameters[0].link)

    @property
    def constants(self) -> tuple[Parameter, ...]:
        """The parameters that are the same for every row."""
        return tuple(p for p in self.parameters[1:] if p.name not in self.predicted)

    @property
    def extra_names(self) -> tuple[str, ...]:
        return tuple(parameter.name for parameter in self.constants)

    @property
    def has_units(self) -> bool:
        """Whether η is in the target's units. Any first extra is then the scale of the noise."""
        return self.parameters[0].has_units

    @property
    def is_scaled(self) -> bool:
        """Whether the target is divided by its spread, as it is if any parameter has its units."""
        return any(parameter.has_units for parameter in self.parameters)

    @property
    def has_many_predictors(self) -> bool:
        """Whether η itself is a sequence of predictors, one for each class but the first."""
        return self.target == "classes"

    @property
    def response_columns(self) -> int:
        return 2 if self.target in ("trials", "survival", "measured") else 1


class Censorable(Family, ABC):
    """A family of amounts that can be censored."""

    additions: ClassVar[tuple[str, ...]] = CENSORINGS

    @abstractmethod
    def log_tails(self, eta: Tensor, y: Tensor, *extras: Tensor) -> tuple[Tensor, Tensor]:
        """The log chances of an outcome below y, and above it."""


class Continuous(Family, ABC):
    """A family whose y, or its log, is η plus noise that does not depend on η."""

    @abstractmethod
    def noise(self, *extras: Tensor) -> Tensor:
        """One draw for each entry of the extras, which have one shape."""

    @property
    def has_log_link(self) -> bool:
        return self.link is LOG

    def outcome(self, noisy: Tensor) -> Tensor:
        return noisy.exp().clamp_min(rng.TINY) if self.has_log_link else noisy

    def simulate(self, eta: Tensor, *extras: Tensor) -> Tensor:
        return self.outcome(eta + self.noise(*(extra.expand_as(eta) for extra in extras)))


class Counts(Family, ABC):
    """A family of counts in Panjer's class, where P(k + 1) = P(k) (a + b k) / (k + 1).

    For a target of trials, their number follows the extras in `simulate` and `recurrence`.
    """

    rules: ClassVar[tuple[Rule, ...]] = (counts(),)
    is_discrete = True

    @abstractmethod
    def recurrence(self, eta: Tensor, *extras: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """log P(0), a and b."""


class Truncatable(Counts, ABC):
    """Counts that can be the part of a hurdle above zero."""

    @abstractmethod
    def log_any(self, eta: Tensor, *extras: Tensor) -> Tensor:
        """The log chance of a count above zero."""

    @abstractmethod
    def simulate_any(self, eta: Tensor, *extras: Tensor) -> Tensor:
        """Counts, given that they are above zero."""


class Binary(Family, ABC):
    target = "binary"
    is_discrete = True

    def simulate(self, eta: Tensor, *_: Tensor) -> Tensor:
        return (torch.rand_like(eta) < self.mean(eta)).to(eta.dtype)

    def check(self, y: Tensor) -> None:
        if y.dtype != torch.bool and ((y != 0) & (y != 1)).any():
            negative = -1 if (y < 0).sum() > (y == 0).sum() else 0
            bad = (y != 1) & (y != negative)
            refuse(bad, y, "is not a valid label: labels are all 0/1, all -1/+1, or bool")


@dataclass(frozen=True)
class Classes(Family, ABC):
    """A family whose y is a class, numbered from 0."""

    is_discrete = True
    num_classes: int

    def __post_init__(self) -> None:
        if not isinstance(self.num_classes, Integral) or self.num_classes < 2:
            cause = f"num_classes must be an integer above 1, got {self.num_classes!r}"
            raise ArgumentError(cause, parameter="num_classes")

    def simulate(self, eta: Tensor, *extras: Tensor) -> Tensor:
        below = repeatable.cumsum(self.mean(eta, *extras), -1)[..., :-1]
        return (below <= torch.rand_like(below[..., :1])).sum(-1).to(eta.dtype)

    def check(self, y: Tensor) -> None:
        level = y.double()
        bad = (level < 0) | (level >= self.num_classes) | (level != level.floor())
        refuse(bad, y, f"is not a class: they are numbered from 0 to {self.num_classes - 1}")


def _blank(kind: "type[Family] | tuple[str, str | None, str | None]") -> Family:
    return object.__new__(family_type(*kind) if isinstance(kind, tuple) else kind)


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

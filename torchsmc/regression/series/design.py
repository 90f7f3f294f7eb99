"""All that a series' fit has learnt from its rows, and the model that follows from it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate
from typing import Any, NamedTuple, NoReturn

import torch
from torch import Tensor

from torchsmc.core.model import Theta
from torchsmc.errors import ArgumentError
from torchsmc.families.base import Family
from torchsmc.models.glm.priors import broadcast
from torchsmc.models.series.linear_gaussian import LinearGaussian
from torchsmc.models.series.rescaling import Rescaling
from torchsmc.problems import Entry, action
from torchsmc.regression.design import Design
from torchsmc.regression.distributions import (
    OF_CHANCES,
    OF_POSITIVES,
    Prior,
    Priors,
    joint_prior,
    make_prior,
    show_prior,
)
from torchsmc.regression.series.calendar import Calendar
from torchsmc.regression.series.motions import QUICK, Motion, coefficients_of
from torchsmc.regression.series.roots import Root, root_key, unrooted
from torchsmc.regression.series.scales import Scaling
from torchsmc.regression.terms.base import Blueprint, Names, Place, Slot, Term
from torchsmc.regression.terms.coefficients import Coefficients, Predictor
from torchsmc.regression.variables import Variable
from torchsmc.tables.options import PRIOR_SCALE
from torchsmc.tables.types import ColumnType

# Of the weight that a series' latest error has in its scale, which then lasts ten steps or more.
_RATE_PRIOR: Prior = ("Beta", 1.0, 10.0)


class Track(NamedTuple):
    """One series."""

    label: str
    #: The tick of its first row, and the steps from there that the fit has absorbed.
    first: float
    length: int
    #: The model has (y - centre) / scale, of the log if the family is lognormal.
    centre: float
    scale: float

    @property
    def is_known(self) -> bool:
        """Whether any of its rows has had a target."""
        return not math.isnan(self.centre)


@dataclass(frozen=True)
class Stamps:
    """The columns that say when each row is, and of which series."""

    time: str
    series: str | None
    #: Those of the two columns. Times are read on the clock of the first.
    types: Sequence[ColumnType]
    #: What whole numbers spell, if anything: 20240131 is a "day", and 20241 a "quarter".
    in_digits: str = ""


@dataclass(frozen=True, kw_only=True)
class SeriesDesign(Design):
    """Its target is stored as it is. A series' key in the model is its place among the `tracks`."""

    motions: Sequence[Motion]
    stamps: Stamps
    calendar: Calendar
    scaling: Scaling
    tracks: Sequence[Track] = ()
    #: The sd of the standardised rows, by which the wide priors go, and their width in it.
    spread: float = 1.0
    prior_scale: float = PRIOR_SCALE
    #: Whether the intercept is a parameter. Otherwise a state stands for it, or nothing does.
    has_intercept: bool = False
    #: What turns the density of the standardised rows into that of the user's.
    jacobian: float = 0.0
    num_gaps: int = 0

    @property
    def is_log(self) -> bool:
        return self.family == "lognormal"

    @property
    def is_noise_apart(self) -> bool:
        """Beside an ARMA no noise could be told from it, so sigma is that of its shocks."""
        return all(motion.kind != "arma" for motion in self.motions)

    @property
    def is_rescaling(self) -> bool:
        """Many series share their parameters only as long as each keeps to its own scale."""
        return self.stamps.series is not None

    def columns_read(self, with_target: bool) -> list[str]:
        return super().columns(with_target)

    def columns(self, with_target: bool) -> list[str]:
        """Whatever takes a table's rows one by one asks for these first."""
        self.require_independent_rows()

    def require_independent_rows(self) -> NoReturn:
        raise ArgumentError(
            "this takes each row by itself, and those of a fit in time depend on the rows before",
            kind="rows-carry-state",
            remedy=f"Such a fit has {action('predict')}, {action('simulate')}, "
            f"{action('components')} and {action('compare')}",
        )

    def log_jacobian(self, total_weight: float) -> float:
        return self.jacobian

    @cached_property
    def terms(self) -> list[Term]:
        centre = self.tracks[0].centre if self.has_intercept else 0.0
        place = Place("", self.scaling.typical, centre, Names())
        given = self.predictors[0], self.features, place, self.likelihood
        sds = {name: prior for motion in self.motions for name, prior in motion.sds.items()}
        sds["sigma"] = QUICK
        if self.is_rescaling:
            # Too wide a start would pay each series to shrink its factor, and sigma to swell.
            firsts = filter(None, (motion.first_sd for motion in self.motions))
            sds |= dict.fromkeys(firsts, ("HalfStudentT", 3.0, float(f"{self.spread:.2g}")))
        return [
            _Slopes(*given, self.has_intercept),
            *(_Arma(motion, place) for motion in self.motions if motion.kind == "arma"),
            *(_Sd(name, prior, place) for name, prior in sds.items()),
            *[_Rate("adaptation", _RATE_PRIOR, place)] * self.is_rescaling,
        ]

    def matrices(self, theta: Theta) -> dict[str, Tensor]:
        """As `LinearGaussian` takes them. Each of the `motions` is reported."""
        sigma = (theta := unrooted(theta))["sigma"]
        blocks = [m.block(theta, self.spread, self.prior_scale * self.spread) for m in self.motions]
        edges = [0, *accumulate(motion.size for motion in self.motions)]
        size = edges[-1] + self.is_rescaling
        squares = sigma.new_zeros(3, len(sigma), size, size)
        reported = sigma.new_zeros(len(blocks), size)
        last = (torch.arange(size, device=sigma.device) == edges[-1]).to(sigma.dtype)
        for k, (*own, loads) in enumerate(blocks):
            span = slice(edges[k], edges[k + 1])
            for whole, part in zip(squares, own, strict=True):
                whole[:, span, span] = part
            reported[k, span] = sigma.new_tensor(loads)
        names = "transition", "transition_covariance", "initial_covariance"
        return {
            **dict(zip(names, squares, strict=True)),
            "initial_mean": last,
            "drift": theta["adaptation"][:, None] * last if self.is_rescaling else last,
            "observation": reported.sum(0),
            "observation_covariance": sigma.square() * self.is_noise_apart,
            "reported": reported,
            **{name: theta[name] for name in ("beta", "intercept") if name in theta},
        }

    def model(self, priors: Priors) -> LinearGaussian:
        """Saved fits are checked against it, so it must stay as it is for their priors."""
        blueprint = Blueprint()
        for term in self.terms:
            term.build(blueprint, priors)
        slopes = blueprint.slopes["beta"] if self.coefficients[0].regressors else []
        own = {"beta": broadcast("beta", joint_prior(slopes), (len(slopes),))} if slopes else {}
        return (Rescaling if self.is_rescaling else LinearGaussian)(
            own | blueprint.others, self.matrices
        )

    @classmethod
    def from_state(cls, saved: Mapping[str, Any]) -> "SeriesDesign":
        stamps = {
            **saved["stamps"],
            "types": [*map(ColumnType.from_state, saved["stamps"]["types"])],
        }
        own = {
            "motions": [Motion(**each) for each in saved["motions"]],
            "stamps": Stamps(**stamps),
            "calendar": Calendar(**saved["calendar"]),
            "scaling": Scaling(**saved["scaling"]),
            "tracks": [Track(*each) for each in saved["tracks"]],
        }
        design = super().from_state({**saved, **own})
        assert isinstance(design, cls)
        return design

    def state(self) -> dict[str, Any]:
        return {**super().state(), "tracks": list(map(list, self.tracks))}


class _Slopes(Coefficients):
    def __init__(
        self,
        predictor: Predictor,
        features: Sequence[Variable],
        place: Place,
        family: Family,
        has_intercept: bool,
    ) -> None:
        super().__init__(predictor, features, place, family)
        if self.has_intercept and not has_intercept:
            self.has_intercept, self.slots = False, self.slots[1:]

    def lines(self, draws: Theta) -> Theta:
        return super().lines(draws) if self.slots else {}

    def default_priors(self, priors: Priors) -> list[str]:
        is_needed = any(slot.name not in priors.by_name for slot in self.slots)
        return [f"coefficients ~ Normal(0, {priors.scale:.3g})"] * is_needed


class _Sd(Term):
    def __init__(self, key: str, default: Prior, place: Place) -> None:
        self._key, self._default, self._unit = key, default, place.unit
        self._name, self.column_names = place.line(key), []
        self.slots = [Slot(self._name, OF_POSITIVES)]

    def build(self, blueprint: Blueprint, priors: Priors) -> None:
        prior = priors.standardised(self._name, self._unit, self._default)
        blueprint.others[root_key(self._key)] = Root(make_prior(prior))

    def lines(self, draws: Theta) -> Theta:
        return {self._name: unrooted(draws)[self._key] * self._unit}

    def default_priors(self, priors: Priors) -> list[str]:
        return [f"{self._name} ~ {show_prior(self._default)}"] * (self._name not in priors.by_name)

    def name_of(self, entry: Entry) -> str | None:
        return self._name if entry.name == root_key(self._key) else None


class _Rate(_Sd):
    def __init__(self, key: str, default: Prior, place: Place) -> None:
        super().__init__(key, default, replace(place, unit=1.0))
        self.slots = [Slot(self._name, OF_CHANCES)]


class _Arma(Term):
    def __init__(self, motion: Motion, place: Place) -> None:
        self.column_names, self.slots = [], []
        orders = {"ar": motion.ar, "ma": motion.ma}
        self._names = {
            key: [place.line(f"{key}[{lag + 1}]") for lag in range(order)]
            for key, order in orders.items()
        }

    def build(self, blueprint: Blueprint, priors: Priors) -> None:
        for key, names in self._names.items():
            if names:
                blueprint.others[key] = make_prior(
                    ("Uniform", *([end] * len(names) for end in (-1, 1)))
                )

    def lines(self, draws: Theta) -> Theta:
        names = self._names["ar"] + self._names["ma"]
        return dict(zip(names, torch.cat(coefficients_of(unrooted(draws)), 1).T, strict=True))

    def default_priors(self, priors: Priors) -> list[str]:
        return ["partial autocorrelations ~ Uniform(-1, 1)"]

    def name_of(self, entry: Entry) -> str | None:
        is_own = entry.name in self._names and entry.place
        return self._names[entry.name][entry.place[-1]] if is_own else None

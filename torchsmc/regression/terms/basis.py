"""A function in a formula that turns one number into columns, and learns from the rows."""

import json
import pkgutil
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, fields, replace
from functools import cache
from importlib import import_module
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from torchsmc.errors import DataError, UnsupportedError
from torchsmc.problems import Problem
from torchsmc.regression import terms
from torchsmc.regression.formula.syntax import Node


class Numbers(NamedTuple):
    """A sample of a variable, whose `weights` add up to the table's."""

    name: str
    x: np.ndarray
    weights: np.ndarray
    #: Of all the rows.
    low: float
    high: float

    def require_distinct(self, least: int) -> None:
        if (distinct := len(np.unique(self.x))) < least:
            cause = f"{self.name} needs more distinct values than the {distinct} that it has"
            raise DataError(cause, kind="few-values", parameter=self.name)


@dataclass(frozen=True, kw_only=True)
class Basis(ABC):
    """Its fields are saved with a fit, so they are numbers, text, and lists of them."""

    #: Whether its coefficients are normal, with an sd that is a parameter. The columns are then
    #: on one common scale, and are made as rows are read. Otherwise each gets a plain coefficient.
    is_shrunk: ClassVar[bool] = False
    #: Whether a formula may call it by its `kind`.
    is_function: ClassVar[bool] = True
    #: Whether its one column goes by the name of the call, with no number.
    is_linear: ClassVar[bool] = False
    #: Whether its columns are far from collinear as they are, which those of plain powers are not.
    is_well_conditioned: ClassVar[bool] = True

    #: Its name in formulas and in saved files. A subclass gives it as the default.
    kind: str
    #: The number of columns.
    size: int = 1
    #: The mean and sd of each column.
    centres: list[float] = field(default_factory=list)
    scales: list[float] = field(default_factory=list)

    @classmethod
    @abstractmethod
    def parse(cls, call: Node) -> tuple[Node, "Basis"]:
        """The argument that is the number, and the basis as the other arguments give it."""

    @abstractmethod
    def columns(self, x: np.ndarray) -> np.ndarray:
        """`[size, rows]`."""

    @classmethod
    def products(cls, call: Node) -> list[tuple[Node, ...]]:
        """The terms that a call stands for. `parse` gets the calls in these."""
        return [(call,)]

    def standardised(self, x: np.ndarray, dtype: np.dtype) -> np.ndarray:
        """`[rows, size]`, centred and scaled."""
        return ((self.columns(x).T - self.centres) / self.scales).astype(dtype, copy=False)

    @property
    def has_line(self) -> bool:
        """Of a shrunk one: whether it lacks a straight line, which is then added unshrunk."""
        return False

    @property
    def is_margin(self) -> bool:
        """Of a shrunk one: whether its product with another also holds each of them alone."""
        return False

    def notes(self, name: str) -> list[Problem]:
        """Once it is learnt: what it had to guess."""
        return []

    def learn(self, numbers: Numbers) -> Self:
        """With what the rows decide, such as knots."""
        return self

    @property
    def span(self) -> tuple[float, float] | None:
        """Once it is learnt: any range beyond which new rows get a warning."""
        return None

    @property
    def extent(self) -> tuple[float, float] | None:
        """Once it is learnt: the range over which to draw it."""
        return self.span

    @property
    def follows_rows(self) -> bool:
        """Before it is learnt: whether other rows would give it other columns."""
        return type(self).learn is not Basis.learn

    def fitted(self, numbers: Numbers) -> Self:
        basis, weights = self.learn(numbers), numbers.weights
        with np.errstate(all="ignore"):
            columns = basis.columns(numbers.x)
            _vet_learnt(basis, columns.shape, len(weights))
            centres = columns @ weights / weights.sum()
            variances = np.square(columns - centres[:, None]) @ weights / weights.sum()
        if not np.isfinite(variances).all():
            cause = f"{numbers.name} is beyond float64: rescale its column"
            raise DataError(cause, kind="overflow", parameter=numbers.name)
        scales = np.sqrt(np.full_like(variances, variances.sum()) if self.is_shrunk else variances)
        return replace(basis, centres=centres.tolist(), scales=np.where(scales, scales, 1).tolist())

    @staticmethod
    def from_state(state: Mapping[str, Any]) -> "Basis":
        """Before format 4, every kind had the fields of all."""
        kind = bases()[state["kind"]]
        return kind(**{own.name: state[own.name] for own in fields(kind) if own.name in state})


def bases() -> dict[str, type[Basis]]:
    """By kind."""
    _import_all()
    found, waiting = dict[str, type[Basis]](), Basis.__subclasses__()
    for kind in waiting:
        waiting += kind.__subclasses__()
        if "kind" in vars(kind):
            if "__dataclass_fields__" not in vars(kind) or "kind" not in kind.__annotations__:
                raise _slip(kind, 'must be a dataclass of its own, with kind: str = "name"')
            if found.get(vars(kind)["kind"], kind) is not kind:
                raise _slip(kind, f"has the kind of {found[vars(kind)['kind']].__name__}")
            found[vars(kind)["kind"]] = kind
    return found


def functions() -> list[str]:
    return [name for name, kind in bases().items() if kind.is_function]


def _vet_learnt(basis: Basis, shape: tuple[int, ...], num_rows: int) -> None:
    if shape != (basis.size, num_rows):
        cause = f"gives columns of shape {shape}, where [size, rows] is {(basis.size, num_rows)}"
        raise _slip(type(basis), cause)
    try:
        json.dumps(asdict(basis))
    except TypeError as error:
        raise _slip(type(basis), f"has a field that cannot be saved: {error}") from error


def _slip(kind: type[Basis], cause: str) -> UnsupportedError:
    name = kind.__name__
    return UnsupportedError(f"the basis {name} {cause}", kind="basis", parameter=name)


@cache
def _import_all() -> None:
    for module in pkgutil.iter_modules(terms.__path__):
        import_module(f"{terms.__name__}.{module.name}")

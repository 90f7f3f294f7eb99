"""What a user can say about a table."""

import codecs
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from torchsmc.errors import ArgumentError, ArgumentTypeError, refuse_unknown
from torchsmc.problems import option

DATE_ORDERS = ("dmy", "mdy", "ymd")
SAMPLERS = ("filter", "gibbs")
# Beyond these, a mistake such as an ID column is likelier than a model. Judgements.
MAX_LEVELS = 200
MAX_COLUMNS = 2000
# Weak on the standardised scale, yet it keeps perfectly separated classes finite. A judgement.
PRIOR_SCALE = 10.0
_Values = str | float | Iterable[str | float]
Spellings = _Values | Mapping[str, _Values]


def words(given: object) -> tuple[str, ...]:
    """One name or value, or several."""
    if isinstance(given, Iterable) and not isinstance(given, str):
        return tuple(map(str, given))
    return (str(given),)


def spellings(given: Spellings) -> tuple[str, ...]:
    """Values for all columns, or a mapping from a column to its own."""
    if isinstance(given, Mapping):
        return tuple(f"{name}={value}" for name, own in given.items() for value in words(own))
    return words(given)


def _bad(parameter: str, cause: str) -> ArgumentError:
    return ArgumentError(cause, kind="bad-value", parameter=parameter)


@dataclass(frozen=True)
class Reading:
    """How cells are spelled. What is None is found from each file."""

    delimiter: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    missing: tuple[str, ...] = ()
    not_missing: tuple[str, ...] = ()
    skip_bad_rows: bool = False
    header: bool = True
    names: tuple[str, ...] = ()
    sheet: str | None = None
    date_order: str | None = None
    #: Those of a fit's rows, for a file that does not show its own.
    fit_decimal: str | None = None
    fit_date_order: str | None = None

    def __post_init__(self) -> None:
        for name in ("missing", "not_missing"):
            object.__setattr__(self, name, spellings(getattr(self, name)))
        object.__setattr__(self, "names", words(self.names))
        if self.delimiter is not None and (len(self.delimiter) != 1 or self.delimiter in '"\r\n'):
            raise _bad("delimiter", f"the delimiter must be one character, got {self.delimiter!r}")
        if self.decimal not in (None, ".", ","):
            raise _bad("decimal", f"the decimal mark must be '.' or ',', got {self.decimal!r}")
        if (order := self.date_order) not in (None, *DATE_ORDERS):
            raise _bad("date_order", f"the date order must be one of {DATE_ORDERS}, got {order!r}")
        try:
            "".encode(codecs.lookup(self.encoding or "utf-8").name)
        except LookupError:
            raise _bad("encoding", f"unknown encoding {self.encoding!r}") from None


#: The fields of `Reading` that a user may set.
READING_OPTIONS = (
    "delimiter", "encoding", "decimal", "missing", "not_missing", "skip_bad_rows", "header",
    "names", "sheet", "date_order",
)  # fmt: skip


def reading_from(keywords: Mapping[str, Any], defaults: Reading | None = None) -> Reading:
    """From a user's keyword arguments. Those that are not given are as in `defaults`."""
    refuse_unknown(keywords, READING_OPTIONS)
    return replace(defaults or Reading(), **keywords)


@dataclass(frozen=True)
class Request:
    """Which columns to use, and as what. `target` and `features` are a short `formula`."""

    formula: str | None = None
    target: str | None = None
    features: tuple[str, ...] | None = None
    exclude: tuple[str, ...] = ()
    categorical: tuple[str, ...] = ()
    family: str | None = None
    positive: str | None = None
    weights: str | None = None
    max_levels: int = MAX_LEVELS
    max_columns: int = MAX_COLUMNS
    link: str | None = None
    #: The columns that order the rows and part them into series, for a fit in time.
    time: str | None = None
    series: str | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.formula, str | None):
            cause = f"a formula is text such as 'y ~ x', not a {type(self.formula).__name__}"
            raise ArgumentTypeError(cause, kind="bad-type", parameter="formula")
        if self.formula is None and self.target is None:
            raise _bad("target", "name the `target` column, or give a `formula`")
        if self.formula is not None and (self.target, self.features) != (None, None):
            cause = "a formula names the target and the features: do not name them too"
            raise ArgumentError(cause, kind="conflict", parameter="formula")
        for name in ("weights", "time", "series"):
            if not isinstance(column := getattr(self, name), str | None):
                cause = f"{name} must name a column, and not be a {type(column).__name__}"
                raise ArgumentTypeError(cause, kind="bad-type", parameter=name)
        for name, least in ("max_levels", 2), ("max_columns", 1):
            if getattr(self, name) < least:
                raise _bad(name, f"{option(name)} must be at least {least}")

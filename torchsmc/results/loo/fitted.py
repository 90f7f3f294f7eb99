"""Noticing rows that are not the ones that were fitted."""

from typing import NamedTuple

from torchsmc.data.cursor import Cursor
from torchsmc.errors import ArgumentError
from torchsmc.problems import Problem
from torchsmc.results.protocols import Fitted
from torchsmc.results.summary import count_of_rows


class FittedRows(NamedTuple):
    num_rows: int
    #: Of the rows in any order, where it is known.
    checksum: str | None


class Size(NamedTuple):
    num_rows: int
    total_weight: float


def require_whole_rows(posterior: Fitted) -> None:
    if "effective_rows" in posterior.info:
        raise ArgumentError(
            "leave-one-out takes each row out in full, and this posterior has discounted its "
            "earlier rows",
            kind="discounted",
            remedy="Score new rows before each update, with log_predictive",
        )


def doubts(fitted: Size, given: Size, checksums_agree: bool) -> list[Problem]:
    """A warning, if these cannot be the fitted rows."""
    if not fitted.num_rows:
        found = "these draws are from the prior"
    elif given.num_rows == fitted.num_rows:
        found = "" if checksums_agree else "these are not the rows that were fitted, though as many"
    elif given.total_weight == fitted.total_weight:  # such as weights in place of repeated rows
        found = ""
    else:
        found = f"the fit had {count_of_rows(fitted.num_rows)}, and these are {given.num_rows:,}"
    reason = (
        "Leave-one-out holds only for fitted rows: it takes out of the posterior what each row put "
        "in, so any other row scores too low"
    )
    return [Problem("not-the-fitted-rows", f"{found}. {reason}", parameter="data")] if found else []


def doubts_of_stream(fitted: FittedRows | None, read: Cursor, total_weight: float) -> list[Problem]:
    if fitted is None:
        return []
    size, given = Size(fitted.num_rows, fitted.num_rows), Size(read.taken, total_weight)
    return doubts(size, given, fitted.checksum in (None, f"{read.checksum:x}"))

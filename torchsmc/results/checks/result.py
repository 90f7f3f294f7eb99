"""What `check` returns, and which discrepancies become its findings."""

import math
import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from torchsmc.results.checks import sandwich
from torchsmc.results.checks.columns import SampledColumn
from torchsmc.results.checks.discrepancies import measure
from torchsmc.results.checks.outcomes import Outcome
from torchsmc.results.checks.significance import Discrepancy, Kind, pooled
from torchsmc.results.protocols import Fitted
from torchsmc.results.summary import count_of_rows

#: The chance that a right model gets any finding.
FALSE_ALARM_RATE = 0.01
# What a test of all the rows gets of it, and so many at most, so that many columns do not blunt
# these. The sandwich has its own share, and the tests of columns divide the rest.
_OF_A_WHOLE, _MOST_WHOLES = 0.001, 5
_FEW_ROWS = 30
# A p-value within this factor of its limit could fall on either side by the seed. Such a test gets
# up to so many sets of simulated tables, of so many rows in all.
_NEAR, _MOST_ROUNDS, _MOST_ROWS = 30, 12, 50_000
# A pattern in the mean that holds a share of the variance changes the spread by up to a few times
# that share. This is four times, in the two tests' sizes.
_MEAN_OVER_SPREAD = 7.5
# A wrong mean also widens the residuals, so its findings come first.
_ORDER = {
    "curve": 0,
    "grouping": 0,
    "level": 1,
    "spread": 2,
    "dispersion": 3,
    "zeros": 4,
    "tails": 5,
}
_NEVER_SOUGHT = (
    "interactions",
    "a wrong link",
    "rows that depend on each other in time or space",
    "causes that the rows do not record",
)


@dataclass(frozen=True)
class Finding:
    #: "curve", "grouping", "level", "spread", "dispersion", "zeros" or "tails".
    kind: str
    #: That of a curve or a grouping, or along which a spread or the chance of a zero changes.
    column: str | None
    problem: str
    remedy: str

    def __str__(self) -> str:
        return f"{as_sentence(self.problem)} {as_sentence(self.remedy)}"


@dataclass(frozen=True, eq=False, repr=False)
class Check:
    """Where the rows differ from those that the model simulates."""

    #: Empty if nothing was found. Mend the first one first, as it may cause the others.
    findings: list[Finding]
    #: How many were checked, with each copy of a weighted row.
    num_rows: int
    _scope: "Scope"
    _num_tests: int
    _outcomes: Sequence[Outcome]
    _columns: Sequence[SampledColumn]
    #: What was left out, or filled in.
    notes: list[str] = field(default_factory=list)

    def __repr__(self) -> str:
        # Not wrapped, so that a term can be copied whole.
        items = [
            f"{number}. {as_sentence(finding.problem)}\n   {as_sentence(finding.remedy)}"
            for number, finding in enumerate(self.findings, 1)
        ]
        notes = [f"Note: {note}" for note in self.notes]
        return "\n\n".join([headline(self), *(items or [blind_spots(self)]), *notes])


class Scope(NamedTuple):
    """What a check covers."""

    #: Of all the rows, of which it may have a sample.
    total_weight: float
    #: What it cannot find in these rows, beyond what no check can.
    not_sought: Sequence[str] = ()


def outcomes_of(check: Check) -> Sequence[Outcome]:
    return check._outcomes


def columns_in(check: Check) -> Sequence[SampledColumn]:
    return check._columns


def headline(check: Check) -> str:
    rows, total = count_of_rows(check.num_rows), check._scope.total_weight
    if round(total) > check.num_rows:
        rows = f"a random {check.num_rows:,} of {total:,.0f} rows"
    found = {0: "nothing wrong", 1: "1 problem"}.get(n := len(check.findings), f"{n} problems")
    advice = " Mend the first one first, as it may cause the others." * (n > 1)
    tests = f"{check._num_tests} check{'s' * (check._num_tests != 1)}"
    return f"{tests} on {rows} found {found}.{advice}"


def blind_spots(check: Check) -> str:
    *most, last = *check._scope.not_sought, *_NEVER_SOUGHT
    return f"They did not look for {', '.join(most)}, or {last}."


def as_sentence(text: str) -> str:
    """It gets a capital only if it starts with a plain word, and not a term or a file's name."""
    return (
        re.sub(r"^[a-z](?=[a-z-]* )", lambda first: first[0].upper(), text.removesuffix(".")) + "."
    )


def judge(
    posterior: Fitted,
    simulate: Callable[[], Sequence[Outcome]],
    columns: Sequence[SampledColumn],
    scope: Scope,
    remedy: Callable[[Kind, SampledColumn | None, bool], str],
    notes: list[str],
    known: Sequence[Finding] = (),
) -> Check:
    """Run the tests.

    Args:
        simulate: Gives the observed outcomes beside new simulated ones.
        remedy: Is given the kind of a finding, its column, and whether it is straight along that.
        known: Findings that needed no simulated tables. Each replaces any other of its kind.
    """
    outcomes = simulate()
    num_rows = len(outcomes[0].tables)
    tests = [each for outcome in outcomes for each in measure(outcome, columns)]
    failed = _distinct(_failed(tests, simulate, min(_MOST_ROUNDS, _MOST_ROWS // num_rows)))
    findings = [
        Finding(
            t.kind,
            t.column.name if t.column else None,
            t.problem,
            remedy(t.kind, t.column, t.is_straight),
        )
        for t in sorted(failed, key=lambda test: -test.size)
        if all(t.kind != finding.kind for finding in known)
    ]
    # Zeros that the family lacks look like a spread that changes, so they then come before it.
    order = _ORDER | ({"zeros": 1.5} if any(each.kind == "spread" for each in findings) else {})
    findings = sorted([*findings, *known], key=lambda finding: order[finding.kind])
    if not posterior.num_rows:
        notes = [*notes, "these draws are from the prior, and a wide one allows almost any rows"]
    if num_rows < _FEW_ROWS:
        notes = [*notes, "so few rows can show only a gross fault"]
    if not any(test.kind == "spread" for test in tests):
        scope = scope._replace(not_sought=[*scope.not_sought, "a spread that changes"])
    return Check(findings, num_rows, scope, len(tests), outcomes, columns, notes)


def _failed(
    tests: Sequence[Discrepancy], simulate: Callable[[], Sequence[Outcome]], most_rounds: int
) -> list[Discrepancy]:
    """Those that matter and are beyond chance. A close call is settled by more simulation."""
    counts = Counter(test.column is None for test in tests)
    of_wholes = _OF_A_WHOLE * min(counts[True], _MOST_WHOLES)
    shares = {True: of_wholes, False: FALSE_ALARM_RATE - sandwich.FALSE_ALARM_RATE - of_wholes}

    def doubt(test: Discrepancy) -> float:
        is_whole = test.column is None
        return test.p_value * counts[is_whole] / shares[is_whole] if test.size >= 1 else math.inf

    close = {test.key: [test] for test in tests if 1 / _NEAR < doubt(test) < _NEAR}
    columns = {c.name: c for (test,) in close.values() if (c := test.column)}
    for _ in range(1, most_rounds if close else 0):
        for outcome in simulate():
            for test in measure(outcome, list(columns.values())):
                close.get(test.key, []).append(test)
    settled = (pooled(close[test.key]) if test.key in close else test for test in tests)
    return [test for test in settled if doubt(test) < 1]


def _distinct(failed: Sequence[Discrepancy]) -> list[Discrepancy]:
    """One for each column's mean, and for each other kind.

    A column's values differ along any curve, so the curve is blamed if it accounts for half of
    that. A wrong mean looks like a changing spread, and a wider spread reaches the tails.
    """
    best: dict[tuple[str, str], Discrepancy] = {}
    for test in sorted(failed, key=lambda t: -t.size * (2 if t.kind in ("curve", "zeros") else 1)):
        if test.column and test.kind != "spread":
            best.setdefault(("column", test.column.name), test)
        elif test.kind != "spread":
            best.setdefault((test.kind, ""), test)
    of_means = [test for test in best.values() if test.column]
    spreads = [
        test
        for test in failed
        if test.kind == "spread" and not any(_explains(other, test) for other in of_means)
    ]
    if spreads:  # a column has the plainer remedy, so the prediction must explain much more
        best["spread", ""] = max(spreads, key=lambda t: t.size * (1.25 if t.column else 1))
    if ("dispersion", "") in best:
        best.pop(("tails", ""), None)
    return list(best.values())


def _explains(of_mean: Discrepancy, of_spread: Discrepancy) -> bool:
    is_along_it = of_spread.column is of_mean.column or of_spread.column is None
    return is_along_it and of_mean.size > _MEAN_OVER_SPREAD * of_spread.size

"""What `check` returns, and which discrepancies become its findings."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from torchsmc.results.checks.discrepancies import Discrepancy, SampledColumn, measure
from torchsmc.results.checks.outcomes import Outcome
from torchsmc.results.protocols import Fitted

#: The chance that a right model gets any finding. The tests share it equally.
FALSE_ALARM_RATE = 0.01
_FEW_ROWS = 30
# A wrong mean also widens the residuals, so its findings come first.
_ORDER = {"curve": 0, "grouping": 0, "level": 1, "dispersion": 2, "zeros": 3, "tails": 4}


@dataclass(frozen=True)
class Finding:
    #: "curve", "grouping", "level", "dispersion", "zeros" or "tails".
    kind: str
    #: That of a curve or a grouping.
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
    _total_weight: float
    _num_tests: int
    _outcomes: Sequence[Outcome]
    _columns: Sequence[SampledColumn]
    #: What was left out, or filled in.
    notes: list[str] = field(default_factory=list)

    @property
    def _headline(self) -> str:
        rows = f"{self.num_rows:,} row{'s' * (self.num_rows != 1)}"
        if round(self._total_weight) > self.num_rows:
            rows = f"a random {self.num_rows:,} of {self._total_weight:,.0f} rows"
        found = {0: "nothing wrong", 1: "1 problem"}.get(n := len(self.findings), f"{n} problems")
        advice = " Mend the first one first, as it may cause the others." * (n > 1)
        tests = f"{self._num_tests} check{'s' * (self._num_tests != 1)}"
        return f"{tests} on {rows} found {found}.{advice}"

    def __repr__(self) -> str:
        # Not wrapped, so that a term can be copied whole.
        items = [
            f"{number}. {as_sentence(finding.problem)}\n   {as_sentence(finding.remedy)}"
            for number, finding in enumerate(self.findings, 1)
        ]
        return "\n\n".join([self._headline, *items, *(f"Note: {note}" for note in self.notes)])


def as_sentence(text: str) -> str:
    """It gets a capital only if it starts with a plain word, and not a term or a file's name."""
    return (
        re.sub(r"^[a-z](?=[a-z-]* )", lambda first: first[0].upper(), text.removesuffix(".")) + "."
    )


def judge(
    posterior: Fitted,
    outcomes: Sequence[Outcome],
    columns: Sequence[SampledColumn],
    total_weight: float,
    remedy: Callable[[str, SampledColumn | None], str],
    notes: list[str],
) -> Check:
    """`remedy` is given the kind of a finding, and its column."""
    tests = [each for outcome in outcomes for each in measure(outcome, columns)]
    failed = [t for t in tests if t.p_value < FALSE_ALARM_RATE / len(tests) and t.size >= 1]
    findings = [
        Finding(t.kind, t.column.name if t.column else None, t.problem, remedy(t.kind, t.column))
        for t in sorted(_distinct(failed), key=lambda t: (_ORDER[t.kind], -t.size))
    ]
    num_rows = len(outcomes[0].tables)
    if not posterior.num_rows:
        notes = [*notes, "these draws are from the prior, and a wide one allows almost any rows"]
    if num_rows < _FEW_ROWS:
        notes = [*notes, "so few rows can show only a gross fault"]
    return Check(findings, num_rows, total_weight, len(tests), outcomes, columns, notes)


def _distinct(failed: Sequence[Discrepancy]) -> list[Discrepancy]:
    """One for each column or other kind. A column's values differ along any curve, so the curve
    is blamed if it accounts for half of that. Likewise a wider spread reaches the tails.
    """
    best: dict[tuple[str, str], Discrepancy] = {}
    for test in sorted(failed, key=lambda t: -t.size * (2 if t.kind == "curve" else 1)):
        best.setdefault(("column", test.column.name) if test.column else (test.kind, ""), test)
    if ("dispersion", "") in best:
        best.pop(("tails", ""), None)
    return list(best.values())

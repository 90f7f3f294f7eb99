"""The record that a filter emits after each step."""

from typing import NamedTuple


class Step(NamedTuple):
    """Counts are totals since the first row."""

    num_rows: int
    #: After reweighting and before any rejuvenation; the lowest, if the step had several.
    ess: float
    rejuvenations: int
    #: Of this step's last move, or None if there was none or it rejects nothing.
    acceptance: float | None
    accesses: int
    evaluations: int
    log_evidence: float

"""All that a filter knows between two steps."""

from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple

from torch import Tensor

from torchsmc.core.labels import Labelling
from torchsmc.core.series import Carried
from torchsmc.data.batch import Batch
from torchsmc.data.cursor import Cursor
from torchsmc.data.ledger import Ledger
from torchsmc.density.cloud import Cloud
from torchsmc.density.quadratic import Quadratic
from torchsmc.density.rows import Context, Rows, unit_weights
from torchsmc.density.target import Geometry
from torchsmc.problems import Problem
from torchsmc.results.history import Step
from torchsmc.smc.hierarchy import Hierarchy
from torchsmc.smc.sample import Sample

CourseName = Literal["follow-mode", "run-chains", "follow-peak", "carry-cloud"]

# That updates leave in a history. More would cost each of them time, and each checkpoint room.
_MOST_STEPS = 512


class Correction(NamedTuple):
    """The cloud and log evidence once the surrogate's error has been taken out."""

    cloud: Cloud
    log_evidence: float
    exact: bool = True
    #: If a sample stood for all the rows, its size.
    sample_rows: int = 0
    #: How far a mean may be off for want of all the rows, in sds.
    sample_error: float = 0.0
    #: The same for the log evidence, in nats, if the result is not exact.
    evidence_error: float = 0.0


class Held(NamedTuple):
    """What small updates have done since the last full step."""

    num_rows: int = 0
    #: By how much weights alone have widened the cloud since it was drawn.
    discount: float = 1.0
    #: What each of the state's peaks has gained on the cloud, in nats.
    gains: tuple[float, ...] = ()


@dataclass(frozen=True)
class Surrogate:
    """What stands for the absorbed rows in the default fit. It is empty in the textbook filter."""

    #: This rank's rows in memory, or None if moves read all absorbed rows again.
    kept: tuple[Batch, ...] | None = None
    #: Over all ranks.
    num_kept: int = 0
    quadratic: Quadratic | None = None
    #: The posterior about which the quadratic's first rows were folded.
    origin: Geometry | None = None
    #: Of all folded rows, or None if some were folded without one.
    sample: Sample | None = None
    #: All of this rank's rows so far, while they are few enough to be folded again at each step.
    early_rows: tuple[Batch, ...] | None = None
    #: Whether some rows were folded poorly, or far from where the posterior now is.
    is_stale: bool = False
    #: How much each kept row counts, in float64, if not once.
    kept_weights: tuple[Tensor, ...] | None = None

    def held_rows(self) -> list[Batch]:
        sampled = [rows for rows, _ in self.sample.batches] if self.sample else []
        return [*(self.kept or ()), *(self.early_rows or ()), *sampled]

    @property
    def weights_of_kept(self) -> tuple[Tensor, ...]:
        return self.kept_weights or tuple(map(unit_weights, self.kept or ()))

    def kept_rows(self, context: Context, span: tuple[int, int]) -> Rows:
        return Rows(context, self.kept or (), self.num_kept, span, self.kept_weights)


class Clause(NamedTuple):
    """A part of `info["method"]`."""

    text: str
    #: Whether a fit that takes long should say it while it runs.
    is_slow: bool = False


@dataclass
class Record:
    """What has happened so far, for monitors and warnings."""

    ledger: Ledger = field(default_factory=Ledger)
    history: tuple[Step, ...] = ()
    #: Earlier steps that a long run of updates has thinned out of the history.
    num_dropped: int = 0
    rejuvenations: int = 0
    #: Particles that lost their weight to a NaN.
    num_undefined: int = 0
    #: With how often each arose.
    warnings: dict[Problem, int] = field(default_factory=dict)
    #: By topic. A new dict each time, since copies of the state share it.
    clauses: dict[str, Clause] = field(default_factory=dict)

    def explain(self, topic: str, text: str | None, is_slow: bool = False) -> None:
        """Replace the clause on `topic`, or withdraw it. It reads well after "It"."""
        self.clauses = {**self.clauses, topic: Clause(text or "", is_slow)}
        if text is None:
            del self.clauses[topic]

    def warn(self, problem: Problem | str) -> None:
        """Text is what a user's rejuvenator gives."""
        problem = Problem("rejuvenator", problem) if isinstance(problem, str) else problem
        self.warnings[problem] = self.warnings.get(problem, 0) + 1

    @property
    def num_steps(self) -> int:
        return len(self.history) + self.num_dropped

    def thin(self) -> None:
        """Keep it small, at the cost of detail about the older half."""
        if (count := len(self.history)) > _MOST_STEPS:
            self.history = (*self.history[: count // 2 : 2], *self.history[count // 2 :])
            self.num_dropped += count - len(self.history)
        if len(self.ledger.changes) > _MOST_STEPS:
            self.ledger.coarsen()

    def has(self, kind: str) -> bool:
        return any(problem.kind == kind for problem in self.warnings)

    def withdraw(self, kind: str) -> None:
        self.warnings = {each: count for each, count in self.warnings.items() if each.kind != kind}


@dataclass
class State:
    """A step works on a copy, which replaces the original only once the step is whole."""

    seed: int
    #: Follows the prior × the surrogate, or the prior × all absorbed rows if there is none.
    cloud: Cloud
    log_evidence: float = 0.0
    evidence_variance: float = 0.0
    #: The labelling that a mixture's particles keep to.
    reference: Labelling | None = None
    #: Whether a move has used the cloud in place of the rows.
    smoothed: bool = False
    num_rows: int = 0
    cursor: Cursor = field(default_factory=Cursor)
    #: One row, by whose likelihood a checkpoint recognises its model.
    example_row: Batch = None
    record: Record = field(default_factory=Record)

    # The rest changes only in the default fit.
    course: CourseName = "carry-cloud"
    #: What chains have found of the model's scales. It decides what the positions mean.
    hierarchy: Hierarchy | None = None
    surrogate: Surrogate = Surrogate()
    #: Laplace's Gaussian for the surrogate, in a run that follows the mode.
    mode: Geometry | None = None
    #: Whether the work that ends a fit has been done since the last full step.
    finished: bool = False
    #: Until the next full step.
    corrected: Correction | None = None
    held: Held = field(default_factory=Held)
    #: Those that the last search for modes found, `[peaks, dimension]`.
    peaks: Tensor | None = None
    #: What discounts have taken from the rows' weight, in rows.
    forgotten: float = 0.0
    #: The particles' states, if the rows carry any. The surrogate then keeps the past rows.
    carried: Carried | None = None

    @property
    def effective_rows(self) -> float:
        return self.num_rows - self.forgotten

    @property
    def exact(self) -> bool:
        is_sketch = self.course != "carry-cloud" and self.num_rows > 0 and not self.finished
        if self.smoothed or is_sketch:
            return False
        return self.corrected.exact if self.corrected else self.surrogate.quadratic is None

    @property
    def result(self) -> tuple[Cloud, float]:
        source = self.corrected or self
        return source.cloud, source.log_evidence

    def copy(self) -> "State":
        record = self.record
        record = replace(record, ledger=record.ledger.copy(), warnings=dict(record.warnings))
        return replace(self, record=record)

    def take_cloud(self, other: "State") -> None:
        self.cloud, self.log_evidence = other.cloud, other.log_evidence
        self.evidence_variance = other.evidence_variance

    def drop_surrogate(self) -> None:
        """From here on, moves read all the absorbed rows again."""
        self.surrogate, self.finished, self.corrected = Surrogate(), False, None

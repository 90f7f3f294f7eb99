"""All that a filter knows between two steps."""

import copy
from dataclasses import dataclass, field

from torch import Tensor

from torchsmc.data.batch import Batch
from torchsmc.data.cursor import Cursor
from torchsmc.data.ledger import Ledger
from torchsmc.history import Step
from torchsmc.particles import Cloud
from torchsmc.quadratic import Quadratic


@dataclass
class State:
    """A step works on a copy, which replaces the original only once the step is whole."""

    seed: int
    #: Follows prior × kept rows × quadratic, or prior × all absorbed rows if `kept` is None.
    cloud: Cloud
    log_evidence: float = 0.0
    evidence_variance: float = 0.0
    num_rows: int = 0
    #: This rank's rows in memory, and their number over all ranks.
    kept: tuple[Batch, ...] | None = None
    num_kept: int = 0
    quadratic: Quadratic | None = None
    #: All of this rank's rows so far, while they are few enough to be folded again at each step.
    early_rows: tuple[Batch, ...] | None = None
    #: The labelling that a mixture's particles keep to.
    reference: Tensor | None = None
    #: The cloud and log evidence after the exact pass, until more rows come.
    corrected: tuple[Cloud, float] | None = None
    #: Whether a move has used the cloud in place of the rows.
    smoothed: bool = False
    #: Whether the posterior has moved far from where some rows were folded.
    drifted: bool = False
    #: Whether the work that ends a fit has been done since the last new row.
    finished: bool = False
    cursor: Cursor = field(default_factory=Cursor)
    #: One row, by whose likelihood a checkpoint recognises its model.
    witness: Batch = None
    ledger: Ledger = field(default_factory=Ledger)
    history: tuple[Step, ...] = ()
    rejuvenations: int = 0
    num_undefined: int = 0
    #: Warnings from moves, with how often each arose.
    doubts: dict[str, int] = field(default_factory=dict)

    @property
    def exact(self) -> bool:
        return not self.smoothed and (self.quadratic is None or self.corrected is not None)

    @property
    def result(self) -> tuple[Cloud, float]:
        return self.corrected or (self.cloud, self.log_evidence)

    def copy(self) -> "State":
        draft = copy.copy(self)
        draft.ledger, draft.doubts = self.ledger.copy(), dict(self.doubts)
        return draft

    def doubt(self, message: str) -> None:
        self.doubts[message] = self.doubts.get(message, 0) + 1

"""What `one_step` returns."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchsmc.core.model import Model
from torchsmc.data.batch import Batch
from torchsmc.results.loo.outcomes import OutcomeRecorder
from torchsmc.results.loo.result import Loo, sum_and_error
from torchsmc.results.summary import count_of_rows, format_table, to_precision


@dataclass(frozen=True, eq=False, repr=False)
class OneStep(Loo):
    """How well a model predicts each row from those before it. `pointwise` is NaN for a gap."""

    @classmethod
    def of(cls, model: Model, rows: Batch, pointwise: Tensor, notes: list[str]) -> "OneStep":
        outcomes, unknown = OutcomeRecorder(model), torch.full_like(pointwise, torch.nan)
        outcomes.add(rows)
        elpd, se = sum_and_error(pointwise, None)
        return cls(
            elpd, se, torch.nan, pointwise, unknown, torch.inf, notes, None, outcomes.result()
        )

    def __repr__(self) -> str:
        count = count_of_rows(int((~self.pointwise.isnan()).count_nonzero()))
        lines = [[name, to_precision(getattr(self, name), self.se)] for name in ("elpd", "se")]
        notes = [f"Note: {note}" for note in self.notes]
        return "\n".join([f"One step ahead on {count}", "", format_table(lines), *notes])

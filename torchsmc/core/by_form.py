"""The fast paths of any model whose likelihood has a `Form`."""

import torch
from torch import Tensor

from torchsmc.core.model import Model, Theta
from torchsmc.core.protocols import ByCoefficients, ClosedFormFold, Expander
from torchsmc.data.batch import Batch, count_rows
from torchsmc.forms.form import Form
from torchsmc.forms.held import Held
from torchsmc.forms.stages import stages_of
from torchsmc.forms.sums import FormRows


class ByForm(ByCoefficients, ClosedFormFold):
    def __init__(self, model: Model, form: Form) -> None:
        self.model, self.form = model, form
        self._stages = stages_of(form.formula, form.predictors)
        self._held: Held[FormRows] = Held()

    def coefficients(self, theta: Theta) -> Tensor:
        return self.form.coefficients(theta).double()

    def row_sums(
        self, coefficients: Tensor, batch: Batch, weights: Tensor | None, with_gradient: bool
    ) -> tuple[Tensor, Tensor]:
        return self._held.get(batch, weights, self._rows).total(coefficients, with_gradient)

    def expander(self, centre: Tensor, factor: Tensor | None) -> Expander | None:
        return None

    def concave_block(self) -> int | None:
        return None

    def _rows(self, batch: Batch, weights: Tensor | None) -> FormRows:
        like = torch.empty((), dtype=self.model._working_dtype(batch), device=self.model.device)
        return FormRows(self._stages, self.form.columns(batch), count_rows(batch), weights, like)

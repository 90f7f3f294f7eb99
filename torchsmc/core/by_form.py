"""The fast paths of any model whose likelihood has a `Form`."""

from functools import cached_property, reduce

import torch
from torch import Tensor

from torchsmc.core.abilities import abilities_of
from torchsmc.core.model import Model, Theta
from torchsmc.core.priors import is_normal
from torchsmc.core.protocols import ByCoefficients, ClosedFormFold, Expander
from torchsmc.core.space import Space
from torchsmc.data.batch import Batch, count_rows
from torchsmc.forms.chain_rule import CoefficientMap
from torchsmc.forms.concavity import is_concave
from torchsmc.forms.expansion import FormExpansion, Neighbourhood
from torchsmc.forms.form import Form
from torchsmc.forms.held import Held
from torchsmc.forms.stages import stages_of
from torchsmc.forms.sums import FormRows

# A table of coefficients that few parameters make could have too large a Hessian of its own.
_MOST_IDLE_COEFFICIENTS = 2048
# Of a row. Writing out the second derivatives in more would take many seconds.
_MOST_VARIABLES = 256


class ByForm(ByCoefficients, ClosedFormFold):
    def __init__(self, model: Model, form: Form) -> None:
        self.model, self.form = model, form
        self._stages = stages_of(form.formula, form.predictors)
        self._held: Held[FormRows] = Held()
        self._map: tuple[Space, CoefficientMap] | None = None

    def coefficients(self, theta: Theta) -> Tensor:
        return self.form.coefficients(theta).double()

    def row_sums(
        self, coefficients: Tensor, batch: Batch, weights: Tensor | None, with_gradient: bool
    ) -> tuple[Tensor, Tensor]:
        return self._held.get(batch, weights, self._rows).total(coefficients, with_gradient)

    def expander(
        self, space: Space, centre: Tensor, factor: Tensor | None, directions: Tensor | None = None
    ) -> Expander | None:
        is_wide = self.form.size > max(_MOST_IDLE_COEFFICIENTS, 4 * space.dimension)
        if is_wide or len(self._stages.etas) + len(self._stages.shared) > _MOST_VARIABLES:
            return None
        near = Neighbourhood(self._stages, self._map_from(space), centre, factor, directions)
        return lambda batch: FormExpansion(near, self._held.get(batch, None, self._rows))

    def concave_block(self) -> int | None:
        return self._concave_dimension

    @cached_property
    def _concave_dimension(self) -> int | None:
        model = self.model
        if abilities_of(model).defined.log_prior or not all(map(is_normal, model.priors.values())):
            return None
        space = Space(model)
        is_proved = is_concave(self._stages.density) and not len(self._map_from(space).bent)
        return space.dimension if is_proved else None

    def _map_from(self, space: Space) -> CoefficientMap:
        def coefficients(positions: Tensor) -> Tensor:
            return self.coefficients(space.constrain(positions))

        if self._map is None or self._map[0] is not space:
            self._map = space, CoefficientMap(coefficients, space.dimension, self.model.device)
        return self._map[1]

    def _rows(self, batch: Batch, weights: Tensor | None) -> FormRows:
        columns = self.form.columns(batch)  # they are wider if `log_prob` chose to work so
        dtypes = (each.dtype for each in (*columns.numbers, *columns.matrices))
        dtype = reduce(torch.promote_types, dtypes, self.model._working_dtype(batch))
        like = torch.empty((), dtype=dtype, device=self.model.device)
        return FormRows.of(self._stages, columns, count_rows(batch), weights, like)

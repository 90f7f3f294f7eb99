"""The fast paths of any model whose likelihood has a form, be it stated or traced."""

from abc import ABC, abstractmethod
from functools import cache, cached_property, reduce

import torch
from torch import Tensor

from torchsmc.core.abilities import abilities_of
from torchsmc.core.model import Model, Theta
from torchsmc.core.priors import is_normal
from torchsmc.core.protocols import ByCoefficients, ClosedFormFold, Expander, RowExpansion
from torchsmc.core.space import Space
from torchsmc.data.batch import Batch, count_rows
from torchsmc.forms.chain_rule import CoefficientMap
from torchsmc.forms.concavity import is_concave
from torchsmc.forms.expansion import FormExpansion, Neighbourhood
from torchsmc.forms.form import Form
from torchsmc.forms.held import Held
from torchsmc.forms.stages import Stages, stages_of
from torchsmc.forms.sums import FormRows

# A table of coefficients that few parameters make could have too large a Hessian of its own.
_MOST_IDLE_COEFFICIENTS = 2048
# Of a row. Writing out the second derivatives in more would take many seconds.
_MOST_VARIABLES = 256
# Autograd takes a pass for each position, which beats so many pairs of variables, as in a deep net.
_FEW_VARIABLES, _PAIRS_PER_POSITION = 64, 100


class _Memory:
    """What is worth keeping between calls. A copy starts empty."""

    def __init__(self) -> None:
        self.rows: Held[FormRows] = Held()
        self.map: tuple[Space, CoefficientMap] | None = None

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return _Memory, ()


class HasForm(ByCoefficients, ClosedFormFold, ABC):
    @abstractmethod
    def form_rows(self, batch: Batch, weights: Tensor | None) -> FormRows: ...

    def row_sums(
        self, coefficients: Tensor, batch: Batch, weights: Tensor | None, with_gradient: bool
    ) -> tuple[Tensor, Tensor]:
        rows = self._memory.rows.get(batch, weights, self.form_rows)
        return rows.total(coefficients, with_gradient)

    def expander(
        self, space: Space, centre: Tensor, factor: Tensor | None, directions: Tensor | None = None
    ) -> Expander | None:
        @cache
        def near(stages: Stages) -> Neighbourhood:
            return Neighbourhood(stages, self._map_from(space), centre, factor, directions)

        def expand(batch: Batch) -> RowExpansion:
            rows = self._memory.rows.get(batch, None, self.form_rows)
            return FormExpansion(near(rows.stages), rows)

        return expand

    @cached_property
    def _memory(self) -> _Memory:
        return _Memory()

    def _map_from(self, space: Space) -> CoefficientMap:
        def coefficients(positions: Tensor) -> Tensor:
            return self.coefficients(space.constrain(positions))

        if (last := self._memory.map) is None or last[0] is not space:
            found = CoefficientMap(coefficients, space.dimension, space.model.device)
            last = self._memory.map = space, found
        return last[1]


class ByForm(HasForm):
    """For a model that does not know its own form."""

    def __init__(self, model: Model, form: Form) -> None:
        self.model, self.form = model, form
        self._stages = stages_of(form.formula, form.predictors)

    def coefficients(self, theta: Theta) -> Tensor:
        return self.form.coefficients(theta).double()

    def form_rows(self, batch: Batch, weights: Tensor | None) -> FormRows:
        columns = self.form.columns(batch)  # they are wider if `log_prob` chose to work so
        dtypes = (each.dtype for each in (*columns.numbers, *columns.matrices))
        dtype = reduce(torch.promote_types, dtypes, abilities_of(self.model).working_dtype(batch))
        like = torch.empty((), dtype=dtype, device=self.model.device)
        return FormRows.of(self._stages, columns, count_rows(batch), weights, like)

    def expander(
        self, space: Space, centre: Tensor, factor: Tensor | None, directions: Tensor | None = None
    ) -> Expander | None:
        is_wide = self.form.size > max(_MOST_IDLE_COEFFICIENTS, 4 * space.dimension)
        variables = len(self._stages.etas) + len(self._stages.shared)
        is_deep = (
            variables > _FEW_VARIABLES and variables**2 > _PAIRS_PER_POSITION * space.dimension
        )
        if is_wide or is_deep or variables > _MOST_VARIABLES:
            return None
        return super().expander(space, centre, factor, directions)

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

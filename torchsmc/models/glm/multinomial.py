"""Multinomial logistic regression."""

from dataclasses import dataclass
from functools import reduce
from operator import add

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchsmc.core.protocols import Expander
from torchsmc.core.space import Space
from torchsmc.families.base import Classes
from torchsmc.models.glm.base import DEFAULT_PRIOR, GeneralizedLinearModel, coefficient_priors
from torchsmc.models.glm.softmax import SoftmaxExpansion, SoftmaxLayout


@dataclass(frozen=True)
class Multinomial(Classes):
    has_many_predictors = True

    def log_density(self, eta: Tensor, y: Tensor, *_: Tensor) -> Tensor:
        return self._parts(eta, y)[0]

    def gradient(self, eta: Tensor, y: Tensor, *_: Tensor) -> list[Tensor]:
        value, flags, odds, total = self._parts(eta, y)
        inverse = 1 / total
        return [value, *(flag - each * inverse for flag, each in zip(flags, odds, strict=True))]

    def mean(self, eta: Tensor, *_: Tensor) -> Tensor:
        return torch.nn.functional.pad(eta, (0, 0, 1, 0)).softmax(1).mT

    def _parts(self, eta: Tensor, y: Tensor) -> tuple[Tensor, list[Tensor], list[Tensor], Tensor]:
        """The log density, whether y is each class but the first, their odds, and all odds' sum."""
        top = reduce(lambda left, right: left.maximum(right), eta).clamp_min(0)
        odds = [(each - top).exp() for each in eta]
        total = reduce(add, odds, (-top).exp())
        flags = [(1 - (y - level).abs()).clamp_min(0) for level in range(1, self.num_classes)]
        chosen = reduce(add, (flag * each for flag, each in zip(flags, eta, strict=True)))
        return chosen - top - total.log(), flags, odds, total


class MultinomialRegression(GeneralizedLinearModel):
    """log P(y = k) / P(y = 0) = x·beta[k - 1] + intercept[k - 1], for classes y from 0.

    `beta` is `[classes - 1, features]` and `intercept` is `[classes - 1]`. An offset is added to
    each of these log odds. `predict` gives `[rows, classes]`.

    Args:
        num_features: The columns of x.
        num_classes: The number of classes.
        intercept: Whether to add one.
        prior: For each coefficient, for one class's, or for all of `beta`.
        intercept_prior: By default a scalar `prior`, and otherwise N(0, 2.5).

    Example:
        >>> import torch, torchsmc
        >>> x = torch.linspace(-2, 2, 500)[:, None]
        >>> uniform = (torch.arange(1, 501) * 0.618034) % 1
        >>> y = torch.bucketize(2 * x[:, 0] + uniform.logit(), torch.tensor([-1.0, 1.0]))
        >>> model = torchsmc.models.MultinomialRegression(1, 3)
        >>> posterior = torchsmc.ParticleFilter(model, seed=0, progress=False).fit((x, y))
        >>> posterior.predict(torch.tensor([[-2.0], [0.0], [2.0]])).argmax(1).tolist()
        [0, 1, 2]
    """

    def __init__(
        self,
        num_features: int,
        num_classes: int,
        *,
        intercept: bool = True,
        prior: Distribution = DEFAULT_PRIOR,
        intercept_prior: Distribution | None = None,
    ) -> None:
        family, lines = Multinomial(num_classes), (num_classes - 1,)
        priors = coefficient_priors(num_features, intercept, prior, intercept_prior, lines)
        super().__init__(num_features, priors)
        self.family, self.num_classes, self.tile_cost = family, num_classes, num_classes

    def expander(self, centre: Tensor, factor: Tensor | None) -> Expander | None:
        plain = [name for name, block in Space(self).blocks.items() if block.transform is None]
        if plain != list(self.priors) or plain not in (["beta"], ["beta", "intercept"]):
            return None
        layout = SoftmaxLayout(self.num_classes, self.num_features, centre, factor)
        return lambda batch: SoftmaxExpansion(self._rows(batch), layout)

"""Ordinal regression, by proportional odds."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.distributions import Distribution, Normal, constraints
from torch.nn.functional import logsigmoid

from torchsmc.core.ordering import Sorted
from torchsmc.core.priors import support_of
from torchsmc.families.base import Classes
from torchsmc.models.glm.base import DEFAULT_PRIOR, GeneralizedLinearModel, coefficient_priors

# Twice as wide as a coefficient's, as the outer cutpoints lie far from the middle. A judgement.
DEFAULT_CUTPOINTS_PRIOR = Normal(DEFAULT_PRIOR.loc, 2 * DEFAULT_PRIOR.scale)
# Stands for the infinite cutpoints at both ends, whose derivatives would be NaN.
_FAR = 1e30


@dataclass(frozen=True)
class Ordinal(Classes):
    extra_names = ("cutpoints",)
    window = 2

    def extras(self, values: Tensor) -> Tensor:
        end = torch.full_like(values[:1], _FAR)
        return torch.cat([-end, values, end])

    def log_density(self, eta: Tensor, y: Tensor, *extras: Tensor) -> Tensor:
        lower, upper = extras  # a product, as the difference of two sigmoids would cancel
        return logsigmoid(upper - eta) + logsigmoid(eta - lower) + (-(lower - upper).expm1()).log()

    def mean(self, eta: Tensor, *extras: Tensor) -> Tensor:
        cuts, eta = torch.stack(extras, -1), eta[..., None]
        return self.log_density(eta, eta, cuts[..., :-1], cuts[..., 1:]).exp()


class OrdinalRegression(GeneralizedLinearModel):
    """P(y ≤ k) = sigmoid(cutpoints[k] - x·beta), for levels y from 0, as in R's `polr`.

    `cutpoints` is `[classes - 1]` and increasing, and takes the place of an intercept. `predict`
    gives `[rows, classes]`.

    Args:
        num_features: The columns of x.
        num_classes: The number of levels.
        prior: For each coefficient, or for all of `beta`.
        cutpoints_prior: The cutpoints are sorted draws from this. The default is N(0, 5).

    Example:
        >>> import torch, torchsmc
        >>> x = torch.linspace(-2, 2, 500)[:, None]
        >>> uniform = (torch.arange(1, 501) * 0.618034) % 1
        >>> y = torch.bucketize(2 * x[:, 0] + uniform.logit(), torch.tensor([-1.0, 1.0]))
        >>> model = torchsmc.models.OrdinalRegression(1, 3)
        >>> posterior = torchsmc.ParticleFilter(model, seed=0, progress=False).fit((x, y))
        >>> posterior.mean["cutpoints"].round().tolist()
        [-1.0, 1.0]
    """

    def __init__(
        self,
        num_features: int,
        num_classes: int,
        *,
        prior: Distribution = DEFAULT_PRIOR,
        cutpoints_prior: Distribution = DEFAULT_CUTPOINTS_PRIOR,
    ) -> None:
        family, each = Ordinal(num_classes), cutpoints_prior
        if each.batch_shape + each.event_shape or support_of(each) is not constraints.real:
            raise ValueError(f"cutpoints_prior must be that of one real number, got {each}")
        priors = coefficient_priors(num_features, False, prior, None)
        super().__init__(num_features, priors | {"cutpoints": Sorted(each, num_classes - 1)})
        self.family, self.num_classes, self.tile_cost = family, num_classes, num_classes

    def concave_block(self) -> int | None:
        """The likelihood is log-concave in the cutpoints too, however vague they are."""
        size = super().concave_block()
        return size and size + self.num_classes - 1

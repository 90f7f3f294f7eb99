"""The public regressions whose outcome is a class."""

from torch.distributions import Distribution, Normal, constraints

from torchsmc.core.ordering import Sorted
from torchsmc.core.priors import support_of
from torchsmc.errors import ArgumentError
from torchsmc.families.classes import Multinomial, Ordinal
from torchsmc.families.parameters import scalar
from torchsmc.models.glm.base import GeneralizedLinearModel
from torchsmc.models.glm.priors import DEFAULT_PRIOR, coefficient_priors

# Twice as wide as a coefficient's, as the outer cutpoints lie far from the middle. A judgement.
DEFAULT_CUTPOINTS_PRIOR = Normal(scalar(0.0), scalar(5.0))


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
            cause = f"cutpoints_prior must be that of one real number, got {each}"
            raise ArgumentError(cause, parameter="cutpoints_prior")
        priors = coefficient_priors(num_features, False, prior, None)
        super().__init__(
            num_features, priors | {"cutpoints": Sorted(each, num_classes - 1)}, family
        )

    def concave_block(self) -> int | None:
        """The likelihood is log-concave in the cutpoints too, however vague they are."""
        size = super().concave_block()
        return size and size + self.num_classes - 1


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
        super().__init__(num_features, priors, family)

"""The prior of the coefficients, as the chains hold them: β, and then any intercept."""

import torch
from torch import Tensor
from torch.distributions import Distribution, MultivariateNormal, Normal, constraints

from torchsmc.core.model import Theta
from torchsmc.core.priors import entrywise, sample, support_of
from torchsmc.errors import ArgumentError
from torchsmc.models.glm.base import GeneralizedLinearModel
from torchsmc.problems import Entry, Problem
from torchsmc.runtime import repeatable, rng

_NUM_DRAWS = 255  # of a prior that is not Gaussian. Not sensitive.


class CoefficientPrior:
    """Cutpoints get an intercept too, which stands for a shift of them all, and rests at zero."""

    def __init__(self, priors: dict[str, Distribution], regression: GeneralizedLinearModel) -> None:
        self._priors: dict[str, Distribution] = {
            k: priors[k] for k in ("beta", "intercept", "cutpoints") if k in priors
        }
        self._num_features, self._device = regression.num_features, regression.device
        self.has_cutpoints, self.size = (
            "cutpoints" in priors,
            self._num_features + len(self._priors) - 1,
        )
        for name, prior in self._priors.items():
            if name != "cutpoints" and support_of(prior) is not constraints.real:
                cause = "with group effects, the prior of ", Entry(name), " must be unbounded"
                raise ArgumentError(Problem("bounded-prior", cause))
        laws = [entrywise(prior) for prior in self._priors.values()]
        self._is_gaussian = all(type(law) in (Normal, MultivariateNormal) for law in laws)
        #: Where the chains start, and the curvature that their steps assume.
        self.centre, self.precision = self._moments(laws) if self._is_gaussian else self._guesses()

    def __call__(self, coefficients: Tensor, extras: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The log density, up to a constant, and its gradient. Cutpoints count if given."""
        if self._is_gaussian:
            offsets = coefficients - self.centre
            gradient = -self.precision @ offsets
            return (gradient * offsets).sum(0) / 2, gradient
        with torch.inference_mode(False), torch.enable_grad():
            leaf = coefficients.clone().requires_grad_()
            theta = self.parameters(leaf)
            if self.has_cutpoints and extras is not None:
                theta["cutpoints"] = (extras[1:-1] - leaf[-1]).T
            terms = (self._priors[name].log_prob(value) for name, value in theta.items())
            value = torch.cat([term.reshape(len(term), -1) for term in terms], 1).sum(1)
            return value.detach(), torch.autograd.grad(value.sum(), leaf)[0]

    def parameters(self, coefficients: Tensor) -> Theta:
        theta = {"beta": coefficients[: self._num_features].T}
        if prior := self._priors.get("intercept"):
            theta["intercept"] = coefficients[-1].reshape(
                -1, *prior.batch_shape, *prior.event_shape
            )
        return theta

    @staticmethod
    def _moments(laws: list[Distribution]) -> tuple[Tensor, Tensor]:
        centre = torch.cat([law.mean.reshape(-1, 1) for law in laws])
        return centre, torch.block_diag(*map(_precision, laws))

    def _guesses(self) -> tuple[Tensor, Tensor]:
        """From the prior's draws: their median, and the mean square of the gradient at them."""
        with rng.borrowed_global_rng(rng.make_generator(0, self._device)):
            draws = {
                k: sample(p, _NUM_DRAWS).reshape(_NUM_DRAWS, -1).T for k, p in self._priors.items()
            }
        extras = None
        if self.has_cutpoints:
            extras = torch.nn.functional.pad(draws["cutpoints"], (0, 0, 1, 1))
            draws["cutpoints"] = torch.zeros_like(extras[:1])
        points = torch.cat(list(draws.values())).double()
        slopes = self(points, extras)[1]
        return repeatable.median(points, 1, keepdim=True), slopes.square().mean(1).diag()


def _precision(law: Distribution) -> Tensor:
    if isinstance(law, MultivariateNormal):
        return law.precision_matrix
    return law.variance.reshape(-1).reciprocal().diag()

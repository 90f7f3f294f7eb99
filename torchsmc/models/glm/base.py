"""What regressions share: rows `(x, y)` that meet the parameters through η = x·β + intercept."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, Normal

from torchsmc.core import evaluation
from torchsmc.core.evaluation import sum_rows
from torchsmc.core.model import Model, Theta, count_particles
from torchsmc.core.protocols import ClosedFormDerivatives
from torchsmc.core.space import Space
from torchsmc.data.batch import Batch, leaves, refuse, refuse_nonfinite, split
from torchsmc.errors import DataError
from torchsmc.kernels.compiler import compiled_for, thread_map

DEFAULT_PRIOR = Normal(torch.zeros((), device="cpu"), torch.full((), 2.5, device="cpu"))
_EXPANSION_TILE = 2**17
_EXPANSION_PARTS = 8


def coefficient_priors(
    num_features: int, intercept: bool, prior: Distribution, intercept_prior: Distribution | None
) -> dict[str, Distribution]:
    if num_features < 1:
        raise ValueError(f"num_features must be at least 1, got {num_features}")
    shape = prior.batch_shape + prior.event_shape
    if shape not in ((), (1,), (num_features,)):
        raise ValueError(f"prior must have shape [] or [{num_features}], got {list(shape)}")
    priors = {"beta": prior if prior.event_shape else prior.expand(torch.Size([num_features]))}
    if intercept:
        priors["intercept"] = intercept_prior or (DEFAULT_PRIOR if shape else prior)
    return priors


class GeneralizedLinearModel(ClosedFormDerivatives, Model):
    """Subclasses give a row's log-likelihood as a function of η, and its two derivatives."""

    def __init__(self, num_features: int, priors: Mapping[str, Distribution]) -> None:
        super().__init__(priors)
        self.num_features = num_features

    def _pointwise(self, eta: Tensor, y: Tensor) -> Tensor:
        raise NotImplementedError

    def _slope(self, eta: Tensor, y: Tensor) -> Tensor:
        raise NotImplementedError

    def _curvature(self, eta: Tensor, y: Tensor) -> Tensor:
        raise NotImplementedError

    def _mean(self, eta: Tensor) -> Tensor:
        raise NotImplementedError

    def _check_response(self, y: Tensor) -> None:
        """Refuse finite values that the family cannot produce."""

    def log_prob(self, theta: Theta, batch: Batch) -> Tensor:
        eta = self._eta(theta, batch[0])
        return self._pointwise(eta, batch[1].reshape(-1).to(eta.dtype))

    def predict(self, theta: Theta, x: Any) -> Tensor:
        """The mean of y."""
        self._check_features(x)
        return self._mean(self._eta(theta, x))

    def check(self, batch: Batch) -> None:
        if not isinstance(batch, tuple | list) or len(leaves(batch)) != 2:
            raise DataError(f"{type(self).__name__} takes batches (x, y)")
        x, y = batch
        self._check_features(x)
        if y.shape[1:] not in ((), (1,)):
            raise DataError(f"y must have shape [rows], got {list(y.shape)}")
        refuse_nonfinite(batch)
        self._check_response(y.reshape(-1))

    def _check_features(self, x: Any) -> None:
        if not isinstance(x, Tensor) or x.shape[1:] != (self.num_features,):
            got = list(x.shape) if isinstance(x, Tensor) else f"a {type(x).__name__}"
            raise DataError(f"x must have shape [rows, {self.num_features} features], got {got}")

    def _prepare(self, batch: Batch) -> Batch:
        dtype = self._working_dtype(batch)
        return batch[0].to(dtype), batch[1].reshape(-1).to(dtype)

    def _eta(self, theta: Theta, x: Tensor) -> Tensor:
        beta = theta["beta"]
        eta = beta @ x.to(beta.dtype).T
        return eta.add_(theta["intercept"][:, None]) if "intercept" in theta else eta

    def likelihood_gradient(self, theta: Theta, batch: Batch) -> tuple[Tensor, Theta] | None:
        cast = evaluation.in_working_dtype(self, theta, batch)
        slopes = {k: torch.zeros_like(v) for k, v in theta.items() if k in ("beta", "intercept")}
        for x, y in self._tiles(count_particles(theta), batch):
            slope = self._slope(self._eta(cast, x), y)
            slopes["beta"] += slope @ x
            if "intercept" in slopes:
                slopes["intercept"] += sum_rows(slope)
        return evaluation.log_likelihood(self, theta, batch), slopes

    def likelihood_expansion(self, theta: Theta, batch: Batch) -> tuple[Tensor, Tensor] | None:
        space = Space(self)
        blocks = [space.blocks[name] for name in ("beta", "intercept") if name in theta]
        if any(block.transform is not None for block in blocks):
            return None
        size = self.num_features + len(blocks) - 1
        coefficients = self._coefficients(theta)[0, :size]

        def expand(part: Batch) -> tuple[Tensor, Tensor]:
            gradient, hessian = coefficients.new_zeros(size), coefficients.new_zeros(size, size)
            for x, y in split(part, tile_rows):
                design = coefficients.new_ones(size, len(x))
                design[: self.num_features] = x.T
                eta, y = coefficients @ design, y.double()
                gradient += design @ self._slope(eta, y)
                hessian.addmm_(design * self._curvature(eta, y), design.T)
            return gradient, hessian

        # A thread for each part: threads that share every small product mostly trade cache lines.
        tile_rows = max(256, _EXPANSION_TILE // size)
        parts = split(batch, max(tile_rows, -(-len(batch[1]) // _EXPANSION_PARTS)))
        sums = (thread_map if compiled_for(coefficients, *batch) else map)(expand, parts)
        gradient, hessian = (torch.stack(terms).sum(0) for terms in zip(*sums, strict=True))
        # Parameters that only the prior knows, such as a hierarchy's scales, get zeros.
        identity = torch.eye(space.dimension, dtype=torch.float64, device=self.device)
        places = torch.cat([identity[block.columns] for block in blocks])
        return gradient @ places, places.T @ hessian @ places

    def _coefficients(self, theta: Theta) -> Tensor:
        """`[particles, features + 1]`, with the intercept or a zero last."""
        beta = theta["beta"]
        intercept = theta["intercept"] if "intercept" in theta else beta.new_zeros(len(beta))
        return torch.cat([beta, intercept[:, None]], 1)


def check_binary(y: Tensor) -> None:
    if y.dtype != torch.bool:
        negative = -1 if (y < 0).sum() > (y == 0).sum() else 0
        bad = (y != 1) & (y != negative)
        refuse(bad, y, "is not a valid label: labels are all 0/1, all -1/+1, or bool")


def signs(y: Tensor) -> Tensor:
    """+1 for a success and -1 for a failure, however failures are coded."""
    return (y > 0).to(y.dtype) * 2 - 1

"""Posteriors of regressions under N(0, 2.5) priors, in NumPy alone."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.special import expit, gammaln, log_expit

from experiments.datasets import Reference

SCALE = 2.5


def _logistic(eta: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, ...]:
    p = expit(eta)
    return y - p, -p * (1 - p), -p * (1 - p) * (1 - 2 * p)


def _poisson(eta: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, ...]:
    mean = np.exp(eta)
    return y - mean, -mean, -mean


DERIVATIVES = {"logistic": _logistic, "poisson": _poisson}
LOG_DENSITIES = {
    "logistic": lambda eta, y: log_expit(eta * (2 * y - 1)),
    "poisson": lambda eta, y: eta * y - np.exp(eta) - gammaln(y + 1),
}


@dataclass(frozen=True)
class Table:
    """`x` is dense or sparse, and holds any column of ones."""

    x: Any
    y: np.ndarray
    family: str = "logistic"

    def chunks(self, width: int = 0) -> Any:
        size = max(1000, 2**23 // max(width, self.x.size // len(self.y)))
        for start in range(0, len(self.y), size):
            rows = slice(start, start + size)
            yield self.x[rows].astype(float), self.y[rows].astype(float)

    def log_joint(self, points: np.ndarray) -> np.ndarray:
        total = (
            -(points**2).sum(1) / SCALE**2 / 2 - points.shape[1] * np.log(2 * np.pi * SCALE**2) / 2
        )
        for x, y in self.chunks(len(points)):
            total += LOG_DENSITIES[self.family](x @ points.T, y[:, None]).sum(0)
        return total

    def laplace(self) -> tuple[np.ndarray, np.ndarray]:
        """The mode and the covariance there, by Newton's method with halved steps."""
        mode = np.zeros(self.x.shape[1])
        for _ in range(100):
            gradient, precision = -mode / SCALE**2, np.eye(len(mode)) / SCALE**2
            for x, y in self.chunks():
                slope, curvature, _ = DERIVATIVES[self.family](x @ mode, y)
                gradient += x.T @ slope
                gram = x.T @ (sparse.diags(curvature) @ x)
                precision -= gram.toarray() if sparse.issparse(gram) else gram
            step = np.linalg.solve(precision, gradient)
            if step @ gradient < 1e-4:
                return mode + step, np.linalg.inv(precision)
            with np.errstate(over="ignore"):
                tries = mode + 0.5 ** np.arange(8)[:, None] * step
                mode = tries[self.log_joint(tries).argmax()]
        raise RuntimeError("Newton's method did not converge")

    def reference(self, num_draws: int) -> Reference:
        """Laplace's Gaussian, moved by its first-order skew, and corrected by importance draws.

        The draws come in opposite pairs, and only the change that their weights make is used.
        """
        mode, covariance = self.laplace()
        pull = np.zeros_like(mode)
        for x, y in self.chunks(len(mode)):
            leverages = np.asarray(
                (x.multiply(x @ covariance) if sparse.issparse(x) else x * (x @ covariance)).sum(1)
            )
            pull += x.T @ (DERIVATIVES[self.family](x @ mode, y)[2] * leverages.ravel())
        centre, factor = mode + covariance @ pull / 2, np.linalg.cholesky(covariance)
        noise = np.random.default_rng(0).standard_normal((num_draws // 2, len(mode)))
        noise = np.concatenate([noise, -noise])
        offsets = noise @ factor.T
        log_weights = self.log_joint(centre + offsets) + (noise**2).sum(1) / 2
        weights = np.exp(log_weights - log_weights.max())
        volume = np.log(factor.diagonal()).sum() + len(mode) * np.log(2 * np.pi) / 2
        shift = np.average(offsets, 0, weights)
        ratio = np.average((offsets - shift) ** 2, 0, weights) / (offsets**2).mean(0)
        log_evidence = np.log(weights.mean()) + log_weights.max() + volume
        return Reference(centre + shift, np.sqrt(covariance.diagonal() * ratio), log_evidence)

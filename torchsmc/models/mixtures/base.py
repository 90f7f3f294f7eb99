"""What all mixtures share: drawing each row's component, and questions about the clusters."""

import operator
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Generator, Tensor
from torch.nn.functional import one_hot

from torchsmc.core.labels import Exchangeable
from torchsmc.core.latent import LatentModel
from torchsmc.core.model import Theta
from torchsmc.core.protocols import (
    ClosedFormDerivatives,
    CompiledChain,
    Draws,
    FusedLikelihood,
    FusedStatistics,
    PooledPredictions,
)
from torchsmc.core.reading import read_in_order
from torchsmc.data.batch import Batch, count_rows, map_batch
from torchsmc.errors import DataError
from torchsmc.runtime import rng
from torchsmc.runtime.devices import sampling_mode

_MAX_PAIRED_ROWS = 20_000
_PAIRED_NUMBERS = 2**21


class Mixture(
    Exchangeable,
    FusedLikelihood,
    ClosedFormDerivatives,
    PooledPredictions,
    FusedStatistics,
    CompiledChain,
    LatentModel,
):
    """p(x) = Σ_k weights[k] p_k(x). `Posterior.predict` gives each row's membership."""

    def _log_joints(self, theta: Theta, batch: Batch) -> Tensor:
        """log weights[k] + log p_k(x), as `[particles, rows, components]`."""
        raise NotImplementedError

    def predict(self, theta: Theta, x: Any) -> Tensor:
        """The probability that each row belongs to each component."""
        return self._log_joints(theta, x).softmax(2)

    def sample_latents(self, theta: Theta, batch: Batch, generator: Generator) -> Tensor:
        """Each row's component."""
        return rng.categorical(self._log_joints(theta, batch), generator)

    def count_components(self, posterior: Draws, data: Any = None, *, min_rows: int = 1) -> Tensor:
        """The posterior of how many components hold `min_rows` rows or more: entry k is P(k).

        `data`, the fitted rows, is needed unless the sampler saved the components' sizes.
        """
        if operator.index(min_rows) < 1:
            raise ValueError(f"min_rows must be at least 1, got {min_rows}")
        if min_rows == 1 and "num_occupied" in posterior.draws:
            counts = posterior.draws["num_occupied"].long()
        else:
            counts = (self._sizes(posterior, data) >= min_rows).sum(1)
        return counts.bincount(posterior.log_weights.exp())

    def co_clustering(self, posterior: Draws, rows: Any) -> Tensor:
        """`[rows, rows]`: the probability that two of the fitted rows share a component.

        That is the posterior mean of Σ_k P(k | x_i, θ) P(k | x_j, θ), whatever the labels.
        """
        with sampling_mode(self.device):
            batches = list(read_in_order(rows, self))
            if (count := sum(map(count_rows, batches))) > _MAX_PAIRED_ROWS:
                raise DataError(
                    f"a matrix of all pairs of {count:,} rows is too large: choose at most "
                    f"{_MAX_PAIRED_ROWS:,}, or use posterior.predict(rows).argmax(1)"
                )
            together = posterior.log_weights.new_zeros(count, count)
            size = max(1, _PAIRED_NUMBERS // (count * posterior.draws["weights"].shape[1]))
            for theta, weights in _in_groups(posterior, size):
                shares = torch.cat([self.predict(theta, batch) for batch in batches], 1)
                shares = (shares * weights.sqrt()[:, None, None]).transpose(0, 1).flatten(1)
                shares = shares[:, shares.amax(0) > 1e-8]  # most components may be empty
                shares = shares.where(shares > 1e-100, 0.0)  # subnormal products are slow
                together.addmm_(shares, shares.T)
        return together.clamp_(0, 1).fill_diagonal_(1)

    def cluster(self, posterior: Draws, rows: Any) -> Tensor:
        """One clustering of these rows, `[rows]`, numbered from the largest cluster.

        It is a local minimum of the expected number of pairs wrongly joined or wrongly parted.
        """
        together = self.co_clustering(posterior, rows)
        return torch.from_numpy(_least_pair_loss(together.cpu().numpy())).to(together.device)

    def _sizes(self, posterior: Draws, data: Any) -> Tensor:
        """`[draws, components]`: rows in each component, as saved or else drawn afresh."""
        if "sizes" in posterior.draws:
            return posterior.draws["sizes"]
        if data is None:
            raise TypeError("this posterior holds no component sizes: pass the fitted rows too")
        theta, generator = posterior.draws, rng.make_generator(0, self.device)
        sizes, count = torch.zeros_like(theta["weights"]), 0
        with sampling_mode(self.device):
            for batch in read_in_order(data, self):
                sizes += self._sample_sizes(theta, batch, generator)
                count += count_rows(batch)
        if count != posterior.num_rows:
            raise DataError(f"pass the {posterior.num_rows:,} fitted rows, not {count:,} rows")
        return sizes

    def _sample_sizes(self, theta: Theta, batch: Batch, generator: Generator) -> Tensor:
        sizes = torch.zeros_like(theta["weights"])
        for tile in self._tiles(len(sizes), batch):
            sizes += one_hot(self.sample_latents(theta, tile, generator), sizes.shape[1]).sum(1)
        return sizes


def _in_groups(posterior: Draws, size: int) -> Iterator[tuple[Theta, Tensor]]:
    alive = posterior.log_weights.isfinite().nonzero()[:, 0]
    for group in alive.split(size):
        theta = map_batch(operator.itemgetter(group), posterior.draws)
        yield theta, posterior.log_weights[group].exp()


def _least_pair_loss(together: np.ndarray) -> np.ndarray:
    """Move rows, and then join whole clusters, while Σ (P_ij - 1/2) within clusters grows."""
    gains, count = together - 0.5, len(together)
    np.fill_diagonal(gains, 0)
    labels = np.arange(count)
    while True:
        before = labels.copy()
        for row in range(count):
            totals = np.bincount(labels, gains[row], count)  # an unused label gains 0
            if totals.max() > totals[labels[row]] + 1e-9:
                labels[row] = totals.argmax()
        if (labels == before).all():
            for label in np.unique(labels):
                totals = np.bincount(labels, gains[labels == label].sum(0), count)
                totals[label] = 0
                if totals.max() > 1e-9:
                    labels[labels == label] = totals.argmax()
        if (labels == before).all():
            return np.argsort(-np.bincount(labels), kind="stable").argsort()[labels]

"""What all mixtures share: drawing each row's component, and questions about the clusters."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Generator, Tensor
from torch.nn.functional import one_hot

from torchsmc.core import protocols
from torchsmc.core.abilities import running
from torchsmc.core.arguments import whole_number
from torchsmc.core.labels import Exchangeable
from torchsmc.core.latent import LatentModel
from torchsmc.core.model import Theta
from torchsmc.core.protocols import Draws
from torchsmc.core.reading import read_in_order
from torchsmc.data.batch import Batch, count_rows, take
from torchsmc.errors import ArgumentTypeError, DataError, RowError
from torchsmc.runtime import rng

_MAX_PAIRED_ROWS = 20_000  # whose pairs take 3.2 GB
# Numbers worked on at once: fewer take less memory and more calls. Not sensitive.
_PAIRED_NUMBERS, _CHECKED_NUMBERS = 2**21, 2**18


class Mixture(
    Exchangeable,
    protocols.ByCoefficients,
    protocols.PooledPredictions,
    protocols.FusedStatistics,
    protocols.CompiledChain,
    LatentModel,
):
    """p(x) = Σ_k weights[k] p_k(x). `Posterior.predict` gives each row's membership."""

    _takes_sparse = False

    def _log_joints(self, theta: Theta, batch: Batch) -> Tensor:
        """log weights[k] + log p_k(x), as `[particles, rows, components]`."""
        raise NotImplementedError

    def predict(self, theta: Theta, x: Batch) -> Tensor:
        """The probability that each row belongs to each component."""
        return self._log_joints(theta, x).softmax(2)

    def sample_latents(self, theta: Theta, batch: Batch, generator: Generator) -> Tensor:
        """Each row's component."""
        return rng.categorical(self._log_joints(theta, batch), generator)

    def count_components(
        self, posterior: Draws, data: object = None, *, min_rows: int = 1
    ) -> Tensor:
        """The posterior of how many components hold `min_rows` rows or more: entry k is P(k).

        Args:
            posterior: A fit of this model.
            data: The fitted rows. They are needed unless the sampler saved the components'
                sizes, as a Gaussian or latent class `GibbsSampler` does on the CPU.
            min_rows: Smaller components are not counted.

        Example:
            >>> import torch
            >>> from torchsmc import GibbsSampler
            >>> from torchsmc.models import LatentClassMixture
            >>> rows = torch.tensor([[0, 0, 0, 0]] * 30 + [[1, 1, 1, 1]] * 10)
            >>> model = LatentClassMixture([2, 2, 2, 2], num_components=2)
            >>> posterior = GibbsSampler(model, seed=0, progress=False).fit(rows)
            >>> int(model.count_components(posterior, min_rows=5).argmax())
            2
        """
        min_rows = whole_number("min_rows", min_rows, 1)
        if min_rows == 1 and "num_occupied" in posterior.draws:
            counts = posterior.draws["num_occupied"].long()
        else:
            counts = (self._sizes(posterior, data) >= min_rows).sum(1)
        return posterior.log_weights.exp() @ one_hot(counts).double()

    def co_clustering(self, posterior: Draws, rows: object) -> Tensor:
        """`[rows, rows]`: the probability that two of the fitted rows share a component.

        That is the posterior mean of Σ_k P(k | x_i, θ) P(k | x_j, θ), whatever the labels.

        Args:
            posterior: A fit of this model.
            rows: Some or all of the fitted rows, at most 20,000.

        Example:
            >>> import torch
            >>> from torchsmc import GibbsSampler
            >>> from torchsmc.models import LatentClassMixture
            >>> rows = torch.tensor([[0, 0, 0, 0]] * 30 + [[1, 1, 1, 1]] * 10)
            >>> model = LatentClassMixture([2, 2, 2, 2], num_components=2)
            >>> posterior = GibbsSampler(model, seed=0, progress=False).fit(rows)
            >>> model.co_clustering(posterior, rows[[0, 1, 39]]).round().int().tolist()
            [[1, 1, 0], [1, 1, 0], [0, 0, 1]]
        """
        with running(self):
            batches = list(read_in_order(rows, self))
            if (count := sum(map(count_rows, batches))) > _MAX_PAIRED_ROWS:
                raise DataError(
                    f"a matrix of all pairs of {count:,} rows is too large",
                    kind="too-large",
                    parameter="rows",
                    remedy=f"Choose at most {_MAX_PAIRED_ROWS:,}, or use "
                    "posterior.predict(rows).argmax(1)",
                )
            together = posterior.log_weights.new_zeros(count, count)
            size = max(1, _PAIRED_NUMBERS // (count * posterior.draws["weights"].shape[1]))
            for group in posterior.log_weights.isfinite().nonzero()[:, 0].split(size):
                theta, weights = take(posterior.draws, group), posterior.log_weights[group].exp()
                shares = torch.cat([self.predict(theta, batch) for batch in batches], 1)
                shares = (shares * weights.sqrt()[:, None, None]).transpose(0, 1).flatten(1)
                shares = shares[:, shares.amax(0) > 1e-8]  # most components may be empty
                shares = shares.where(shares > 1e-100, 0.0)  # subnormal products are slow
                together.addmm_(shares, shares.T)
        return together.clamp_(0, 1).fill_diagonal_(1)

    def cluster(self, posterior: Draws, rows: object) -> Tensor:
        """One clustering of these rows, `[rows]`, numbered from the largest cluster.

        It is a local minimum of the expected number of pairs wrongly joined or wrongly parted.

        Args:
            posterior: A fit of this model.
            rows: Some or all of the fitted rows, at most 20,000.

        Example:
            >>> import torch
            >>> from torchsmc import GibbsSampler
            >>> from torchsmc.models import LatentClassMixture
            >>> rows = torch.tensor([[0, 0, 0, 0]] * 30 + [[1, 1, 1, 1]] * 10)
            >>> model = LatentClassMixture([2, 2, 2, 2], num_components=2)
            >>> posterior = GibbsSampler(model, seed=0, progress=False).fit(rows)
            >>> model.cluster(posterior, rows[[0, 1, 39]]).tolist()
            [0, 0, 1]
        """
        together = self.co_clustering(posterior, rows)
        return torch.from_numpy(_least_pair_loss(together.cpu().numpy())).to(together.device)

    def _sample_components(
        self, theta: Theta, num_rows: int, generator: Generator
    ) -> tuple[Tensor, Tensor]:
        """New rows' particles and components, as indices that broadcast to `[particles, rows]`."""
        cdf = rng.cumulative(theta["weights"])[:, :-1].contiguous()
        points = rng.uniform((len(cdf), num_rows), generator)
        particles = torch.arange(len(cdf), device=cdf.device)[:, None]
        return particles, torch.searchsorted(cdf, points, right=True)

    def _sizes(self, posterior: Draws, data: object) -> Tensor:
        """`[draws, components]`: rows in each component, as saved or else drawn afresh."""
        if "sizes" in posterior.draws:
            return posterior.draws["sizes"]
        if data is None:
            raise ArgumentTypeError(
                "this posterior holds no component sizes",
                kind="needs-rows",
                parameter="data",
                remedy="Pass the fitted rows too",
            )
        theta, generator = posterior.draws, rng.make_generator(0, self.device)
        sizes, count = torch.zeros_like(theta["weights"]), 0
        with running(self):
            for batch in read_in_order(data, self):
                sizes += self._sample_sizes(theta, batch, generator)
                count += count_rows(batch)
        if count != posterior.num_rows:
            raise DataError(
                f"pass the {posterior.num_rows:,} fitted rows, not {count:,} rows",
                kind="other-rows",
                parameter="data",
            )
        return sizes

    def _sample_sizes(self, theta: Theta, batch: Batch, generator: Generator) -> Tensor:
        sizes = torch.zeros_like(theta["weights"])
        for tile in self._tiles(len(sizes), batch):
            sizes += one_hot(self.sample_latents(theta, tile, generator), sizes.shape[1]).sum(1)
        return sizes


def check_in_pieces(check: Callable[[Tensor], None], rows: Tensor) -> None:
    """So that a check's temporary tensors stay small."""
    size = max(1, _CHECKED_NUMBERS // max(rows.shape[1], 1))
    for start in range(0, len(rows) if rows.numel() else 0, size):
        try:
            check(rows[start : start + size])
        except RowError as error:
            raise RowError(start + error.row, error.cause) from None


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

"""Mixtures of first-order Markov chains (Ridgeway and Madigan, 2003, section 4.1)."""

from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Generator, Tensor
from torch.distributions import Dirichlet
from torch.nn.utils.rnn import pad_sequence

from torchsmc.core.arguments import positive_number, require_size, whole_number
from torchsmc.core.evaluation import refuse_sparse
from torchsmc.core.model import CPU_TILE, Theta, count_particles, tile_budget
from torchsmc.core.protocols import Chain, Statistics
from torchsmc.data.batch import Batch, as_tensor, count_rows, joined, leaves, refuse, split
from torchsmc.errors import DataError, brief
from torchsmc.kernels import markov as kernels
from torchsmc.kernels.compiler import compiled_for
from torchsmc.models.markov.chain import MarkovChain
from torchsmc.models.mixtures import linear
from torchsmc.models.mixtures.base import Mixture, check_in_pieces
from torchsmc.models.mixtures.components import safe_log
from torchsmc.runtime import rng
from torchsmc.runtime.memory import require_memory

_PADDING = -1
_MAX_STATES = 2**15 - 1  # rows are held as int16
# Below this, a count that rounding has left could overflow when divided by its probability.
_LEAST_LOG = -660.0


class MarkovMixture(Mixture):
    """Each sequence follows one of several transition matrices, given its first state.

    p(x) = Σ_k weights[k] Π_ij transitions[k, i, j] ^ n_ij, where x goes n_ij times from i to j
    (Ridgeway and Madigan, 2003, section 4.1). A batch is `[rows, length]`, holding states from
    0 and padded with -1. A sequence of length 0 or 1 has no transition, and so probability one.
    A fit also takes a list or a Series of sequences of any lengths.

    Args:
        num_states: How many states there are.
        num_components: How many transition matrices.
        alpha: `weights` ~ Dirichlet(alpha).
        beta: Each row of each matrix in `transitions` ~ Dirichlet(beta).

    Example:
        >>> import torch
        >>> from torchsmc import GibbsSampler
        >>> from torchsmc.models import MarkovMixture
        >>> rows = torch.tensor([[0, 1, 0, 1, 0, 1]] * 30 + [[0, 0, 0, 0, 0, -1]] * 10)
        >>> model = MarkovMixture(num_states=2, num_components=2)
        >>> posterior = GibbsSampler(model, seed=0, progress=False).fit(rows)
        >>> sorted(round(4 * weight) / 4 for weight in posterior.mean["weights"].tolist())
        [0.25, 0.75]
    """

    component_parameters = ("weights", "transitions")

    def __init__(
        self, num_states: int, num_components: int, *, alpha: float = 1.0, beta: float = 1.0
    ) -> None:
        num_states = whole_number("num_states", num_states, 2, _MAX_STATES)
        num_components = whole_number("num_components", num_components, 1)
        alpha, beta = positive_number("alpha", alpha), positive_number("beta", beta)
        require_size(num_components * num_states**2, "num_states", "num_components")
        shape = (num_components, num_states, num_states)
        super().__init__({
            "weights": Dirichlet(torch.full(shape[:1], alpha, device="cpu")),
            "transitions": Dirichlet(torch.full(shape, beta, device="cpu")),
        })  # fmt: skip
        self.num_states, self.num_components = num_states, num_components
        self.alpha, self.beta = alpha, beta
        self.tile_cost = 2 * self.num_components

    def log_prob(self, theta: Theta, batch: Batch) -> Tensor:
        counts = self._counts(batch)
        return (_log_table(theta) @ counts.T).logsumexp(1) * counts[:, -1]

    def simulate(self, theta: Theta, x: Batch) -> Tensor:
        """New sequences, each with the first state and the length of a row of `x`."""
        template, generator = _sequences(x).long(), rng.from_global(self.device)
        if not template.shape[1]:
            raise DataError(
                "MarkovMixture simulates from rows that give a first state and a length",
                kind="batch-form",
            )
        particles, components = self._sample_components(theta, len(template), generator)
        logits, states = theta["transitions"].log(), template.repeat(len(particles), 1, 1)
        goes_on = (template[:, :-1] != _PADDING) & (template[:, 1:] != _PADDING)
        for step, rows in enumerate(goes_on.T):
            chosen = logits[particles, components[:, rows], states[:, rows, step]]
            states[:, rows, step + 1] = rng.categorical(chosen, generator)
        return states

    def check(self, batch: Batch) -> None:
        check_in_pieces(self._check_states, _sequences(batch))

    def statistics(self, latents: Tensor, batch: Batch) -> Statistics:
        """Each component's transition counts, flattened, and then its number of sequences.

        Sequences without a transition are summed out, since their labels only slow the chain.
        """
        components = torch.arange(self.num_components, device=latents.device)
        return {"counts": (latents[:, None] == components[:, None]).double() @ self._counts(batch)}

    def sample_globals(self, statistics: Statistics, theta: Theta, generator: Generator) -> Theta:
        """Equations 15 and 16."""
        counts = self._by_parameter(statistics["counts"])
        return {
            "weights": rng.dirichlet(self.alpha + counts["weights"], generator),
            "transitions": rng.dirichlet(self.beta + counts["transitions"], generator),
        }

    def fused_statistics(
        self, theta: Theta, batch: Batch, generator: Generator
    ) -> Statistics | None:
        if not compiled_for(*theta.values()):
            return None
        seed = rng.draw_seed(generator)
        _, counts = kernels.sweep(_log_table(theta), _sequences(batch), kernels.SAMPLED, seed)
        return {"counts": counts}

    def coefficients(self, theta: Theta) -> Tensor:
        return _log_table(theta).flatten(1)

    def row_sums(
        self, coefficients: Tensor, batch: Batch, weights: Tensor | None, with_gradient: bool
    ) -> tuple[Tensor, Tensor]:
        table = coefficients.unflatten(1, (self.num_components, -1))
        if weights is not None or not compiled_for(table):
            tiles = map(self._features, self._tiles(1, batch))
            return linear.row_sums(table, tiles, weights, with_gradient)
        mode = kernels.EXPECTED if with_gradient else kernels.LIKELIHOOD
        value, counts = kernels.sweep(table, _sequences(batch), mode)
        return value, counts.where(table > _LEAST_LOG, 0.0).flatten(1) if with_gradient else counts

    def likelihood_expansion(self, theta: Theta, batch: Batch) -> tuple[Tensor, Tensor]:
        """First in the logs of all probabilities, and then through each simplex's log ratios."""
        table = _log_table(theta)[0]
        expected, hessian = torch.zeros_like(table), table.new_zeros(table.numel(), table.numel())
        within = table.new_zeros(table.numel(), table.shape[1])
        for tile in split(batch, max(256, CPU_TILE // table.numel())):
            counts = self._counts(tile)
            shared = (counts @ table.T).softmax(1)[..., None] * counts[:, None]
            expected += shared.sum(0)
            within.addmm_(shared.flatten(1).T, counts)
            hessian.addmm_(shared.flatten(1).T, shared.flatten(1), alpha=-1)
        hessian += torch.block_diag(*within.split(table.shape[1]))

        places = torch.arange(table.numel(), device=table.device).reshape(table.shape)
        simplexes = [places[:, -1], *places[:, :-1].reshape(-1, self.num_states)]
        jacobians, bends = [], []
        for simplex in simplexes:
            free = table.flatten()[simplex[:-1]].exp()
            jacobians.append(torch.ones_like(simplex).diag()[:, :-1] - free)
            bends.append(expected.flatten()[simplex].sum() * (free.outer(free) - free.diag()))
        jacobian = torch.block_diag(*jacobians)[torch.cat(simplexes).argsort()]
        curvature = jacobian.T @ hessian @ jacobian + torch.block_diag(*bends)
        return expected.flatten() @ jacobian, curvature

    def compile_chain(self, batches: Sequence[Batch], seed: int, collapsed: bool) -> Chain | None:
        if collapsed:
            return None
        rows, priors = [_sequences(batch) for batch in batches], (self.alpha, self.beta)
        return MarkovChain(rows, self.num_states, self.num_components, priors, seed)

    def label_free(self, draws: Theta) -> Theta:
        weights, transitions = draws["weights"], draws["transitions"]
        shared = weights[..., None, None] * transitions
        return {
            "sorted weights": weights.sort(-1).values,
            "mean transitions": shared.sum(-3),
            "mean squared transitions": (shared * transitions).sum(-3),
        }

    def signature(self, theta: Theta) -> Tensor:
        # Square roots give the Hellinger distance.
        return _table(theta).sqrt()

    def pooled_log_prob(self, theta: Theta, log_weights: Tensor, batch: Batch) -> Tensor:
        parts = (
            (joints.logsumexp(2) + log_weights).logsumexp(1) * informative
            for joints, informative in self._scored(theta, batch)
        )
        return joined(parts, count_rows(batch))

    def pooled_prediction(self, theta: Theta, log_weights: Tensor, x: Batch) -> Tensor:
        refuse_sparse(self, x)
        self.check(x)
        weights = log_weights.exp()
        parts = (weights @ joints.softmax(2) for joints, _ in self._scored(theta, x))
        return joined(parts, count_rows(x))

    def _as_data(self, data: object) -> object:
        """Pad a list or a Series of sequences."""
        is_column = hasattr(data, "__array__") and not isinstance(data, Tensor)
        items = np.asarray(data) if is_column and getattr(data, "ndim", 1) == 1 else data
        is_ragged = isinstance(items, np.ndarray) and items.dtype == object
        if not isinstance(items, list | np.ndarray) or not (is_ragged or isinstance(items, list)):
            return data
        if not len(items) or not all(map(_is_sequence, items)):
            return data
        sequences = [as_tensor(item).float() for item in items]
        longest = max(map(len, sequences))
        what = f"{len(sequences):,} sequences, padded to the longest of {longest:,},"
        remedy = "Give padded batches, each of sequences with like lengths"
        require_memory(4 * len(sequences) * longest, what, remedy, sequences[0].device)
        return pad_sequence(sequences, batch_first=True, padding_value=_PADDING)

    def _prepare(self, batch: Batch) -> Batch:
        return _sequences(batch).to(torch.int16)

    def _tiles(self, num_particles: int, batch: Batch) -> Iterator[Batch]:
        budget = tile_budget(self.device)
        per_row = num_particles * self.tile_cost + self.num_states**2 + _sequences(batch).shape[1]
        return split(batch, max(1, budget // per_row))

    def _working_dtype(self, batch: Batch) -> torch.dtype:
        return torch.float64  # a rare transition's probability would underflow

    def _check_states(self, states: Tensor) -> None:
        low, high = (bound.item() for bound in states.aminmax())
        whole = not states.is_floating_point() or torch.equal(states, states.round())
        if not (low >= _PADDING and high < self.num_states and whole):
            values = states.double()
            bad = (values < _PADDING) | (values >= self.num_states) | (values != values.round())
            refuse(bad, states, f"is not a state from 0 to {self.num_states - 1}, or padding (-1)")
        if low < 0:
            real = states >= 0
            resumed = real[:, 1:] & ~real[:, :-1]
            if resumed.any():  # padding on the left is fine
                real[:, 1:] = resumed
                gap = real & (real.cumsum(1) > 1)
                refuse(gap, states, "follows a gap (-1): split the sequence there into two rows")

    def _counts(self, batch: Batch) -> Tensor:
        """`[rows, S² + 1]`: the count of each transition, and then 1 if there is any."""
        states = _sequences(batch).long()
        before, after = states[:, :-1], states[:, 1:]
        real = (before != _PADDING) & (after != _PADDING)
        counts = states.new_zeros(len(states), self.num_states**2 + 1, dtype=torch.float64)
        counts[:, -1] = real.any(1)
        return counts.scatter_add_(1, (before * self.num_states + after) * real, real.double())

    def _features(self, batch: Batch) -> Tensor:
        """What the log table multiplies to give the log joints."""
        counts = self._counts(batch)
        counts[:, -1] = 1
        return counts

    def _log_joints(self, theta: Theta, batch: Batch) -> Tensor:
        return (_log_table(theta) @ self._features(batch).T).mT

    def _scored(self, theta: Theta, batch: Batch) -> Iterator[tuple[Tensor, Tensor]]:
        """`[rows, particles, components]` log joints by tile, and which rows have a transition."""
        table = _log_table(theta).flatten(0, 1).T.contiguous()
        for tile in self._tiles(count_particles(theta), batch):
            counts = self._counts(tile)
            informative = counts[:, -1].clone()
            counts[:, -1] = 1
            # A short sequence fills few of a large matrix's cells.
            joints = (counts.to_sparse() if self.num_states > 8 else counts) @ table
            yield joints.unflatten(1, (-1, self.num_components)), informative

    def _by_parameter(self, cells: Tensor) -> Theta:
        transitions = cells[..., :-1].unflatten(-1, (self.num_states, self.num_states))
        return {"weights": cells[..., -1], "transitions": transitions}


def _table(theta: Theta) -> Tensor:
    """`[particles, components, S² + 1]`: the probability for each column of `_counts`."""
    return torch.cat([theta["transitions"].flatten(2), theta["weights"][..., None]], 2)


def _log_table(theta: Theta) -> Tensor:
    return safe_log(_table(theta))


def _is_sequence(item: object) -> bool:
    if isinstance(item, list | tuple):
        return not item or np.isscalar(item[0])
    return getattr(item, "ndim", None) == 1


def _sequences(batch: Batch) -> Tensor:
    parts = leaves(batch)
    if len(parts) != 1 or parts[0].ndim != 2:
        shapes = brief([list(part.shape) for part in parts])
        raise DataError(
            f"MarkovMixture takes one tensor [rows, length], got shapes {shapes}", kind="batch-form"
        )
    return parts[0]

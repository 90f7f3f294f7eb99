"""Each row's leave-one-out score, a batch at a time."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from torchsmc.core import evaluation
from torchsmc.core.abilities import abilities_of
from torchsmc.core.model import Model, Theta
from torchsmc.data.batch import Batch, count_rows, joined, take
from torchsmc.density.cloud import effective_sample_size
from torchsmc.errors import ArgumentError, UnsupportedError
from torchsmc.results import diagnostics
from torchsmc.results.loo import calm, smoothing
from torchsmc.results.protocols import Fitted
from torchsmc.results.regressions import fused_moments, has_kernel

# A fit of so few rows has all of them smoothed, which takes a second or two. A judgement.
SMALL_FIT = 20_000
# Of each parameter, for the chains' mean efficiency. It only sets the length of a tail.
_MAX_ENTRIES = 256
# Draws × rows between updates of the bar, about 0.2 s of each. Less makes threads wait more often.
_FUSED_WORK, _TILED_WORK = 2**28, 2**23


class Scorer:
    """Use it within `running`, on the posterior that `for_rows` gives."""

    def __init__(self, posterior: Fitted) -> None:
        require_log_prob(posterior.model)
        if not posterior.num_rows:
            cause = "these are draws from the prior, so there is no row to leave out"
            raise ArgumentError(cause, kind="prior-only")
        self._model, self._theta = posterior.model, posterior.draws
        weights = posterior.log_weights.exp()
        if not (alive := weights > 0).all():  # a particle of no weight may hold anything
            self._theta, weights = take(self._theta, alive.nonzero()[:, 0]), weights[alive]
        self._weights = weights / weights.sum()
        self._worth = effective_sample_size(self._weights.log())
        efficiency = self._worth / len(weights)
        if posterior.num_chains:
            efficiency = _efficiency(posterior.draws, posterior.num_chains)
        self._tail_length = smoothing.tail_length(len(weights), efficiency)
        self._smooths_all = posterior.num_rows <= SMALL_FIT
        self._is_fused = has_kernel(self._model) and not self._smooths_all
        self.batch_rows = max(1, (_FUSED_WORK if self._is_fused else _TILED_WORK) // len(weights))
        self.k_threshold = smoothing.k_threshold(self._worth)

    def __call__(self, batch: Batch, frequencies: Tensor | None) -> Tensor:
        """`[3, rows]`, as `calm.scores` gives them. The batch itself has no weights but ones."""
        # One copy is left out, or all of a row that has less than one.
        is_whole = frequencies is None or bool((frequencies >= 1).all())
        left_out = None if frequencies is None or is_whole else frequencies.clamp_max(1)
        if not self._is_fused:
            return joined(self._by_tiles(batch, left_out), count_rows(batch), 1)
        moments, constants = fused_moments(self._model, self._theta, self._weights, batch)
        scores = calm.scores(moments, left_out, self._worth)
        scores[0] += constants
        if len(rows := (~calm.is_calm(moments)).nonzero()[:, 0]):
            tiles = self._by_tiles(take(batch, rows), None if left_out is None else left_out[rows])
            scores[:, rows] = joined(tiles, len(rows), 1)
        return scores

    def _by_tiles(self, batch: Batch, left_out: Tensor | None) -> Iterator[Tensor]:
        model, start = self._model, 0
        theta = evaluation.in_working_dtype(model, self._theta, batch)
        for tile in abilities_of(model).tiles(len(self._weights), batch):
            part = None if left_out is None else left_out[start : start + count_rows(tile)]
            start += count_rows(tile)
            yield self._from_values(evaluation.checked_log_prob(model, theta, tile).T, part)

    def _from_values(self, values: Tensor, left_out: Tensor | None) -> Tensor:
        moments = calm.moments_of(values, self._weights)
        scores, is_calm = calm.scores(moments, left_out, self._worth), calm.is_calm(moments)
        if len(rows := (~is_calm | self._smooths_all).nonzero()[:, 0]):
            share = 1.0 if left_out is None else left_out[rows, None]
            smoothed = self._smoothed(values[rows].double().contiguous(), share)
            # Ratios that tie leave no tail to fit, which is no fault in those that hardly vary.
            is_flat = is_calm[rows] & smoothed[2].isinf()
            scores[:, rows] = smoothed.where(~is_flat, scores[:, rows])
        return scores

    def _smoothed(self, values: Tensor, left_out: Tensor | float) -> Tensor:
        values, log_weights = values.where(~values.isnan(), -math.inf), self._weights.log()
        raw = (-left_out * values).nan_to_num(0.0, math.inf, -math.inf)
        ratios, k = smoothing.smooth(raw, self._weights, self._tail_length)
        ratios += log_weights
        elpd = (ratios + values).logsumexp(1) - ratios.logsumexp(1)
        elpd = elpd.where(~elpd.isnan(), -math.inf)  # some draw calls the row impossible
        k = k.where((raw != 0).any(1), 0.0)
        return torch.stack([elpd, (values + log_weights).logsumexp(1) - elpd, k])


def require_log_prob(model: Model) -> None:
    if not abilities_of(model).defined.log_prob:
        raise UnsupportedError(
            f"this needs each row's likelihood, and {type(model).__name__} has no log_prob",
            kind="no-log-prob",
            parameter="log_prob",
            remedy="For a table, call the fit's own method. For LDA, use model.perplexity",
        )


def _efficiency(draws: Theta, num_chains: int) -> float:
    """The ESS for each draw, as a mean over the entries of all parameters."""
    total = count = 0.0
    for values in draws.values():
        if size := values[0].numel():
            some = values.reshape(len(values), size)[:, :: -(-size // _MAX_ENTRIES)]
            times = diagnostics.autocorrelation_time(some.unflatten(0, (num_chains, -1)))
            total, count = total + size * float((1 / times).nan_to_num(1.0).mean()), count + size
    return total / count

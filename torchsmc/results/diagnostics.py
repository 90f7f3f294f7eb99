"""R-hat and autocorrelation times, as defined by Vehtari et al. (2021) and computed by ArviZ."""

import copy
import math
import weakref
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from torchsmc.core.arguments import spelled
from torchsmc.core.model import Theta
from torchsmc.core.protocols import Draws
from torchsmc.kernels.compiler import thread_map
from torchsmc.problems import Entry, Problem
from torchsmc.results.weighted import by_name

#: Two in each half of a chain, the fewest that have a variance.
MIN_DRAWS = 4
# Looser than the paper's 1.01 and 400, since the worst of many entries is judged. Judgements.
_MAX_R_HAT = 1.05
_MIN_ESS = 50
# Numbers that one thread works on at once, to stay in cache. Not sensitive.
_TILE = 2**17


def r_hat(draws: Tensor) -> Tensor:
    """Rank-normalised split R-hat of `[chains, draws, ...]`: the worse of bulk and tail."""
    return _by_entry(_rank_r_hat, draws)


def autocorrelation_time(draws: Tensor) -> Tensor:
    """τ = 1 + 2 Σ ρ_t of `[chains, draws, ...]`, so that the mean's ESS is chains × draws / τ."""
    return _by_entry(_scaled_time, draws)


def bulk_time(draws: Tensor) -> Tensor:
    """The same for their ranks, which a few far draws cannot make look small."""

    def of_ranks(series: np.ndarray) -> np.ndarray:
        return _scaled_time(
            _normal_scores(series.reshape(len(series), -1))[0].reshape(series.shape)
        )

    return _by_entry(of_ranks, draws)


class OnDemand(Mapping[str, Tensor]):
    """A diagnostic of each parameter, computed when first read: a topic model has millions."""

    def __init__(
        self, diagnostic: Callable[[Tensor], Tensor], posterior: Draws, names: Iterable[str]
    ) -> None:
        # Holding the posterior itself would make a cycle, and keep its draws long after its end.
        self._owner, self._spare = weakref.ref(posterior), copy.copy(posterior)
        self._diagnostic, self._names = diagnostic, list(names)
        self._known: Theta = {}

    def __getitem__(self, name: str) -> Tensor:
        if name not in self._known:
            posterior = self._owner() or self._spare
            draws, chains = posterior.draws, (posterior.num_chains or 1, -1)
            singles = (k for k in self._names if draws[k].ndim == 1)
            wanted = {k: draws[k] for k in (singles if draws[name].ndim == 1 else [name])}
            self._known |= by_name(lambda own: self._diagnostic(own.unflatten(0, chains)), wanted)
        return self._known[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)

    def __repr__(self) -> str:
        return repr(dict(self))

    def __reduce__(self) -> tuple[type, tuple[Theta]]:
        return dict, (dict(self),)


def find_problems(monitored: Theta) -> list[Problem]:
    """Why chains of these quantities, each `[chains, draws, ...]`, should not be trusted."""
    chains, count = next(iter(monitored.values())).shape[:2]
    if count < MIN_DRAWS:
        cause = f"{count} draws a chain are too few to tell whether the chains have converged"
        return [Problem("too-few-draws", cause, f"Raise {spelled('num_draws')}")]
    longer = f"{spelled('num_draws')} or {spelled('thin')}"
    entry, worst = largest({name: r_hat(values) for name, values in monitored.items()})
    if worst > _MAX_R_HAT:
        who = "the chains disagree" if chains > 1 else "the chain's two halves disagree"
        found = (
            f" is {worst:.3g}, above {_MAX_R_HAT}. They mix slowly or sit in different modes, so "
            "the posterior may be wrong"
        )
        remedy = f"Raise {spelled('burn_in')}, {longer}"
        return [Problem("chains-disagree", (f"{who}: R-hat of ", entry, found), remedy)]
    entry, time = largest({name: autocorrelation_time(v) for name, v in monitored.items()})
    if time * _MIN_ESS > chains * count:
        draws = f"the {chains * count:,} draws of "
        worth = f" are worth only about {chains * count / time:.0f} independent ones"
        return [Problem("few-effective-draws", (draws, entry, worth), f"Raise {longer}")]
    return []


def largest(values: Theta) -> tuple[Entry, float]:
    """The largest entry, and its value. Constants, whose diagnostics are NaN, count as 0."""
    known = {name: v.nan_to_num(0.0, math.inf).flatten() for name, v in values.items() if v.numel()}
    name = max(known, key=lambda name: float(known[name].max()))
    place = int(known[name].argmax())
    index = tuple(map(int, np.unravel_index(place, values[name].shape)))
    return Entry(name, index), float(known[name][place])


def integrated_time(series: np.ndarray) -> np.ndarray:
    """τ of `[entries, chains, draws]`, summed over Geyer's (1992) initial monotone sequence."""
    _, chains, count = series.shape
    means = series.mean(2, keepdims=True)
    size = 2 ** (2 * count - 1).bit_length()
    spectrum = np.fft.rfft(series - means, size)
    power = (spectrum.real**2 + spectrum.imag**2).mean(1)
    covariance = np.fft.irfft(power, size)[:, :count] / count
    pooled = covariance[:, :1] + (means.var(1, ddof=1) if chains > 1 else 0)
    correlation = 1 - (covariance[:, :1] * count / (count - 1) - covariance) / pooled
    correlation[:, 0] = 1
    last = max((count - 3) // 2, 0)
    even = correlation[:, : 2 * last + 1 : 2]
    pairs = even + correlation[:, 1 : 2 * last + 2 : 2]
    summed = np.logical_and.accumulate(pairs > 0, 1)
    summed[:, last] = False
    time = 2 * (np.minimum.accumulate(pairs, 1) * summed).sum(1) - 1
    end = np.arange(len(series)), summed.sum(1)
    time += np.where(pairs[end] >= 0, even[end], np.maximum(even[end], 0))
    return np.where(pooled[:, 0] > 0, np.maximum(time, 1 / math.log10(chains * count)), math.nan)


def _by_entry(function: Callable[[np.ndarray], np.ndarray], draws: Tensor) -> Tensor:
    """Apply `function` to tiles of `[entries, half chains, draws]`."""
    chains, count, *shape = draws.shape
    if count < MIN_DRAWS or not draws.numel():
        return draws.new_full(shape, math.nan, dtype=torch.float64)
    columns, half = draws.reshape(chains, count, -1).cpu().numpy(), count // 2
    width = max(1, _TILE // (chains * count))

    def apply(start: int) -> np.ndarray:
        tile = columns[:, :, start : start + width].transpose(2, 0, 1)
        halves = np.empty((len(tile), 2 * chains, half))
        halves[:, :chains], halves[:, chains:] = tile[..., :half], tile[..., -half:]
        with np.errstate(all="ignore"):
            return function(halves)

    tiles = thread_map(apply, range(0, columns.shape[2], width))
    return torch.from_numpy(np.concatenate(tiles)).reshape(shape).to(draws.device)


def _scaled_time(series: np.ndarray) -> np.ndarray:
    # A constant becomes exactly zero, and entries of 1e-200 keep their squares.
    shifted = series - series[:, :1, :1]
    return integrated_time(shifted / np.abs(shifted).max((1, 2), keepdims=True))


def _rank_r_hat(series: np.ndarray) -> np.ndarray:
    flat = series.reshape(len(series), -1)
    bulk, ordered = _normal_scores(flat)
    middle = flat.shape[1] // 2
    median = (ordered[:, middle - 1 : middle] + ordered[:, middle : middle + 1]) / 2
    tail = _normal_scores(np.abs(flat - median))[0]
    return np.fmax(*(_plain_r_hat(scores.reshape(series.shape)) for scores in (bulk, tail)))


def _plain_r_hat(series: np.ndarray) -> np.ndarray:
    count = series.shape[2]
    within = (series - series[:, :, :1]).var(2, ddof=1).mean(1)
    means = series.mean(2)
    return np.sqrt((count - 1) / count + (means - means[:, :1]).var(1, ddof=1) / within)


def _normal_scores(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Normal quantiles of the ranks in each row, ties sharing their mean rank; and sorted rows."""
    order, places = rows.argsort(1), np.arange(rows.shape[1])
    ordered = np.take_along_axis(rows, order, 1)
    tied, twice_rank = ordered[:, 1:] == ordered[:, :-1], 2 * places
    if tied.any():
        first = np.maximum.accumulate(np.where(np.pad(tied, ((0, 0), (1, 0))), 0, places), 1)
        last = np.where(np.pad(tied, ((0, 0), (0, 1))), len(places), places)
        twice_rank = first + np.minimum.accumulate(last[:, ::-1], 1)[:, ::-1]
    scores = np.empty_like(rows)
    np.put_along_axis(scores, order, _quantiles(len(places))[twice_rank], 1)
    return scores, ordered


@lru_cache(maxsize=1)
def _quantiles(count: int) -> np.ndarray:
    ranks = torch.arange(2, 2 * count + 1, dtype=torch.float64, device="cpu") / 2
    return torch.special.ndtri((ranks - 3 / 8) / (count + 1 / 4)).numpy()

"""Summaries of each level's effects, for any number of levels."""

import re
from collections.abc import Iterator, Mapping
from statistics import NormalDist

import numpy as np

from torchsmc.errors import ArgumentError
from torchsmc.problems import did_you_mean
from torchsmc.regression.design import Design
from torchsmc.regression.groups.groupings import Grouping
from torchsmc.regression.terms.groups import Varying
from torchsmc.results.posterior import Posterior, parts_of
from torchsmc.results.summary import format_table, to_precision
from torchsmc.tables.cells import count, show
from torchsmc.tables.output import printable

SUMMARIES = ("mean", "sd", "mcse", "lower", "upper")
_TAILS = np.array([0.025, 0.975])
_NORMAL_TAILS = np.array([NormalDist().inv_cdf(tail) for tail in _TAILS])
# Fewer kept draws than this hardly reach the tails, so a normal's make up the rest. A judgement.
_ENOUGH_DRAWS = 100
# Draws of effects that are worked on at once: 8 MB. Not sensitive.
_TILE = 2**20
# Levels that are printed from each end.
_SHOWN = 5


class Effects(Mapping[str, dict[str, dict[str, float]]]):
    """By level and then by effect: `mean`, `sd`, `mcse`, `lower` and `upper`."""

    def __init__(self, design: Design, posterior: Posterior, grouping: Grouping) -> None:
        blocks = [varying for varying in design.varying if varying.grouping is grouping]
        self._grouping = grouping
        self._names = [name for varying in blocks for name in varying.effect_names]
        #: `[levels, effects, summaries]`
        self._values = np.concatenate([v.unit * _summarise(posterior.joint, v) for v in blocks], 1)

    def __getitem__(self, level: object) -> dict[str, dict[str, float]]:
        if (code := self._grouping.find(level)) is None:
            raise KeyError(level)
        rows = zip(self._names, self._values[code].tolist(), strict=True)
        return {name: dict(zip(SUMMARIES, row, strict=True)) for name, row in rows}

    def __iter__(self) -> Iterator[str]:
        return iter(self._grouping.labels)

    def __len__(self) -> int:
        return self._grouping.num_levels

    def to_columns(self) -> dict[str, np.ndarray]:
        """For a data frame, with a row for each level and effect."""
        columns = {
            "level": np.array(self._grouping.labels, object).repeat(len(self._names)),
            "effect": np.tile(np.array(self._names, object), len(self)),
        }
        numbers = self._values.reshape(-1, len(SUMMARIES)).T.copy()
        return columns | dict(zip(SUMMARIES, numbers, strict=True))

    def __repr__(self) -> str:
        is_long = len(self) > 4 * _SHOWN
        codes = [*range(_SHOWN), *range(len(self))[-_SHOWN:]] if is_long else range(len(self))
        lines = [["", "", "mean", "sd", "2.5%", "97.5%", "mcse"]]
        for code in codes:
            label = printable(self._grouping.labels[code])
            for name, row in zip(self._names, self._values[code].tolist(), strict=True):
                mean, sd, mcse, lower, upper = row
                numbers = [to_precision(value, sd) for value in (mean, sd, lower, upper)]
                lines.append([label, printable(name), *numbers, f"{mcse:.2g}"])
            if is_long and code == _SHOWN - 1:
                lines.append(["...", *[""] * 6])
        title = f"Effects of {printable(self._grouping.name)}, {count(len(self), 'level')}"
        return f"{title}\n\n{format_table(lines)}"


def find_grouping(design: Design, name: str) -> Grouping:
    """Case, spaces, backticks and the order within `a:b` matter only to tell two apart."""
    if not design.groupings:
        remedy = "They come from terms such as (1 | g)"
        raise ArgumentError("this fit has no group effects", kind="no-groups", remedy=remedy)
    known = {grouping.name: grouping for grouping in design.groupings}
    name = str(name)
    if found := known.get(name) or {_loose(k): v for k, v in known.items()}.get(_loose(name)):
        return found
    cause = f"this fit has no grouping {show([name])}. It has {show(known, 20)}"
    remedy = did_you_mean(name, known)
    raise ArgumentError(cause, kind="unknown-grouping", parameter=name, remedy=remedy)


def _loose(name: str) -> tuple[str, ...]:
    return tuple(sorted(re.sub(r"[\s`]", "", name).casefold().split(":")))


def _summarise(joint: Posterior, varying: Varying) -> np.ndarray:
    """The whole run gives the moments, and the kept draws give the tails' shape."""
    draws, matrix = joint.draws[varying.key], varying.to_user
    moments = [each[varying.key].cpu().numpy() for each in (joint.mean, joint.stddev, joint.mcse)]
    whole = [
        parts_of(joint).moments.get(k, {}).get(varying.key)
        for k in ("correlation", "error_correlation")
    ]
    num_draws, num_levels, size = draws.shape
    values, step = np.empty((num_levels, size, len(SUMMARIES))), max(1, _TILE // (num_draws * size))
    for start in range(0, num_levels, step):
        levels = slice(start, start + step)
        mean, sd, mcse = (moment[levels] for moment in moments)
        tile = np.array(draws[:, levels].cpu().numpy().transpose(1, 2, 0), float, order="C")
        scores = _standardised(tile)
        correlations = scores @ scores.swapaxes(1, 2) / num_draws
        correlations[:, range(size), range(size)] = 1
        if np.count_nonzero(matrix) > size:
            scores = _standardised(matrix * sd[:, None] @ scores)
        mean = mean @ matrix.T
        sd, mcse = (
            _combined(
                matrix * own[:, None],
                correlations if known is None else known[levels].cpu().numpy(),
            )
            for own, known in zip((sd, mcse), whole, strict=True)
        )
        ends = mean[..., None] + sd[..., None] * _tails(scores)
        values[levels] = np.dstack([mean, sd, mcse, ends])
    return values


def _standardised(draws: np.ndarray) -> np.ndarray:
    """In place, along the last axis."""
    draws -= draws.mean(-1, keepdims=True)
    spread = np.sqrt(np.einsum("...i,...i", draws, draws) / draws.shape[-1])
    draws /= np.where(spread > 0, spread, 1)[..., None]
    return draws


def _combined(parts: np.ndarray, correlations: np.ndarray) -> np.ndarray:
    """The sds of sums, from `[levels, sums, effects]` of the signed sds of their parts."""
    return np.sqrt((parts @ correlations * parts).sum(2).clip(0))


def _tails(scores: np.ndarray) -> np.ndarray:
    """Quantiles as `Posterior.quantile` has them for equal weights, in a fraction of its time."""
    num_draws = scores.shape[-1]
    scores.sort()
    places = (_TAILS * num_draws - 0.5).clip(0, num_draws - 1)
    low, high = (scores[..., rounded(places).astype(np.intp)] for rounded in (np.floor, np.ceil))
    found, trust = low + places % 1 * (high - low), min(1, num_draws / _ENOUGH_DRAWS)
    return trust * found + (1 - trust) * _NORMAL_TAILS

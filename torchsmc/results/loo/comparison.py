"""Ranking models by leave-one-out."""

import math
from collections.abc import Iterator, Mapping
from functools import partial
from itertools import combinations

import torch

from torchsmc.errors import ArgumentError, ArgumentTypeError, DataError, brief, warn
from torchsmc.problems import Problem
from torchsmc.results.loo.one_step import OneStep
from torchsmc.results.loo.result import Loo, count_unreliable, scored, sum_and_error
from torchsmc.results.loo.stacking import stacking_weights
from torchsmc.results.summary import count_of_rows, format_table, to_precision


class Comparison(Mapping[str, dict[str, float]]):
    """Each model's figures by its name, the best first. It prints as a table."""

    def __init__(self, figures: dict[str, dict[str, float]]) -> None:
        self._figures = figures

    def __getitem__(self, name: str) -> dict[str, float]:
        return dict(self._figures[name])

    def __iter__(self) -> Iterator[str]:
        return iter(self._figures)

    def __len__(self) -> int:
        return len(self._figures)

    def __repr__(self) -> str:
        lines = [["", *next(iter(self._figures.values()))]]
        for name, own in self._figures.items():
            totals = [to_precision(own[key], own["se"]) for key in ("elpd", "se")]
            gaps = [to_precision(own[key], own["se_diff"]) for key in ("elpd_diff", "se_diff")]
            label = str(name) if str(name).isprintable() else repr(str(name))
            rest = f"{own['weight']:.3f}", f"{own['unreliable']:,}"
            size = "" if math.isnan(own["p_eff"]) else f"{own['p_eff']:.1f}"
            lines.append([label, str(own["rank"]), *totals, size, *gaps, *rest])
        return format_table(lines)


def compare(results: Mapping[str, Loo]) -> Comparison:
    """Rank models by how well they predict left-out rows.

    It gives a read-only mapping from each name, the best first, to its `rank` from 1; its `elpd`,
    `se` and `p_eff`; `elpd_diff`, which is its elpd less the best's; `se_diff`, the standard error
    of that from the rows' paired differences; its `weight` in the mixture that predicts best; and
    the number of `unreliable` rows. It prints as a table.

    Args:
        results: By name, what `loo` or `one_step` gave for each fit. All must be of the same
            outcomes, in the same order and with the same weights, or it raises a `DataError`.

    Example:
        >>> import numpy as np, torchsmc
        >>> x, noise = np.random.default_rng(0).normal(size=(2, 300))
        >>> rows = {"x": x, "y": x + x**2 + noise}
        >>> line = torchsmc.regress("y ~ x", rows, seed=0, progress=False)
        >>> curve = torchsmc.regress("y ~ x + I(x^2)", rows, seed=0, progress=False)
        >>> ranking = torchsmc.compare({"line": line.loo(rows), "curve": curve.loo(rows)})
        >>> list(ranking), ranking["line"]["elpd_diff"] < -4 * ranking["line"]["se_diff"]
        (['curve', 'line'], True)
    """
    _check(results)
    ranked = sorted(results.items(), key=lambda item: -item[1].elpd)
    best = ranked[0][1]
    weights = stacking_weights([own.pointwise for _, own in ranked], scored(best).frequencies)
    figures: dict[str, dict[str, float]] = {}
    for rank, ((name, own), weight) in enumerate(zip(ranked, weights.tolist(), strict=True), 1):
        pointwise = own.pointwise.to(best.pointwise.device)
        gap, error = sum_and_error(pointwise, scored(best).frequencies, best.pointwise)
        figures[name] = {
            "rank": rank, "elpd": own.elpd, "se": own.se, "p_eff": own.p_eff, "elpd_diff": gap,
            "se_diff": error, "weight": weight, "unreliable": count_unreliable(own),
        }  # fmt: skip
    return Comparison(figures)


def _check(results: object) -> None:
    wrong_type = partial(ArgumentTypeError, kind="wrong-type", parameter="results")
    if not isinstance(results, Mapping):
        raise wrong_type('compare takes a dict by name, as in {"full": fit.loo(data), ...}')
    if not results:
        raise ArgumentError("there is nothing to compare", kind="empty", parameter="results")
    for name, own in results.items():
        if not isinstance(own, Loo):
            cause = f"{_shown(name)} is a {type(own).__name__}"
            raise wrong_type(cause, remedy="Pass its loo(data), or for a series its one_step(data)")
        if not math.isfinite(own.elpd):
            cause = f"{_shown(name)} has an elpd of {own.elpd}: it calls a row impossible"
            raise DataError(cause, kind="impossible-row", parameter=str(name))
    for (name, own), (other_name, other) in combinations(results.items(), 2):
        if problem := _difference(own, other):
            pair = f"{_shown(name)} with {_shown(other_name)}"
            raise DataError(problem.after(f"cannot compare {pair}: "))
        ours, theirs = scored(own).outcomes, scored(other).outcomes
        each_has_own = ours.digests - theirs.digests and theirs.digests - ours.digests
        if each_has_own and not (ours.is_known and theirs.is_known):
            cause = (
                f'the rows of {_shown(name)} and {_shown(other_name)} differ, and with no "y" '
                "among their columns it is unknown whether the outcomes do. If so, the ranking "
                "means nothing"
            )
            warn(Problem("outcomes-unknown", cause, 'Call the outcome "y"'))


def _shown(name: object) -> str:
    return brief(repr(name))


def _difference(first: Loo, second: Loo) -> Problem | None:
    if isinstance(first, OneStep) != isinstance(second, OneStep):
        cause = "one predicts each row from those before it, and the other from all the rest"
        return Problem("other-scores", cause)
    if len(first.pointwise) != len(second.pointwise):
        counts = count_of_rows(len(first.pointwise)), len(second.pointwise)
        return Problem("other-rows", f"they are of different rows, {counts[0]} and {counts[1]:,}")
    if len(odd := (first.pointwise.isnan().cpu() != second.pointwise.isnan().cpu()).nonzero()):
        return Problem(
            "other-rows",
            f"they dropped different rows. Only one of them scored {count_of_rows(len(odd))}, "
            f"from row {int(odd[0])} on (counting from 0)",
            "Fit both to the rows that both can use",
        )
    ours, theirs = scored(first).outcomes, scored(second).outcomes
    if not ours.digests & theirs.digests or len({ours.trials, theirs.trials} - {None}) > 1:
        return Problem(
            "other-outcomes",
            "their outcomes differ. They are of different rows, of rows in another order, or of "
            "another target, such as log(y) in place of y, whose density is on another scale",
        )
    weights = [scored(own).frequencies for own in (first, second)]
    given = [each.float().cpu() for each in weights if each is not None]
    if len(given) == 1 or (given and not torch.equal(given[0], given[1])):
        return Problem("other-weights", "their rows have different weights")
    if len({ours.measure, theirs.measure} - {None}) > 1:
        return Problem(
            "other-measure",
            f"the first gives each outcome {ours.measure} and the second {theirs.measure}, and "
            "only a density changes with the outcome's units",
        )
    return None

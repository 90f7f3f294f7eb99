"""From batches of rows to a `Loo`."""

from array import array
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor
from tqdm.auto import tqdm

from torchsmc.core.abilities import running
from torchsmc.core.reading import open_stream, take_all
from torchsmc.data.batch import Batch, count_rows, split
from torchsmc.data.cursor import Cursor
from torchsmc.errors import DataError, InferenceWarning, warn
from torchsmc.models import MultilevelRegression
from torchsmc.problems import Problem
from torchsmc.results.loo.fitted import FittedRows, doubts_of_stream, require_whole_rows
from torchsmc.results.loo.outcomes import OutcomeRecorder
from torchsmc.results.loo.result import Loo, sum_and_error
from torchsmc.results.loo.scoring import Scorer
from torchsmc.results.protocols import Fitted
from torchsmc.results.regressions import without_frequencies
from torchsmc.results.summary import count_of_rows

# Unreliable rows that a warning names.
_NAMED = 10
#: Gives, for a row of a batch, a function that says where the user will find it.
Namer = Callable[[int], Callable[[], str]]


def leave_one_out(
    posterior: Fitted, fitted: FittedRows | None, data: object, progress: bool
) -> Loo:
    model = posterior.model
    with running(model):
        stream, tally = open_stream(data, model, Cursor()), Tally(posterior)
        with tqdm(desc="leaving out", total=stream.total_rows, unit=" rows", unit_scale=True,
                  leave=False, delay=1, disable=not progress) as bar:  # fmt: skip
            for block in take_all(stream):
                for batch in split(block, tally.batch_rows):
                    tally.add(batch, partial(_by_number, tally.num_rows))
                    bar.update(count_rows(batch))
    doubts = doubts_of_stream(fitted, stream.cursor, tally.total_weight)
    return tally.result(doubts, model.device)


def _by_number(start: int, row: int) -> Callable[[], str]:
    return lambda: f"row {start + row}"


class Tally:
    """Use it within `running`. It keeps two or three numbers for each row."""

    def __init__(self, posterior: Fitted) -> None:
        require_whole_rows(posterior)
        self._model, self._score = posterior.model, Scorer(posterior)
        self.batch_rows = self._score.batch_rows
        self._outcomes = OutcomeRecorder(posterior.model)
        # These grow in place, where joining a list of pieces would take twice the memory.
        self._pointwise, self._pareto_k, self._frequencies = array("d"), array("d"), array("d")
        self._worst: list[tuple[float, Callable[[], str]]] = []
        self._p_eff = self.total_weight = 0.0
        self._num_unreliable = self.num_rows = 0

    def add(self, batch: Batch, name: Namer, numbers: Tensor | None = None) -> None:
        """Score prepared rows. `numbers` are as `OutcomeRecorder.add` takes them."""
        batch, frequencies = without_frequencies(self._model, batch)
        elpd, gain, k = self._score(batch, frequencies).cpu()
        self._outcomes.add(batch, numbers)
        if frequencies is not None or self._frequencies:
            frequencies = torch.ones_like(k) if frequencies is None else frequencies.cpu()
            _extend(self._frequencies, np.ones(self.num_rows - len(self._frequencies)))
            _extend(self._frequencies, frequencies.numpy())
            gain = (gain * frequencies).where(frequencies > 0, 0.0)
        _extend(self._pointwise, elpd.numpy())
        _extend(self._pareto_k, k.numpy())
        self._p_eff += float(gain.sum())
        self.total_weight += len(k) if frequencies is None else float(frequencies.sum())
        self.num_rows += len(k)
        if count := int((k > self._score.k_threshold).count_nonzero()):
            self._num_unreliable += count
            rows = k.argsort(descending=True, stable=True)[: min(count, _NAMED)].tolist()
            self._worst += [(float(k[row]), name(row)) for row in rows]
            self._worst = sorted(self._worst, key=lambda pair: -pair[0])[:_NAMED]

    def result(
        self,
        doubts: Sequence[Problem],
        device: torch.device | str = "cpu",
        log_scale: float = 0.0,
        is_scored: np.ndarray | None = None,
    ) -> Loo:
        """Gives the warnings too.

        Args:
            log_scale: Of the user's outcomes over the model's.
            is_scored: Where the rows lie among all, if some were dropped.
        """
        if not self.total_weight:
            raise DataError("the data have no rows that count", kind="no-rows")

        def placed(values: array, filler: float) -> Tensor:
            if is_scored is None or is_scored.all():
                return torch.from_numpy(np.frombuffer(values)).to(device)
            whole = np.full(len(is_scored), filler)
            whole[is_scored] = np.frombuffer(values)
            return torch.from_numpy(whole).to(device)

        pointwise, k = placed(self._pointwise, np.nan), placed(self._pareto_k, np.nan)
        is_weighted = bool((np.frombuffer(self._frequencies) != 1).any())
        frequencies = placed(self._frequencies, 0.0) if is_weighted else None
        elpd, se = sum_and_error(pointwise.sub_(log_scale), frequencies)
        problems = [*doubts, *([self._unreliable()] if self._worst else [])]
        for problem in problems:
            warn(problem, InferenceWarning)
        limit, outcomes = self._score.k_threshold, self._outcomes.result()
        hidden, notes = (frequencies, outcomes, problems), list(map(str, problems))
        return Loo(elpd, se, self._p_eff, pointwise, k, limit, notes, *hidden)

    def _unreliable(self) -> Problem:
        named = [f"{name()} (k = {k:.2f})" for k, name in self._worst]
        if more := self._num_unreliable - len(named):
            named.append(f"and {more:,} more")
        cause = (
            f"leave-one-out is unreliable for {self._num_unreliable:,} of "
            f"{count_of_rows(self.num_rows)}, whose Pareto k is above "
            f"{self._score.k_threshold:.2f}: {'; '.join(named)}. Such a row moves the posterior "
            "far, and probably scores too high"
        )
        if isinstance(self._model, MultilevelRegression):
            cause += ". In a group of few rows, this is usual even if the model is right"
        remedy = (
            "Look for a mistake in it, or try a model with heavier tails. For its exact score, "
            "predict it from a fit of the other rows"
        )
        return Problem("high-pareto-k", cause, remedy)


def _extend(kept: array, values: np.ndarray) -> None:
    kept.frombytes(values.tobytes())

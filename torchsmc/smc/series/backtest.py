"""Each row's density given only the rows before it, from a filter that takes them in turn."""

from collections.abc import Callable

import torch

from torchsmc.core.abilities import running
from torchsmc.core.arguments import whole_number
from torchsmc.core.audience import Audience, report_to
from torchsmc.core.model import Model
from torchsmc.core.series_reading import read_series
from torchsmc.data.batch import Batch, take
from torchsmc.data.series import as_data, gaps_of
from torchsmc.errors import DataError
from torchsmc.problems import Problem
from torchsmc.results.loo.one_step import OneStep
from torchsmc.results.posterior import parts_of
from torchsmc.results.series import scores_ahead
from torchsmc.smc.filter import ParticleFilter

# The share of the particles below which the weights score no further row.
_LEAST_ESS = 0.45
_USUAL = Audience()


def backtest(
    model: Model,
    num_particles: int,
    data: object,
    example: Batch,
    start: int,
    seed: int | None,
    report: Callable[[Problem], None] = _USUAL.report,
) -> OneStep:
    with running(model):
        rows = read_series(data, model, example)
    count, least = len(rows.keys), _LEAST_ESS * num_particles
    done = whole_number("start", start, 0, count - 1)
    pf = ParticleFilter(model, num_particles, seed=seed, progress=False)
    doubts: dict[str, Problem] = {}  # the last of each kind, as each update may repeat it
    report_to(pf, Audience(report=lambda problem: doubts.update({problem.kind: problem})))
    posterior = pf.fit(as_data(take(rows, slice(done)))) if done else pf.posterior
    scores = posterior.log_weights.new_full((count,), torch.nan)
    while done < count:
        ahead = take(rows, slice(done, 2 * done + 8))
        found, sizes = scores_ahead(parts_of(posterior), ahead, least)
        length = int((sizes >= least).cumprod(0).sum())
        # The row that depletes the weights is scored by them, unless it leaves too few.
        length += int(length < len(sizes) and sizes[length] >= least / 2)
        before = posterior.log_evidence
        if not length or done + length < count:
            posterior = pf.update(as_data(take(ahead, slice(max(length, 1)))))
        if length:
            scores[done : done + length] = found[:length]
        else:
            scores[done] = posterior.log_evidence - before
        done += max(length, 1)
    if (scores := scores.masked_fill(gaps_of(rows.rows)[1], torch.nan)).isnan().all():
        raise DataError("all the rows to be scored are gaps", kind="no-rows")
    doubts.pop("prior-conflict", None)  # it is no doubt about the scores
    for problem in doubts.values():
        report(problem)
    return OneStep.of(model, rows.rows, scores, [*map(str, doubts.values())])

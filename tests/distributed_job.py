"""One rank of the runs that tests/test_distributed.py starts."""

import math
import os
import signal
import sys
from pathlib import Path
from unittest import mock

import pytest
import torch
import torch.distributed as dist
from torch.utils.data import DataLoader, DistributedSampler, TensorDataset

from tests.models.multilevel.test_marginal import three_binary_rows
from tests.smc.test_chains import Scaled, grouped_rows
from tests.smc.test_relabelling import Means, two_groups
from tests.support import KnownNoise, Sign, line_rows, logistic_rows, make_filter, turning_rows
from tests.tracing.cases import Mean, numbers
from torchsmc import InferenceWarning
from torchsmc.data.batch import take
from torchsmc.models import (
    LatentClassMixture,
    LinearRegression,
    LogisticRegression,
    MarginalRegression,
)
from torchsmc.rejuvenators import AdaptiveBatchGibbs, MetropolisHastings
from torchsmc.runtime import heartbeat

ITEMS = torch.tensor([[0, 0, 1], [0, 0, 0], [1, 1, 1], [1, 1, 0], [1, 0, 1], [0, 0, 0], [1, 1, 1]])
# The rows and the discount of each update: held, drawn anew, thinned, and held again.
DISCOUNTED = [(3000, 1), (8, 0.9), (20, 0.85), (100, 0.1), (20, 0.95)]


def shard(rows, cut):
    part = slice(cut) if os.environ["RANK"] == "0" else slice(cut, None)
    return rows[part] if isinstance(rows, torch.Tensor) else tuple(column[part] for column in rows)


def widening_batches(rank):
    """Only rank 1 meets rows that the trace is not for."""
    return [numbers(3000 + rank), numbers(500 + rank, width=1 + rank)]


def fit_all(folder):
    def fit(name, model, data, **options):
        posterior = make_filter(model, distributed=True, **options).fit(data)
        posterior.save(folder / f"{name}-{dist.get_rank()}.pt")

    logistic = LogisticRegression(3, intercept=False)
    log_dir = folder / f"log-{os.environ['RANK']}"
    fit("uneven", logistic, shard(logistic_rows(50_000), 11_111), log_dir=log_dir)
    on_rank_0 = {"checkpoint": folder / "empty.pt", "callbacks": [lambda _: None]}
    fit(
        "empty", logistic, shard(logistic_rows(50_000), 0), **({} if dist.get_rank() else on_rank_0)
    )
    rows = shard(logistic_rows(50_000), 11_111)
    fit("one-shot", logistic, iter([rows]) if dist.get_rank() else rows)
    # With a move of the user's choice, a search for modes climbs on a weighted sample of the rows.
    linear, move = LinearRegression(2, intercept=False), MetropolisHastings(max_steps=50)
    fit("searched", linear, shard(line_rows(3000), 0), rejuvenator=move)
    marginal = MarginalRegression(LogisticRegression(1))
    groups = marginal.by_group(three_binary_rows(1100, 1.0)[0])
    fit("groups", marginal, take(groups, slice(400, None) if dist.get_rank() else slice(400)))
    fit("textbook", KnownNoise(), shard(line_rows(300), 100), surrogate=False)
    dataset = TensorDataset(*line_rows(301))
    fit("padded", KnownNoise(), DataLoader(dataset, 32, sampler=DistributedSampler(dataset)))
    classes = LatentClassMixture([2, 2, 2], 2)
    fit("gibbs", classes, shard(ITEMS, 2), rejuvenator=AdaptiveBatchGibbs())
    fit("gibbs-empty", classes, shard(ITEMS, 0), rejuvenator=AdaptiveBatchGibbs())
    fit("whole", KnownNoise(), shard(line_rows(20_000), 9000))
    fit(
        "late-mode", Sign(), shard(turning_rows(3000, 9000, 0), 0), num_particles=100, shuffle=False
    )

    fit("chains", Scaled(40), shard(grouped_rows(40, 3000, 1.0), 1000))
    fit("relabelled", Means(), shard(two_groups(5000, 3.0), 0))
    fit("widened", Mean(), iter(widening_batches(dist.get_rank())), num_particles=1000)

    pf = make_filter(KnownNoise(), distributed=True, checkpoint=folder / "discounted.pt")
    for seed, (count, discount) in enumerate(DISCOUNTED):
        posterior = pf.update(shard(line_rows(count, seed=seed), 8), discount)
    posterior.save(folder / f"discounted-{dist.get_rank()}.pt")

    def cut_short(posterior):
        return "within_step" in posterior.info and posterior.num_rows > 1000

    # Only rank 0 finds the steps long, and only rank 1 asks to stop.
    rank = dist.get_rank()
    with mock.patch.object(heartbeat, "_LONG", math.inf if rank else 0.0):
        fit("stopped", KnownNoise(), shard(line_rows(20_000), 9000), callbacks=[cut_short] * rank)
    with pytest.warns(InferenceWarning, match="two ranks hold the same rows"):
        fit("twice", KnownNoise(), line_rows(20))

    path = folder / "run.pt"  # what `lose_a_rank` has left
    pf = make_filter(KnownNoise(), distributed=True, checkpoint=path, checkpoint_every=0)
    assert 0 < pf.load(path).posterior.num_rows < 20_000
    pf.fit(shard(line_rows(20_000), 9000)).save(folder / f"resumed-{rank}.pt")


def lose_a_rank(folder, fault):
    """This process is rank 0. Rank 1 is a fork of it, which saves importing torch again."""

    def strike(posterior):
        if is_victim and posterior.num_rows > 4000:
            os.kill(os.getpid(), getattr(signal, fault))

    make_filter(KnownNoise(), 50).fit(line_rows(3000))  # compiles before the clock starts
    if is_victim := os.fork() == 0:
        os.environ["RANK"] = "1"
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stderr.fileno())
    dist.init_process_group("gloo")
    dist.barrier()
    options = {"checkpoint": folder / "run.pt", "checkpoint_every": 0, "callbacks": [strike]}
    pf = make_filter(KnownNoise(), distributed=True, timeout=5, **options)
    pf.fit(shard(line_rows(20_000), 9000))


if __name__ == "__main__":
    job, folder, *rest = sys.argv[1:]
    globals()[job](Path(folder), *rest)
    dist.destroy_process_group()

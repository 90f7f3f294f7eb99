"""Real processes on loopback."""

import itertools
import os
import signal
import subprocess
import sys
from contextlib import suppress

import numpy as np
import pytest
from scipy import stats
from scipy.special import gammaln, logsumexp

from experiments.datasets import logistic_reference
from tests.distributed_job import DISCOUNTED, ITEMS, widening_batches
from tests.models.multilevel.test_marginal import three_binary_rows
from tests.ranks.launching import ROOT, loopback_environment
from tests.smc import test_chains
from tests.smc.test_discounting import gaussian_answer
from tests.smc.test_relabelling import Means, assert_close, on_grid, two_groups
from tests.support import (
    BRIDGED_SD,
    Answer,
    KnownNoise,
    Sign,
    Z,
    assert_identical,
    assert_matches,
    chained_evidence_sd,
    line_rows,
    logistic_rows,
    make_filter,
    quadrature,
    raises,
    turning_rows,
)
from tests.tracing.cases import Mean, assert_right
from torchsmc import Posterior
from torchsmc.models import (
    LatentClassMixture,
    LinearRegression,
    LogisticRegression,
    MarginalRegression,
)


def start_rank(rank, environment, *arguments, **options):
    return subprocess.Popen(
        [sys.executable, "-m", "tests.distributed_job", *arguments],
        cwd=ROOT,
        env={**environment, "WORLD_SIZE": "2", "RANK": rank},
        stderr=subprocess.PIPE,
        text=True,
        **options,
    )


def lose_a_rank(folder, fault):
    survivor = start_rank(
        "0", loopback_environment(), "lose_a_rank", folder, fault, process_group=0
    )
    try:
        assert "lost touch with another rank" in survivor.communicate(timeout=90)[1]
        assert survivor.returncode != 0
    finally:
        with suppress(ProcessLookupError):
            os.killpg(survivor.pid, signal.SIGKILL)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Starting ranks costs more than their fits, so one pair makes all, and resumes a lost run."""
    folder = tmp_path_factory.mktemp("ranks")
    lose_a_rank(folder, "SIGKILL")
    environment = loopback_environment()
    for process in [start_rank(rank, environment, "fit_all", folder) for rank in "01"]:
        errors = process.communicate()[1]
        assert process.returncode == 0, errors
    return folder


def result(folder, name, model):
    first, second = (Posterior.load(folder / f"{name}-{rank}.pt", model) for rank in (0, 1))
    assert_identical(first, second)
    assert first.exact
    return first


def test_all_ranks_leave_a_long_step_together(folder):
    first, second = (Posterior.load(folder / f"stopped-{rank}.pt", KnownNoise()) for rank in (0, 1))
    assert_identical(first, second)
    assert 1000 < first.num_rows < 20_000


def test_all_ranks_drop_a_trace_together(folder):
    first, second = (Posterior.load(folder / f"widened-{rank}.pt", Mean()) for rank in (0, 1))
    assert_identical(first, second)
    assert_right(first, *((batch, 1) for rank in (0, 1) for batch in widening_batches(rank)))
    assert "differ in their shapes" in first.info["method"]


def test_ranks_run_chains_together(folder):
    model = test_chains.Scaled(40)
    rows = test_chains.grouped_rows(40, 3000, 1.0)
    test_chains.assert_right(result(folder, "chains", model), model, rows)


def test_late_mode_is_found_though_a_rank_has_no_rows(folder):
    posterior = result(folder, "late-mode", Sign())
    assert posterior.draws["a"].max() < 0
    expected = Sign().answer(*turning_rows(3000, 9000, 0))[1]
    assert posterior.log_evidence == pytest.approx(expected, abs=0.1)


def test_relabellings_are_recognised_though_a_rank_has_no_rows(folder):
    posterior = result(folder, "relabelled", Means())
    answer = on_grid(Means(), two_groups(5000, 3.0), ordered=True)
    assert_close(posterior, posterior.draws["mean"].sort(1).values, answer)
    assert posterior.stddev["mean"].max() < 0.1


def test_a_scale_is_searched_though_a_rank_has_no_rows(folder):
    rows, sigmas = line_rows(3000), np.linspace(0.9, 1.1, 81)
    evidence = [KnownNoise(2, 2.5, sigma).answer(*rows).log_evidence for sigma in sigmas]
    scale = quadrature(lambda s: evidence + stats.halfcauchy.logpdf(s, 0, 2.5), sigmas)
    posterior = result(folder, "searched", LinearRegression(2, intercept=False))
    assert abs(posterior.mean["sigma"].item() - scale.mean) < Z * scale.sd / 20
    assert abs(posterior.log_evidence - scale.log_evidence) < Z * BRIDGED_SD


def test_ranks_share_out_whole_groups(folder):
    posterior = result(folder, "groups", MarginalRegression(LogisticRegression(1)))
    assert_matches(posterior, three_binary_rows(1100, 1.0)[1])


def test_one_ranks_iterator_makes_the_whole_fit_one_shot(folder):
    x, y = logistic_rows(50_000)
    model = LogisticRegression(3, intercept=False)
    first, second = (Posterior.load(folder / f"one-shot-{rank}.pt", model) for rank in (0, 1))
    assert_identical(first, second)
    assert not first.exact
    assert_matches(first, Answer(**vars(logistic_reference(x.numpy(), y.numpy()))))


@pytest.mark.parametrize("name", ["uneven", "empty"])
def test_default_fit(folder, name):
    x, y = logistic_rows(50_000)
    posterior = result(folder, name, LogisticRegression(3, intercept=False))
    assert posterior.num_rows == 50_000 and posterior.accesses < 3 * 50_000
    assert_matches(posterior, Answer(**vars(logistic_reference(x.numpy(), y.numpy()))))


@pytest.mark.parametrize(("name", "num_rows"), [("textbook", 300), ("padded", 301)])
def test_each_row_counts_once(folder, name, num_rows):
    posterior = result(folder, name, KnownNoise())
    assert posterior.num_rows == num_rows
    answer = KnownNoise().answer(*line_rows(num_rows))
    assert_matches(posterior, answer)


@pytest.mark.parametrize("name", ["gibbs", "gibbs-empty"])
def test_gibbs_move_matches_enumeration(folder, name):
    def log_urn(codes):
        counts = np.bincount(codes, minlength=2)
        return (gammaln(counts + 0.5) - gammaln(0.5)).sum() - gammaln(len(codes) + 1)

    items = ITEMS.numpy()
    terms = [
        log_urn(classes) + sum(log_urn(column[classes == k]) for column in items.T for k in (0, 1))
        for classes in map(np.array, itertools.product((0, 1), repeat=len(items)))
    ]
    posterior = result(folder, name, LatentClassMixture([2, 2, 2], 2))
    assert abs(posterior.log_evidence - logsumexp(terms)) < 4.5 * chained_evidence_sd(posterior)


def test_ranks_discount_together_and_one_process_goes_on(folder):
    model = KnownNoise()
    first, second = (Posterior.load(folder / f"discounted-{rank}.pt", model) for rank in (0, 1))
    assert_identical(first, second)
    days = [line_rows(count, seed=seed) for seed, (count, _) in enumerate(DISCOUNTED)]
    discounts = [discount for _, discount in DISCOUNTED]
    assert_matches(first, gaussian_answer(model, days, discounts), evidence_sd=0.05)
    days.append(line_rows(200, seed=9))
    alone = make_filter(model).load(folder / "discounted.pt").update(days[-1], 0.5)
    assert_matches(alone, gaussian_answer(model, days, [*discounts, 0.5]), evidence_sd=0.05)


def test_only_rank_0_logs(folder):
    assert (folder / "log-0").exists() and not (folder / "log-1").exists()


def test_one_process_takes_over_a_finished_run(folder):
    pf = make_filter(LogisticRegression(3, intercept=False)).load(folder / "empty.pt")
    rows = logistic_rows(50_000)
    assert pf.verify(rows).exact
    assert pf.update(logistic_rows(100, seed=1)).num_rows == 50_100


def test_run_resumes_after_a_rank_dies(folder):
    assert_identical(result(folder, "resumed", KnownNoise()), result(folder, "whole", KnownNoise()))


def test_stalled_rank_times_out(tmp_path):
    lose_a_rank(tmp_path, "SIGSTOP")


DYING_ONCE = """
import os, torchsmc
if os.environ["RANK"] == "1" and os.environ["TORCHELASTIC_RESTART_COUNT"] == "0":
    torchsmc.ParticleFilter.fit = lambda *_: os._exit(1)
"""


def test_the_manuals_example_runs_under_torchrun_after_a_restart(tmp_path):
    page = (ROOT / "docs/ranks.md").read_text(encoding="utf-8")
    (tmp_path / "fit.py").write_text(DYING_ONCE + page.split("```py\n")[1].split("```")[0])
    for rank in (0, 1):
        for name, column in zip("xy", logistic_rows(1500, 10, seed=rank), strict=True):
            np.save(tmp_path / f"{name}{rank}.npy", column)
    environment = loopback_environment()
    command = [
        sys.executable,
        "-m",
        "torch.distributed.run",
        "--nproc-per-node=2",
        "--max-restarts=1",
    ]
    command += ["--master-addr=127.0.0.1", f"--master-port={environment['MASTER_PORT']}", "fit.py"]
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("3,000 rows") == 1 and (tmp_path / "run.pt").exists()


ENDING = """
import atexit, weakref
import torch, torch.distributed as dist

made, new_group = weakref.WeakSet(), dist.new_group
dist.new_group = lambda **options: made.add(group := new_group(**options)) or group
atexit.register(lambda: print(len(made)))  # the last to be called

import torchsmc

pf = torchsmc.ParticleFilter(torchsmc.models.LogisticRegression(1), distributed=True)
print(len(made))
"""


@pytest.mark.parametrize("last_line", ["", "dist.destroy_process_group()"])
def test_the_filters_group_ends_before_python_does(last_line):
    environment = loopback_environment() | {"WORLD_SIZE": "1", "RANK": "0"}
    command = [sys.executable, "-c", ENDING + last_line]
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert done.stdout.split() == ["1", "0"], done.stderr


def test_no_process_group():
    with raises(RuntimeError, "no-process-group"):
        make_filter(KnownNoise(), distributed=True)

"""The demo, the calibration and the filter's benchmarks, at a tiny size."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch

from experiments import calibration, flights
from experiments.benchmarks import (
    billion,
    contenders,
    distributional,
    hard_cases,
    headline,
    hierarchies,
    intervals,
    logistic_kernel,
    loo,
    multilevel,
    ranks,
    regressions,
    scale,
    series,
    users_models,
)
from tests.support import Z
from torchsmc.core.evaluation import log_likelihood
from torchsmc.core.reading import read_in_order
from torchsmc.models import LDA


def cells(path):
    return [
        [cell.strip() for cell in line.split("|")[1:-1]]
        for line in path.read_text().splitlines()[2:]
    ]


@pytest.mark.filterwarnings("ignore:.*(say little|only one row)")  # of rare airlines
def test_demo(tmp_path, capsys, device):
    flights.main(["--size", "4000", "--out", str(tmp_path), "--device", str(device)])
    printed = capsys.readouterr().out
    assert "carrier[UA]" in printed and "upper" in printed and list(tmp_path.glob("events.*"))


def test_calibration_passes_a_sound_move_and_catches_a_broken_one(device):
    sound, broken = (
        calibration.calibrate("logistic, 30 rows", method, 30, 0, device)
        for method in ("textbook", "broken move")
    )
    assert min(broken.p_values()) < calibration.FALSE_ALARM_RATE < min(sound.p_values())


def test_calibration_reports_each_method(tmp_path, device):
    calibration.main(
        ["--size", "4", "--models", "LDA", "--out", str(tmp_path), "--device", str(device)]
    )
    assert len(cells(tmp_path / "table.md")) == 2 and (tmp_path / "ranks.png").exists()


def distances_from_draws(case, posterior, truth, data):
    """How far the truth lies beyond the draws, in widths of their range, for each quantity."""
    model, draws = posterior.model, posterior.draws
    both = {
        name: torch.cat([torch.tensor(np.array([value], float), device=model.device), draws[name]])
        for name, value in truth.items()
    }
    values = case.quantities(both)
    if truth.keys() == model.priors.keys() and not isinstance(model, LDA):  # the rows count too
        fits = sum(log_likelihood(model, both, batch) for batch in read_in_order(data, model))
        values = torch.column_stack([values, fits])
    low, high = values[1:].aminmax(dim=0)
    return torch.maximum(low - values[0], values[0] - high).clamp_min(0) / (high - low + 1e-12)


SLOW_CASES = ("nested groups", "trend, 60 rows", "hidden counts, 25 rows", "volatility, 150 rows")


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.long] * (name in SLOW_CASES))
        for name in calibration.PLAN
        if name != "linear"
    ],
)
def test_each_calibration_case_finds_its_truth(name, device, monkeypatch):
    fits, rank_truth = [], calibration.rank_truth
    monkeypatch.setattr(calibration, "rank_truth", lambda *a: fits.append(a[:4]) or rank_truth(*a))
    outcome = calibration.calibrate(name, calibration.PLAN[name][-1], 1, 0, device)
    # One rank says nothing. But half the range of 300 draws beyond them is 6 sds out on a Gaussian,
    # and has a chance of 1e-4 under an exponential tail.
    assert distances_from_draws(*fits[0]).max() < 0.5
    assert outcome.ranks.shape[1] == len(distances_from_draws(*fits[0]))
    assert outcome.squared_scores[0] < Z**2  # a second seed agrees, within the reported errors


def test_the_truth_of_other_rows_is_found_out():
    case, random = calibration.CASES["Poisson"], np.random.default_rng(0)
    (_, data), (other, _) = case.simulate(random), case.simulate(random)
    posterior = calibration.by_filter(case.model(), data, 0)
    assert distances_from_draws(case, posterior, other, data).max() > 0.5


def test_kernel_benchmark(tmp_path):
    logistic_kernel.main(["--size", "200", "--out", str(tmp_path)])
    assert [row[0] for row in cells(tmp_path / "table.md")] == ["10", "31", "100"]


def test_distributional_benchmark(tmp_path):
    distributional.main(
        ["--size", "3000", "--repeats", "1", "--cases", "beta", "--out", str(tmp_path)]
    )
    assert float(cells(tmp_path / "distributional.md")[0][7]) < 0.25  # in sds, from statsmodels


def test_a_case_of_a_formulas_family_finds_its_truth(device):
    outcome = calibration.calibrate("interval-censored Weibull", "default", 2, 0, device)
    assert (np.abs(outcome.ranks - 0.5) < 0.4999).all() and outcome.squared_scores[0] < Z**2


def test_loo_benchmark(tmp_path):
    loo.main(["--size", "500", "--out", str(tmp_path)])
    assert 9 < float(cells(tmp_path / "table.md")[0][5]) < 13  # eleven coefficients


def test_hierarchies_benchmark(tmp_path):
    options = ["--size", "200", "--cases", "long-simplex", "--data", str(tmp_path)]
    hierarchies.main([*options, "--out", str(tmp_path)])
    assert float(cells(tmp_path / "table.md")[0][3]) < 4.5 / 160**0.5


def test_users_models_benchmark(tmp_path):
    users_models.main(["--size", "1", "--cases", "dose-response", "--out", str(tmp_path)])
    _, size, _, _, ess, doubts, *_ = cells(tmp_path / "table.md")[0]
    assert (size, doubts) == ("5", "0") and float(ess.replace(",", "")) > 400


def test_series_benchmark(tmp_path, monkeypatch):
    for peer in ("hmmlearn", "statsmodels"):
        monkeypatch.setattr(series, peer, np.sum)
    options = ["--size", "1", "--rounds", "1", "--cases", "hidden_markov", "seasonal"]
    series.main([*options, "--out", str(tmp_path)])
    assert all(float(row[-1]) < Z for row in cells(tmp_path / "table.md"))


def test_hard_cases_benchmark(tmp_path):
    hard_cases.main(["--size", "3000", "--cases", "collinear", "--out", str(tmp_path)])
    assert float(cells(tmp_path / "table.md")[0][4]) < 4.5 / 20


def test_regressions_benchmark(tmp_path, monkeypatch):
    idle = SimpleNamespace(fit=lambda x, y: x.sum())  # the peers are not installed for the tests
    for peer in ("scikit_learn", "glum"):
        monkeypatch.setattr(regressions, peer, lambda table: idle)
    cases = ["Poisson", "user's logistic", "100 columns"]
    regressions.main(["--size", "3000", "--rounds", "1", "--cases", *cases, "--out", str(tmp_path)])
    assert all(float(row[-3]) < 0.5 for row in cells(tmp_path / "table.md"))


def test_multilevel_benchmark(tmp_path):
    options = ["--size", "4000", "--cases", "simulated", "--data", str(tmp_path)]
    multilevel.main([*options, "--out", str(tmp_path)])
    ((*_, seconds, rate, _, sds),) = cells(tmp_path / "table.md")
    assert float(seconds) * float(rate) > 399 and len(sds.split(",")) == 2


def test_billion_benchmark(tmp_path):
    billion.main(["--size", "300000", "--out", str(tmp_path)])
    ((rows, *_, accesses, score),) = cells(tmp_path / "table.md")
    assert rows == "300,000" and float(accesses) < 1.5 and float(score) < 4.5


def test_headline_scores_a_contender():
    x, y, reference = headline.make_table("small", 5000)
    run = {**contenders.CONTENDERS["torchsmc"]()(x, y, 0), "seconds": 1.0}
    *_, mean_error, _, evidence_error = headline.describe(
        {"runs": [run], "import": 0.0, "megabytes": 0.0}, reference, len(y)
    )
    assert mean_error < 4.5 / 20 and evidence_error < 0.05


def test_scale_benchmark_fits_rows_from_disk(tmp_path, capsys):
    scale.write_rows(tmp_path / "rows", 20_000, seed=0)
    scale.main(["--work", str(tmp_path / "rows")])
    assert capsys.readouterr().out.startswith("[20000,")


def test_the_estimate_for_many_machines_divides_only_what_two_ranks_halve():
    alone = {"reading": 40.0, "sampling": 60.0}
    messages = {"sums": 100, "summed": ranks.BANDWIDTH, "gathers": 0, "gathered": 0, "seconds": 5.0}
    rank = {"reading": 20.0, "sampling": 40.0, "rows": 10, "steps": 0, **messages}
    expected = 10 + 90 / 8, 14 * 100 * ranks.LATENCY + 14 / 8
    assert ranks.estimate(alone, [rank, rank], 8) == pytest.approx(expected)


def test_intervals(tmp_path, device):
    intervals.main(["--size", "400", "--out", str(tmp_path), "--device", str(device)])
    assert [float(line[3]) > 0.9 for line in cells(tmp_path / "table.md")] == [True] * 3

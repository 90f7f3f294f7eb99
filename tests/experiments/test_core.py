"""The demo, the calibration and the filter's benchmarks, at a tiny size."""

from types import SimpleNamespace

import pytest

from experiments import calibration, flights
from experiments.benchmarks import (
    billion,
    contenders,
    hard_cases,
    headline,
    hierarchies,
    intervals,
    logistic_kernel,
    loo,
    multilevel,
    regressions,
    scale,
)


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


@pytest.mark.parametrize("name", [name for name in calibration.PLAN if name != "linear"])
def test_each_calibration_case_runs(name, device):
    outcome = calibration.calibrate(name, calibration.PLAN[name][-1], 1, 0, device)
    assert ((outcome.ranks > 0) & (outcome.ranks < 1)).all() and outcome.squared_scores[0] >= 0


def test_kernel_benchmark(tmp_path):
    logistic_kernel.main(["--size", "200", "--out", str(tmp_path)])
    assert [row[0] for row in cells(tmp_path / "table.md")] == ["10", "31", "100"]


def test_loo_benchmark(tmp_path):
    loo.main(["--size", "500", "--out", str(tmp_path)])
    assert 9 < float(cells(tmp_path / "table.md")[0][5]) < 13  # eleven coefficients


def test_hierarchies_benchmark(tmp_path):
    options = ["--size", "200", "--cases", "long-simplex", "--data", str(tmp_path)]
    hierarchies.main([*options, "--out", str(tmp_path)])
    assert float(cells(tmp_path / "table.md")[0][3]) < 4.5 / 160**0.5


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


def test_scale_benchmark_fits_rows_from_disk(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("torch.distributed.all_reduce", None)  # the benchmark wraps it
    scale.write_rows(tmp_path / "0", 20_000, seed=0)
    scale.main(["--work", str(tmp_path)])
    assert capsys.readouterr().out.startswith("[20000,")


def test_intervals(tmp_path, device):
    intervals.main(["--size", "400", "--out", str(tmp_path), "--device", str(device)])
    assert [float(line[3]) > 0.9 for line in cells(tmp_path / "table.md")] == [True] * 3

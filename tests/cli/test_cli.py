import contextlib
import csv
import errno
import io
import json
import subprocess
import sys
import threading
from unittest.mock import Mock

import numpy as np
import pytest
import torch

from experiments.benchmarks import tables as benchmark
from tests.regression.test_table_fit import FIXTURE, MEAN_GAP, SD_GAP
from torchsmc import TableFit
from torchsmc.cli import main

ESCAPE = "\x1b[31m"


@pytest.fixture
def run(capsys, tmp_path, monkeypatch, device):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    rows = [
        f"{x:.3f},{['plain', ESCAPE + 'red'][i % 2]},{['no', 'YES'][int(x > rng.logistic())]}\n"
        for i, x in enumerate(rng.normal(size=200))
    ]
    (tmp_path / "rows.csv").write_text("".join(['"x, cm",kind,y\n', *rows, ",plain,no\n"]))

    def run(*arguments):
        code = main([arguments[0], "--device", str(device), *map(str, arguments[1:])])
        return code, *capsys.readouterr()

    return run


@pytest.mark.parametrize("table", ["telco", "flights"])
def test_agrees_with_statsmodels(run, tmp_path, request, table):
    if table == "telco":
        flags, reference = benchmark.telco_case(request.getfixturevalue("data_dir"))
    else:
        flags, reference = benchmark.flights_case(tmp_path)
    code, output, _ = run("fit", *flags, "--json")
    result = json.loads(output)
    assert (code, result["rows"]) == (0, {"telco": 7032, "flights": 327_346}[table])
    assert result["coefficients"].keys() == reference.keys()
    assert np.less(benchmark.gaps(result["coefficients"], reference), (MEAN_GAP, SD_GAP)).all()


def test_the_table_goes_to_stdout_and_the_rest_to_stderr(run, tmp_path):
    code, output, errors = run("fit", "rows.csv", "--target", "y", "--log-dir", "logs")
    assert code == 0
    assert output.startswith("Logistic regression of y = YES")
    assert "kind[\\x1b[31mred]" in output
    assert ESCAPE not in output + errors
    assert "dropped 1 of 201 rows" in errors
    (events,) = (tmp_path / "logs").rglob("events.*")
    assert b"mean/x, cm" in events.read_bytes()
    assert b"beta[" not in events.read_bytes()


def test_one_seed_gives_one_result_also_from_a_checkpoint(run):
    flags = "fit", "rows.csv", "--target", "y", "--features", '"x, cm"', "--json", "--seed"
    first = run(*flags, 1, "--checkpoint", "run.pt")[1]
    assert list(json.loads(first)["coefficients"]) == ["intercept", "x, cm"]
    assert run(*flags, 1)[1] == first != run(*flags, 2)[1]
    resumed = json.loads(run(*flags, 2, "--checkpoint", "run.pt")[1])
    assert resumed["coefficients"] == json.loads(first)["coefficients"]


def test_a_checkpoint_says_what_it_overrides_and_why_it_does_not_fit(run, tmp_path):
    flags = "fit", "rows.csv", "--target", "y", "--checkpoint", "run.pt", "--missing", "-9.9,-9"
    assert run(*flags)[0] == 0
    assert "ignored" not in run(*flags)[2]
    assert (
        "which has --particles 1000, and so ignored --particles 50"
        in run(*flags, "--particles=50")[2]
    )
    errors = [run(*flags, other)[2] for other in ("--exclude=kind", "--prior-scale=1")]
    rows = (tmp_path / "rows.csv").read_text()
    (tmp_path / "rows.csv").write_text(
        rows.replace("plain,no", "plain,YES", 1).replace("red,YES", "red,no", 1)
    )
    for error in [*errors, run(*flags)[2]]:
        assert "cannot resume from run.pt" in error
        assert "delete it or choose another --checkpoint" in error


def test_predict_needs_only_the_saved_fit(run, tmp_path):
    assert run("fit", "rows.csv", "--target", "y", "--out", "fits/fit.pt")[0] == 0
    (tmp_path / "rows.csv").unlink()
    ids = ["=1+1", "@a", " -b", "-5", ESCAPE]
    lines = [f'plain,{x},"{name}"' for x, name in zip([-3, 3, "", 0, 0], ids, strict=True)]
    (tmp_path / "new.csv").write_text("\n".join(['kind,"x, cm",+id', *lines, "cut", "odd,1,z"]))
    flags = "predict", "fits/fit.pt", "new.csv", "--keep", "+id"
    assert run(*flags, "--out", "out.csv")[:2] == (1, "")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["fits", "new.csv"]

    code, output, errors = run(*flags, "--skip-bad-rows")
    numbers, names, means = zip(*csv.reader(io.StringIO(output)), strict=True)
    assert (code, numbers) == (0, ("row", *"1234567"))
    assert names == ("'+id", "'=1+1", "'@a", "' -b", "-5", "\\x1b[31m", "", "z")
    assert float(means[1]) < 0.2 < 0.8 < float(means[2])
    assert [i for i, mean in enumerate(means) if not mean] == [3, 6, 7]
    assert "no prediction for 3 of 7 rows" in errors
    run(*flags, "--skip-bad-rows", "--out", "out.csv")
    assert (tmp_path / "out.csv").read_text() == output


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("fit none.csv --target y", "there is no file none.csv"),
        ("fit rows.csv --target yy", "Did you mean 'y'?"),
        ("fit rows.csv --target y --features y", "both the target and a feature"),
        ("fit rows.csv --target y --family linear", "a linear fit needs numbers"),
        ("fit rows.csv --target y --positive maybe", "holds 'no', 'YES'"),
        ("fit rows.csv --target y --device gpu", "unknown device"),
        ("fit rows.csv --target y --encoding hex", "unknown encoding"),
        ("fit rows.csv --target y --particles 1", "at least"),
        ("fit rows.csv --target y --prior-scale nan", "must be positive"),
        ("fit rows.csv --target y --out rows.csv", "would be overwritten"),
        ("fit rows.csv --target y --out rows.csv/fit.pt", "cannot write"),
        ("fit rows.csv --target y --log-dir rows.csv", "rows.csv"),
        ("predict rows.csv rows.csv", "torchsmc fit --out"),
        ("predict none.pt rows.csv", "none.pt: No such file"),
        ("predict FIXTURE rows.csv", "no column 'size'"),
    ],
)
def test_mistakes_get_one_line(run, flags, message):
    code, output, errors = run(*(FIXTURE if flag == "FIXTURE" else flag for flag in flags.split()))
    assert (code, output) == (1, "")
    assert errors.splitlines()[-1].startswith("torchsmc: error: ")
    assert message in errors.splitlines()[-1]


def test_a_formula_is_fitted_updated_and_kept_whole(run, tmp_path):
    flags = "fit", "rows.csv", "--formula", "y ~ `x, cm` * kind", "--prior", "kind=normal(0, 0.1)"
    first = json.loads(run(*flags, "--out", "fit.pt", "--updatable", "--json")[1])
    assert first["coefficients"]["kind[plain]"]["sd"] == pytest.approx(0.1, rel=0.2)
    saved = (tmp_path / "fit.pt").read_bytes()
    (tmp_path / "new.csv").write_text('"x, cm",kind,y\n1,plain,yes\n2,odd,no\n')
    code, _, errors = run("update", "fit.pt", "new.csv")
    assert (code, (tmp_path / "fit.pt").read_bytes()) == (1, saved)
    assert "line 3: 'odd' in column 'kind' is a level that the fit never saw" in errors
    for rows in 201, 202:
        assert (
            json.loads(run("update", "fit.pt", "new.csv", "--skip-bad-rows", "--json")[1])["rows"]
            == rows
        )
    errors = run("fit", "rows.csv", "--formula", "y ~ kind + knd")[2].splitlines()
    assert errors[-1].index("^") == errors[-2].index("knd")


@pytest.fixture
def updatable(run, tmp_path):
    flags = "--target", "y", "--particles", 200, "--out", "fit.pt", "--updatable"
    assert run("fit", "rows.csv", *flags)[0] == 0
    for name, x in ("north.csv", 1), ("south.csv", 2):
        (tmp_path / name).write_text(f'"x, cm",kind,y\n{x},plain,yes\n-{x},plain,no\n')
    return tmp_path / "fit.pt"


def test_an_update_that_overlaps_another_waits_for_it(run, updatable, monkeypatch):
    update, has_waited, statuses = TableFit.update, threading.Event(), []
    second = threading.Thread(
        target=lambda: statuses.append(main(["update", "fit.pt", "south.csv", "--quiet"]))
    )

    def overlapped(fit, *data, **options):
        if threading.current_thread() is not second:
            second.start()
            has_waited.wait(60)
        return update(fit, *data, **options)

    monkeypatch.setattr(TableFit, "update", overlapped)
    monkeypatch.setattr("torchsmc.cli.revise.warn", lambda _: has_waited.set())
    # What the command sets for the whole process would be restored in the wrong order.
    monkeypatch.setattr(sys.modules["torchsmc.cli.main"], "_as_a_command", contextlib.nullcontext)
    statuses.append(run("update", "fit.pt", "north.csv")[0])
    second.join()
    assert (statuses, TableFit.load(updatable).posterior.num_rows) == ([0, 0], 204)


def test_an_update_does_not_save_over_what_was_written_meanwhile(run, updatable, monkeypatch):
    update = TableFit.update

    def overtaken(fit, *data, **options):
        updatable.write_text("another run's")
        return update(fit, *data, **options)

    monkeypatch.setattr(TableFit, "update", overtaken)
    code, _, errors = run("update", "fit.pt", "north.csv")
    assert (code, updatable.read_text()) == (1, "another run's")
    assert "fit.pt" in errors.splitlines()[-1]


def test_verify_makes_an_updated_fit_exact(run, updatable, tmp_path):
    header, *rows, _ = (tmp_path / "rows.csv").read_text().splitlines(keepends=True)
    (tmp_path / "rows.csv").write_text("".join([header, *rows * 200]))  # too many to keep
    assert run("fit", "rows.csv", "--target", "y", "--out", "fit.pt", "--updatable")[0] == 0
    code, output, errors = run("update", "fit.pt", "north.csv", "--json")
    assert (code, json.loads(output)["exact"]) == (0, False)
    assert "torchsmc verify" in errors
    saved = updatable.read_bytes()
    assert run("verify", "fit.pt", "rows.csv", "south.csv")[0] == 1
    assert run("verify", "fit.pt", "north.csv", "rows.csv", "--out", "exact.pt")[0] == 0
    assert TableFit.load("exact.pt").posterior.exact and updatable.read_bytes() == saved
    assert json.loads(run("update", "exact.pt", "south.csv", "--json")[1])["rows"] == 40_004


@pytest.mark.parametrize(
    ("where", "failure", "fact"),
    [
        ("torchsmc.cli.fit.regress", lambda *_, **__: torch.empty(2**50), "memory"),
        ("os.fsync", Mock(side_effect=OSError(errno.ENOSPC, "No space left")), "fit.pt: No space"),
    ],
)
def test_a_failed_allocation_or_write_is_one_line(run, monkeypatch, where, failure, fact):
    monkeypatch.setattr(where, failure)
    code, _, errors = run("fit", "rows.csv", "--target", "y", "--quiet", "--out", "fit.pt")
    (error,) = [line for line in errors.splitlines() if not line.startswith("torchsmc: warning")]
    assert code == 1 and fact in error


def test_only_csv_replaces_a_table(run, tmp_path):
    (tmp_path / "other.csv").write_text("x,y\n")
    code, _, errors = run("fit", "--target", "y", "--out", "other.csv", "rows.csv")
    assert code == 1 and "seems to be a table" in errors
    assert (tmp_path / "other.csv").read_text() == "x,y\n"
    command = "fit", "rows.csv", "--target", "y", "--quiet", "--out", "a-fit.csv"
    assert [run(*command)[0] for _ in range(2)] == [0, 0]


def test_messages_name_flags(run, tmp_path):
    (tmp_path / "odd.csv").write_text('"a,b",y\n1,0\n2,1\n3,1\n"-x,",0\n')
    errors = run("fit", "odd.csv", "--target", "y")[2]
    for flag in "--skip-bad-rows", "--missing '\"-x,\"'", "--exclude '\"a,b\"'":
        assert flag in errors


def test_counts_are_checked_by_line(run):
    errors = run("fit", "rows.csv", "--target", "x, cm", "--family", "poisson")[2]
    assert "rows.csv, line 2: 0.126 in column 'x, cm' is not a count" in errors


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "torchsmc", "fit", "--help"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
    assert "--target" in result.stdout
    assert "argparse" in imported
    assert not imported & {"torch", "numpy", "duckdb"}


def test_the_benchmark_runs(tmp_path):
    benchmark.main(["--csv-rows=500", "--parts=memory", "--data=unused", f"--out={tmp_path}"])
    assert "| 500 |" in (tmp_path / "memory.md").read_text()

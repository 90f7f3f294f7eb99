import zipfile

import numpy as np

from experiments import brown, lasso
from experiments.benchmarks import batch_size


def assert_outputs(folder, figure, row):
    assert (folder / figure).stat().st_size and list(folder.rglob("events.out.tfevents.*"))
    assert row in (folder / "table.md").read_text(encoding="utf-8")


def test_lasso(tmp_path, device):
    flags = f"--size 2 --repeats 1 --draws 20 --device {device}".split()
    lasso.main([*flags, "--out", str(tmp_path)])
    assert_outputs(tmp_path, "lasso.png", "| 200 |")


def test_brown(tmp_path):
    random, words = np.random.default_rng(0), ["cat/nn", "Dog/nn-tl", "ran/vbd", "the/at", "./."]
    with zipfile.ZipFile(tmp_path / "brown.zip", "w") as archive:
        for index in range(12):
            archive.writestr(f"brown/ca{index:02}", " ".join(random.choice(words, 30)))
    assert sorted(brown.load_brown(tmp_path).vocabulary) == ["cat", "dog", "ran"]
    flags = ["--size", "6", "--repeats", "1", "--draws", "10", "--seconds", "0.004"]
    brown.main([*flags, "--data", str(tmp_path), "--out", str(tmp_path)])
    assert_outputs(tmp_path, "brown.png", "| collapsed |")


def test_batch_size_benchmark(tmp_path, monkeypatch):
    cases = {"tiny": (lasso.BayesianLasso(4), lasso.simulate(300, 0))}
    monkeypatch.setattr(batch_size, "make_cases", lambda seed: cases)
    batch_size.main(["--size", "1", "--seconds", "0.01", "--out", str(tmp_path)])
    assert "| tiny |" in (tmp_path / "batch_size.md").read_text(encoding="utf-8")

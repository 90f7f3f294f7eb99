"""The experiments of Ridgeway and Madigan and of Balakrishnan and Madigan, at a tiny size."""

import gzip

import numpy as np
import pytest

from experiments import ess_decay, markov_mixture, msnbc, one_pass_error, outpic, sequences


@pytest.fixture
def run(tmp_path, device):
    def run(experiment, flags, figure):
        rows = experiment.main([*flags.split(), "--device", str(device), "--out", str(tmp_path)])
        assert (tmp_path / figure).stat().st_size and (tmp_path / "table.md").read_text("utf-8")
        assert list(tmp_path.glob("*/events.out.tfevents.*"))
        return rows

    return run


def test_markov_mixture(run):
    flags = "--size 1500 --particles 128 --draws 600 --methods paper 1pfs"
    gibbs, one_pass = run(markov_mixture, flags, "densities.png")
    assert gibbs[1] > 0 and float(gibbs[5]) < 1.5
    assert (gibbs[-1], one_pass[-1]) == ("no", "yes")


def test_outpic(run):
    flags = "--size 2000 --particles 200 --iterations 1000 --methods paper 1pfs default"
    _, _, one_pass, default = run(outpic, flags, "paths.png")
    assert float(one_pass[3]) == 1500 and float(default[5]) < 0.3


def test_ess_decay(run):
    (row,) = run(ess_decay, "--size 2 --dimensions 2", "ess.png")
    assert row[-1].endswith("/ 250")


def test_one_pass_error(run):
    (row,) = run(one_pass_error, "--size 5000 --repeats 1 --cases 1", "error.png")
    assert 0.7 < float(row[4]) < 1.3


def test_msnbc(run, tmp_path):
    (rows,) = sequences.simulate(sequences.draw_truth(0), 1000, 0)
    visits = [" ".join(map(str, row[row >= 0] + 1)) for row in rows]
    with gzip.open(tmp_path / "msnbc990928.seq.gz", "wt") as file:
        file.write("\n".join(["%", "", "a b c d", "", "", "%", "", *visits]))
    flags = f"--data {tmp_path} --clusters 2 --sweeps 40 --chains 1"
    single, mixture = (float(row[2]) for row in run(msnbc, flags, "clusters.png"))
    assert -np.log(4) < single < mixture

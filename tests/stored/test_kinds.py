"""Each kind of file that format 4 can hold opens, says what it said, and goes on as it did."""

import shutil
from pathlib import Path

import pytest
import torch

from tests.stored import cases
from tests.support import KnownNoise, Z
from torchsmc import Posterior, TableFit
from torchsmc.data import TableDataset

FOLDER = Path(__file__).parents[1] / "fixtures" / "kinds_v4"
RUNS = cases.RUNS | cases.SHARED_RUNS
# The least that each of two small clouds is worth.
DRAWS = 25

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")  # the fits are tiny


def load(name):
    return torch.load(FOLDER / name, weights_only=True)


@pytest.mark.parametrize("name", RUNS)
def test_a_filter_and_its_posterior_open(name):
    stored, pf = load(f"{name}.pt"), RUNS[name].filter()
    pf.load_state_dict(stored["filter"])
    for posterior in (pf.posterior, Posterior.from_state_dict(stored["posterior"], pf.model)):
        torch.testing.assert_close(cases.moments(posterior), stored["earlier"])


@pytest.mark.parametrize("name", RUNS)
def test_a_filter_goes_on(name):
    stored, pf = load(f"{name}.pt"), RUNS[name].filter()
    pf.load_state_dict(stored["filter"])
    before, posterior = pf.posterior.num_rows, RUNS[name].go_on(pf)
    assert posterior.num_rows > before
    for parameter, mean in stored["later"]["mean"].items():
        gaps = (posterior.mean[parameter] - mean) / stored["later"]["sd"][parameter]
        assert gaps.abs().max() < Z * (2 / DRAWS) ** 0.5


def test_the_chains_of_two_ranks_open():
    stored, sampler = load("ranks-chains.pt"), cases.group_chains()
    sampler.load_state_dict(stored["chains"])
    torch.testing.assert_close(cases.moments(sampler.posterior), stored["earlier"])
    assert len(sampler.fit(cases.group_rows(), 30, 20).log_weights) == 2 * 30


def test_a_mapped_posterior_opens_without_a_model():
    total = Posterior.load(FOLDER / "mapped.pt")
    expected = KnownNoise().answer(*cases.line(50)).mean.sum()
    assert abs(total.mean["total"] - expected) < Z * total.stddev["total"] / DRAWS**0.5


@pytest.mark.parametrize("name", [*cases.FITS, "ranks"])
def test_a_tables_fit_says_what_it_said(name):
    fit = TableFit.load(FOLDER / f"{name}.fit")
    torch.testing.assert_close(cases.answers_of(fit), load(f"{name}.answers"))


@pytest.mark.parametrize("name", sorted({*cases.FITS, "ranks"} - {"ordinal-groups"}))
def test_a_tables_fit_goes_on(name):
    fit = TableFit.load(FOLDER / f"{name}.fit")
    later = fit.update(cases.table()[cases.FIRST : cases.FIRST + 5], progress=False)
    assert later.posterior.num_rows == cases.FIRST + 5
    for line, known in fit.coefficients.items():  # so few rows change little
        assert abs(later.coefficients[line]["mean"] - known["mean"]) < 2 * known["sd"]


def test_a_tables_checkpoint_goes_on_from_part_way(tmp_path):
    assert 0 < load("part-way.pt")["state"]["num_rows"] < 20_000
    resumed = cases.long_fit(checkpoint=shutil.copy(FOLDER / "part-way.pt", tmp_path))
    for line, fresh in cases.long_fit().coefficients.items():
        gap = (resumed.coefficients[line]["mean"] - fresh["mean"]) / fresh["sd"]
        assert abs(gap) < Z * (2 / DRAWS) ** 0.5


def test_a_converted_table_has_the_rows_of_a_fresh_one():
    stored, fresh = TableDataset.open(FOLDER / "converted"), cases.converted(cases.table(30))
    assert stored.names == fresh.names
    old, new = stored.read(slice(None)), fresh.read(slice(None))
    for name, column in old.items():
        torch.testing.assert_close(column.sort(0).values, new[name].sort(0).values)

"""Tables, multilevel models and series on ranks, against one process and independent answers."""

import json
import math
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
import torch

from tests.models.multilevel.integrated import gaussian_answer
from tests.multilevel.test_multilevel import assert_agrees
from tests.ranks import cases
from tests.ranks.launching import launch, loopback_environment, outcome
from tests.series.exact import built_in_level, level_answer
from tests.state_space.cases import Level
from tests.state_space.test_fits import assert_exact
from tests.support import ROUGH_BRIDGED_SD, Z, assert_identical, assert_matches, make_filter, raises
from torchsmc import GibbsSampler, Posterior, TableFit, regress
from torchsmc.core.series import NO_SERIES, Carried, StateTable
from torchsmc.data import Series
from torchsmc.models import BayesianLasso, LinearRegression, MultilevelRegression

RANKS = range(cases.SIZE)


@pytest.fixture(scope="module")
def folder(tmp_path_factory, request):
    environment = loopback_environment() | {"LONG": "1" * request.config.getoption("--long")}
    launch("tests.ranks.cases", folder := tmp_path_factory.mktemp("ranks"), environment)
    return folder


def numbers_and_rest(state):
    numbers = []
    return numbers, json.loads(json.dumps(state), parse_float=lambda x: numbers.append(float(x)))


@pytest.mark.parametrize("name", cases.TABLES)
def test_ranks_read_each_row_once_and_encode_it_as_one_process_does(folder, name):
    (whole, rows), *shares = (outcome(folder, name, rank, None) for rank in (None, *RANKS))
    numbers, rest = numbers_and_rest(whole.design.state())
    for manifest, _ in shares:
        assert manifest.design.state() == shares[0][0].design.state()
        assert numbers_and_rest(manifest.design.state()) == (pytest.approx(numbers, 1e-6), rest)
        assert (manifest.notes, manifest.num_dropped) == (whole.notes, whole.num_dropped)
        assert manifest.total_weight == whole.total_weight
    joined, mix = np.concatenate([own for _, own in shares]), np.sqrt(2 + np.arange(rows.shape[1]))
    np.testing.assert_allclose(np.sort(joined @ mix), np.sort(rows @ mix), atol=1e-4)
    if name in ("files", "row-groups", "one-frame"):
        assert max(len(own) for _, own in shares) < 0.4 * len(rows)


@pytest.mark.parametrize("name", cases.MISTAKES)
def test_a_mistake_stops_every_rank(folder, name):
    saying = "rank 2's table, row 0" if name == "bad-frame" else None
    for rank in RANKS:
        with raises(ValueError, cases.MISTAKES[name][0], saying=saying):
            outcome(folder, name, rank)


def test_a_bad_row_stops_every_rank_with_its_file_and_line(folder):
    for rank in RANKS:
        status, message = outcome(folder, "bad_row", rank)
        assert status == 1 and "bad.csv, line 8502: '4..5' in column 'x'" in message


def test_only_multilevel_chains_are_shared():
    with raises(ValueError, "not-distributed"):
        GibbsSampler(BayesianLasso(2), distributed=True)


def shared_and_alone(folder, case, stem, warned=()):
    """Two fits that differ only by their Monte Carlo errors."""
    for rank in (None, *RANKS):
        outcome(folder, case, rank, warned)
    alone, shared, *others = (TableFit.load(folder / f"{stem}-{k}.fit") for k in (None, *RANKS))
    for other in others:
        assert_identical(shared.posterior, other.posterior)
    assert_close(shared, alone)
    return shared, alone


def assert_close(first, second):
    first, second = first.named, second.named
    assert list(first.draws) == list(second.draws) and first.num_rows == second.num_rows
    for name in first.draws:
        error = math.hypot(first.mcse[name], second.mcse[name])
        assert abs(first.mean[name] - second.mean[name]) < Z * error, name
        assert abs(math.log(first.stddev[name] / second.stddev[name])) < Z / math.sqrt(400), name


def test_a_logistic_fit_is_that_of_statsmodels_and_is_saved_as_any_other(folder):
    shared, alone = shared_and_alone(folder, "logistic", "logistic")
    assert shared.log_evidence == pytest.approx(alone.log_evidence, abs=0.1)
    rows = cases.table()
    theirs = smf.logit("y ~ x + town", rows.assign(y=1 * (rows.bought == "yes"))).fit(disp=False)
    for name, own in (("x", "x"), ("town[T.Rome]", "town[Rome]")):
        line = shared.coefficients[own]
        assert abs(line["mean"] - theirs.params[name]) < Z * line["sd"] / math.sqrt(400)
        assert abs(math.log(line["sd"] / theirs.bse[name])) < Z / math.sqrt(800)
    np.testing.assert_allclose(shared.predict(rows[::50]), theirs.predict(rows[::50]), atol=0.01)
    assert shared.update(rows[:100], progress=False).posterior.num_rows == len(rows) + 100


def test_ranks_update_and_verify_the_fit_of_one_process(folder):
    shared, _ = shared_and_alone(folder, "taken_over", "taken", None)
    assert shared.posterior.exact
    assert_close(shared, TableFit.load(folder / "logistic-None.fit"))


def test_absorbed_rows_may_move_between_ranks_but_not_change(folder):
    for rank in RANKS:
        first, again, *rest = outcome(folder, "moved_rows", rank)
        torch.testing.assert_close(again, first, atol=0, rtol=0)
        assert rest == [544, "other-rows"]


def test_smooths_and_later_parameters(folder):
    shared, _ = shared_and_alone(folder, "smooth", "smooth")
    line = shared.coefficients["sigma: x"]
    assert abs(line["mean"] - 0.1) < Z * line["sd"]


@pytest.mark.long
def test_an_update_joins_the_ranks_new_levels(folder):
    fits = shared_and_alone(folder, "new_shops", "grown", None)
    rows = pd.DataFrame({"x": 3.0, "z": 0.0, "shop": range(12)})
    (lower, upper), means = fits[1].predict_interval(rows, of="mean"), fits[0].predict(rows)
    assert ((means - fits[1].predict(rows)).abs() < Z * (upper - lower) / 4 / math.sqrt(200)).all()


def posterior_of(folder, case, stem, model, warned=()):
    for rank in RANKS:
        outcome(folder, case, rank, warned)
    first, *others = (Posterior.load(folder / f"{stem}-{rank}.pt", model) for rank in RANKS)
    for other in others:
        assert all(torch.equal(first.draws[name], other.draws[name]) for name in first.draws)
        assert first.accesses == other.accesses
    return first


@pytest.mark.long
def test_multilevel_chains_match_the_closed_form(folder):
    model = MultilevelRegression(LinearRegression(1), {"school": 34, "c": 68})
    x, levels, y = cases.nested_rows()
    groups = {
        name: (own, np.ones_like(x)) for name, own in zip(model.groups, levels.T, strict=True)
    }
    posterior = posterior_of(folder, "nested_chains", "nested", model)
    assert_agrees(posterior, gaussian_answer(x, y, groups))


def test_multilevel_sums_are_those_of_one_process(folder):
    """A sum that missed a rank's rows might only slow the chains, which no answer would show."""
    alone, *shared = (outcome(folder, "geometry", rank) for rank in (None, *RANKS))
    for own in shared:
        torch.testing.assert_close(own, alone, atol=1e-6, rtol=1e-6)


def test_ranks_may_hold_their_rows_in_different_precisions(folder):
    alone, *shared = (outcome(folder, "mixed_precision", rank) for rank in (None, *RANKS))
    for own in shared:
        torch.testing.assert_close(own, alone, atol=1e-4, rtol=1e-5)


@pytest.fixture(scope="module")
def answer_of_levels():
    return level_answer(*cases.LEVELS, ends=((0.9, 1.1), (0.4, 0.6)))


def test_series_are_shared_whole_and_each_can_be_forecast(folder, answer_of_levels):
    posterior = posterior_of(folder, "many_series", "series", built_in_level())
    assert_matches(posterior, answer_of_levels, evidence_sd=ROUGH_BRIDGED_SD)
    lengths = torch.tensor(cases.LENGTHS)
    rows = Series(torch.cat(cases.LEVELS), torch.arange(len(lengths)).repeat_interleave(lengths))
    last, drawn = posterior.filtered(rows).mean[lengths.cumsum(0) - 1], posterior.forecast(1, 2000)
    error = drawn[:, 0].std(0) / math.sqrt(2000)
    assert ((drawn[:, 0].mean(0) - last.flatten()).abs() < Z * error).all()


def test_one_process_goes_on_from_the_ranks_series(folder, answer_of_levels):
    pf = make_filter(built_in_level()).load(folder / "series.pt")
    for rank in (2, 1):
        posterior = pf.update(cases.own_series(cases.LEVELS, rank, slice(290, None)))
    assert_matches(posterior, answer_of_levels, evidence_sd=ROUGH_BRIDGED_SD)


def test_ranks_fold_their_older_rows(folder, answer_of_levels):
    posterior = posterior_of(folder, "forgetful_series", "forgetful", built_in_level(), None)
    assert not posterior.exact
    assert_matches(posterior, answer_of_levels, evidence_sd=ROUGH_BRIDGED_SD)


def test_joined_series_keep_their_states_and_origins():
    def carried(keys, num_folded):
        own = torch.tensor(keys)[:, None]
        origin = -own[:num_folded] if num_folded else {}
        return Carried(own[:, 0], StateTable(own + 0.5), origin=origin)

    joined = Carried.joined([NO_SERIES, carried([4, 7], 1), carried([9], 0), carried([5, 2], 2)])
    origin = joined.at_origin(1)
    assert joined.keys.tolist() == [4, 5, 2, 7, 9] and origin.keys.tolist() == [4, 5, 2]
    assert (joined.states[:, 0] == joined.keys + 0.5).all()
    assert (origin.states[:, 0] == -origin.keys).all()


@pytest.mark.long
def test_ranks_run_their_own_inner_filters(folder):
    posterior = posterior_of(folder, "hidden_states", "hidden", Level())
    assert_exact(posterior, *cases.WALKS, evidence_sd=1.6 * ROUGH_BRIDGED_SD, draws=160)
    assert posterior.forecast(2, 10).shape == (10, 2, 3)


def test_a_table_in_time(folder):
    shared, alone = shared_and_alone(folder, "table_in_time", "shops")
    future = pd.DataFrame({"shop": [f"shop {k}" for k in (3, 0, 1, 2)], "day": 52})
    np.testing.assert_allclose(shared.predict(future), alone.predict(future), atol=0.05)


@pytest.mark.filterwarnings("ignore:the values of")
def test_the_command_under_torchrun_prints_and_saves_once(folder):
    environment, formula = loopback_environment(), "spend ~ z + (1 | shop)"
    command = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    command += ["--master-addr=127.0.0.1", f"--master-port={environment['MASTER_PORT']}"]
    command += ["-m", "torchsmc", "fit", "part-*.parquet", "--formula", formula, "--distributed"]
    command += ["--seed", "0", "--json", "--out", "command.fit"]
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert done.stderr.count("warning: dropped") == 1
    printed, saved = json.loads(done.stdout), TableFit.load(folder / "command.fit")
    assert printed["groups"] == {"shop": 31} and printed["rows"] == saved.posterior.num_rows
    assert_close(saved, regress(formula, cases.table().dropna(), **cases.QUIET))

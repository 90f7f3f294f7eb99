"""Fits and updates of series whose likelihood is exact, against quadrature."""

import math
from contextlib import nullcontext
from functools import cache

import numpy as np
import pytest
import torch
from scipy import stats
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.distributions import Dirichlet, HalfNormal, LKJCholesky, Normal, Uniform

import torchsmc
from tests.series import exact
from tests.series.exact import level_answer, level_rows, tensor
from tests.support import (
    ROUGH_BRIDGED_SD,
    Z,
    assert_matches,
    make_filter,
    quadrature,
    raises,
    warns,
)
from torchsmc.data import Series
from torchsmc.kernels.compiler import torch_twins
from torchsmc.models import Garch, HiddenMarkov, LinearGaussian
from torchsmc.rejuvenators import KernelShrinkage, MetropolisHastings
from torchsmc.results.posterior import parts_of

SHORT, LONG = level_rows(80), level_rows(1200, 1)
SHORT[[3, 40, 41]] = torch.nan
# With an ESS of at least 700 of 1,000.
WEIGHED_SD = math.sqrt((1 / 0.7 - 1) / 1000)


@cache
def answer(name):
    return (
        level_answer(SHORT)
        if name == "short"
        else level_answer(LONG, ends=[(0.8, 1.2), (0.3, 0.75)])
    )


@pytest.mark.parametrize("make", [exact.built_in_level, exact.OwnLevel])
def test_short_and_long_series_match_quadrature(make):
    short, long = (make_filter(make()).fit(rows) for rows in (SHORT, LONG))
    assert_matches(short, answer("short"), ROUGH_BRIDGED_SD)
    assert_matches(long, answer("long"), WEIGHED_SD)
    assert short.exact and long.exact and long.history[-1].rejuvenations == 0


@pytest.mark.parametrize(
    "options", [{"surrogate": False}, {"rejuvenator": MetropolisHastings("hmc", num_steps=3)}]
)
def test_other_moves_carry_the_cloud(options):
    posterior = make_filter(exact.built_in_level(), **options).fit(SHORT)
    assert_matches(posterior, answer("short"))


def test_rows_one_by_one_give_the_posterior_of_one_fit(tmp_path):
    pf = make_filter(exact.OwnLevel())
    for t in range(len(SHORT)):
        posterior = pf.update(SHORT[t : t + 1].numpy())
        if t == 50:
            pf.save(tmp_path / "run.pt")
            pf = make_filter(exact.OwnLevel(), seed=5).load(tmp_path / "run.pt")
    assert_matches(posterior, answer("short"))
    assert posterior.exact and pf.verify(SHORT).exact


def test_a_small_update_reads_only_its_rows_and_a_large_one_starts_afresh():
    pf = make_filter(exact.built_in_level())
    before = pf.fit(LONG[:300])
    assert pf.update(LONG[300:302]).evaluations == before.evaluations + 2 * 1000
    assert_matches(pf.update(LONG[302:]), answer("long"), WEIGHED_SD)


def test_whole_numbers_may_be_followed_by_fractions():
    y = torch.cat([SHORT[4:24].round(), SHORT[24:38] + 3.9])
    pf = make_filter(exact.OwnLevel())
    assert (pf.fit(y[:20].long()).forecast(1, 10) % 1).all()
    assert_matches(pf.update(y[20:]), level_answer(y, ends=[(0, 4), (0, 4)]), ROUGH_BRIDGED_SD)


def test_an_outlier_in_an_update_is_tempered_in():
    y = torch.cat([SHORT, SHORT[-1:] + 14])
    pf = make_filter(exact.built_in_level())
    pf.fit(SHORT)
    assert_matches(pf.update(y[-1:]), level_answer(y, ends=[(0, 4), (0, 4)]), ROUGH_BRIDGED_SD)


def test_many_series_share_parameters_and_go_on_by_their_ids():
    lengths = {"north": 50, "south": 1, "east": 24, "west": 30}
    series = {name: level_rows(count, count) for name, count in lengths.items()}
    ids = np.random.default_rng(0).permutation(np.repeat([*lengths][:3], [*lengths.values()][:3]))
    ids, y = np.r_[ids, ["west"] * 30][np.r_[:60, 75:90, 60:75, 90:105]], torch.empty(105).double()
    for name, values in series.items():
        y[ids == name] = values
    pf = make_filter(exact.OwnLevel())
    pf.fit(Series(y[:55], ids[:55]))
    assert_matches(pf.update(Series(y[55:], list(ids[55:]))), level_answer(*series.values()))
    with raises(torchsmc.DataError, "ids-differ"):
        pf.update(y[:3])


def test_a_row_of_one_series_copies_no_others_states(tmp_path):
    model = Walking({"drift": Normal(0.0, 1e-3)})
    pf, lasts = make_filter(model, 50), list(range(100))
    before = parts_of(pf.fit(Series(tensor(lasts), lasts))).carried.table._older
    for count, key in enumerate([7, 100, 7, 100, 3, *range(10, 20)]):
        lasts[key : key + 1] = [key + count / 4]
        posterior = pf.update(Series(lasts[key], [key]))
        assert (parts_of(posterior).carried.table._older is before) == (count < 12)
        posterior.save(tmp_path / "posterior.pt")
        for own in (posterior, torchsmc.Posterior.load(tmp_path / "posterior.pt", model)):
            np.testing.assert_allclose(own.forecast(1, 400, seed=0).mean(0)[0], lasts, atol=Z / 20)


def test_a_stream_is_followed_step_by_step_and_a_stopped_fit_goes_on(tmp_path):
    y, seen = level_rows(20_000), []
    whole = make_filter(exact.built_in_level(), log_dir=tmp_path).fit(iter(y.split(700)))
    board = EventAccumulator(str(tmp_path)).Reload()
    assert [event.step for event in board.Scalars("mean/noise")][:2] == [2048, 16_384]
    options = {"checkpoint": tmp_path / "run.pt", "callbacks": [lambda p: seen.append(p) or True]}
    assert make_filter(exact.built_in_level(), **options).fit(y).exact and not seen[0].exact
    with raises(torchsmc.InferenceError, "unfinished-fit"):
        seen[0].forecast(1)
    resumed = make_filter(exact.built_in_level()).load(tmp_path / "run.pt").fit(y)
    assert abs(resumed.log_evidence - whole.log_evidence) < Z * math.sqrt(2) * WEIGHED_SD
    for name, mean in whole.mean.items():
        assert abs(resumed.mean[name] - mean) < Z * math.sqrt(2) * whole.mcse[name]


def test_beyond_the_limit_a_quadratic_stands_for_old_rows_until_verify():
    model = exact.built_in_level()
    model.kept_rows = 500
    pf = make_filter(model)
    assert pf.fit(LONG[:800]).exact
    for rows in LONG[800:].split(200):
        posterior = pf.update(rows)
    assert not posterior.exact and "kept 500 rows" in posterior.info["method"]
    assert_matches(posterior, answer("long")._replace(log_evidence=None), draws=200)
    with warns(torchsmc.InferenceWarning, "update-error"):
        far = make_filter(model)
        far.load_state_dict(pf.state_dict())
        far.update(LONG[-1] + 3 * level_rows(400, 2))
    assert_matches(pf.verify(LONG), answer("long"), WEIGHED_SD)
    assert pf.posterior.exact


def test_beyond_the_limit_a_start_from_the_prior_counts_the_folded_rows(monkeypatch):
    monkeypatch.setattr("torchsmc.smc.series.peaks._TOO_FEW", 1.0)
    model = exact.built_in_level()
    model.kept_rows = 500
    (pf := make_filter(model, 300)).fit(LONG[:600])
    seen = []
    monkeypatch.setattr("torchsmc.smc.series.peaks._settle", lambda e, *_: seen.append(e) or ())
    pf.update(LONG[600:])
    # Before the last bridge, which would hide it. The folded rows are worth hundreds of nats.
    assert abs(seen[0].state.log_evidence - answer("long").log_evidence) < 2


def test_beyond_the_limit_walks_that_forget_their_start_raise_no_doubt():
    walks, model = [level_rows(150, seed) for seed in range(8)], exact.built_in_level()
    model.kept_rows = 1000
    (pf := make_filter(model)).fit(Series([walk[:145] for walk in walks], range(8)))
    posterior = pf.update(Series([walk[145:] for walk in walks], range(8)))
    expected = level_answer(*walks, ends=[(0.8, 1.2), (0.3, 0.75)])
    assert_matches(posterior, expected._replace(log_evidence=None), draws=300)


class Alternating(torchsmc.SequenceModel):
    """Its mean changes sign at each row, so it never forgets where it began."""

    def start(self, theta, row):
        return 1.0

    def step(self, theta, sign, row):
        return -sign, Normal(sign * theta["size"], 1.0).log_prob(row)

    def draw(self, theta, sign, row):
        return sign * theta["size"]


class Remembering(Alternating):
    """The same, with the parameter in the state."""

    def start(self, theta, row):
        return theta["size"]

    def step(self, theta, mean, row):
        return -mean, Normal(mean, 1.0).log_prob(row)


def test_beyond_the_limit_states_go_on_and_are_doubted_if_they_never_forget():
    signs = (-1.0) ** torch.arange(122)
    y = 2 * signs + tensor(np.random.default_rng(0).normal(size=122))
    model, other = (kind({"size": Normal(0.0, 1.0)}) for kind in (Alternating, Remembering))
    model.kept_rows = other.kept_rows = 50
    pf, again = make_filter(model), make_filter(model)
    pf.fit(y[:62])
    pf.update(y[62:63])
    again.load_state_dict(pf.state_dict())
    posterior = again.update(y[63:])
    assert abs(posterior.mean["size"] - (signs * y).sum() / 123) < Z / math.sqrt(123 * 400)
    assert not posterior.exact and (posterior.forecast(1, 10) > 0).all()
    (pf := make_filter(other)).fit(y[:62])
    with warns(torchsmc.InferenceWarning, "update-error"):
        pf.update(y[62:63])


class Walking(torchsmc.SequenceModel):
    """It starts at its first row."""

    def start(self, theta, row):
        return row

    def step(self, theta, last, row):
        return row, Normal(last + theta["drift"], 1.0).log_prob(row)

    def draw(self, theta, last, row):
        return Normal(last + theta["drift"], 1.0).sample()


def test_a_start_that_needs_its_row_gets_no_gap():
    model, y = Walking({"drift": Normal(0.0, 1.0)}), tensor(np.arange(4000) % 2)
    y[1::3] = torch.nan
    posterior = make_filter(model).fit(Series(y, [0] * 4000))
    assert "one peak" in posterior.info["method"]
    with raises(torchsmc.DataError, "bad-row", saying="begins with a gap"):
        make_filter(model).fit(y[1:50])
    with raises(torchsmc.DataError, "bad-row", saying="to be forecast"):
        posterior.forecast(Series(y[:1], [1]))


def test_the_zeros_of_a_triangular_parameter_are_no_vanishing_scale():
    model = Alternating({"size": Normal(0.0, 1.0), "root": LKJCholesky(2)})
    assert make_filter(model, 200).fit(SHORT[:3]).exact


class Signless(torchsmc.SequenceModel):
    """An autoregression that cannot tell the sign of its parameter."""

    def start(self, theta, row):
        return 0.0

    def step(self, theta, last, row):
        return row, Normal(theta["root"] ** 2 * last, 1.0).log_prob(row)


@pytest.mark.parametrize("count", [300, 5000])
def test_two_modes_get_their_own_masses(count):
    y = np.random.default_rng(0).normal(size=count)
    for t in range(1, count):
        y[t] += 0.5 * y[t - 1]

    def log_joint(root):
        misfit = y @ y - 2 * root**2 * (y[1:] @ y[:-1]) + root**4 * (y[:-1] @ y[:-1])
        return stats.norm.logpdf(root, 0.5, 1) - (misfit + count * math.log(math.tau)) / 2

    posterior = make_filter(Signless({"root": Normal(0.5, 1.0)})).fit(y)
    assert_matches(posterior, quadrature(log_joint, np.linspace(-1, 1, 4001)), ROUGH_BRIDGED_SD)


class Padded(torchsmc.SequenceModel):
    """Its variance is one and a little more, which may be nothing."""

    def start(self, theta, row):
        return 0.0

    def step(self, theta, state, row):
        return state, Normal(0.0, (1 + theta["extra"] ** 2).sqrt()).log_prob(row)


def test_the_tail_of_an_sd_that_may_be_zero_is_drawn():
    y = np.random.default_rng(0).normal(size=3000)
    y *= math.sqrt(1.05 / (y**2).mean())

    def log_joint(extra):
        variance = 1 + extra**2
        misfit = y @ y / variance + len(y) * np.log(math.tau * variance)
        return stats.halfnorm.logpdf(extra) - misfit / 2

    posterior = make_filter(Padded({"extra": HalfNormal(1.0)}), 4000).fit(y)
    expected = quadrature(log_joint, (np.arange(500) + 0.5) / 1000)
    assert_matches(posterior, expected, ROUGH_BRIDGED_SD, draws=2800)


class OwnChain(torchsmc.SequenceModel):
    def start(self, theta, row):
        return torch.full_like(theta["means"], 1 / 3)

    def step(self, theta, chances, row):
        joint = chances * Normal(theta["means"], theta["sigma"]).log_prob(row[:, None]).exp()
        total = joint.sum(1, keepdim=True)
        return ((joint / total)[:, None] @ theta["transitions"])[:, 0], total[:, 0].log()


def test_the_evidence_counts_every_labelling_of_built_in_states_and_of_a_users():
    """The states lie so far apart that their path is known, and the evidence has a closed form."""
    random = np.random.default_rng(0)
    path = random.integers(3, size=150).repeat(8)
    y = 20.0 * (path - 1) + random.normal(size=len(path))
    priors = {"intercept": Normal(0.0, 20.0), "sigma": Uniform(0.999, 1.001)}
    expected = math.log(6) - math.log(3)
    for k in range(3):
        counts, own = np.bincount(path[1:][path[:-1] == k]), y[path == k]
        expected += sum(map(math.lgamma, counts + 1)) - math.lgamma(sum(counts) + 3) + math.log(2)
        expected += stats.multivariate_normal(0 * own, np.eye(len(own)) + 400).logpdf(own)
    built_in = HiddenMarkov(3, priors=priors)
    own = OwnChain({
        "transitions": Dirichlet(torch.ones(3, 3)), "means": priors["intercept"].expand([3]),
        "sigma": priors["sigma"].expand([3]),
    })  # fmt: skip
    for model in (built_in, own):
        posterior = make_filter(model).fit(y)
        assert abs(posterior.log_evidence - expected) < Z * ROUGH_BRIDGED_SD
    assert "one of the 3! labellings" in posterior.info["method"]


def test_a_state_that_first_comes_late_in_a_long_series_is_found():
    random = np.random.default_rng(0)
    path = np.r_[random.integers(2, size=900), random.integers(3, size=300)].repeat(20)
    y = np.array([0.0, 3.0, -4.0])[path] + random.normal(size=len(path))
    posterior = make_filter(HiddenMarkov(3), 200).fit(y)
    assert ((posterior.mean["intercept"] - tensor([-4, 0, 3])).abs() < 0.1).all()


@pytest.mark.filterwarnings("ignore::torchsmc.errors.InferenceWarning")
@pytest.mark.parametrize(
    ("make", "way"),
    [(exact.built_in_level, nullcontext), (exact.built_in_level, torch_twins),
     (Garch, torch_twins), (lambda: HiddenMarkov(2), nullcontext)],
)  # fmt: skip
def test_every_tensor_is_made_on_the_models_device(make, way, monkeypatch, tmp_path):
    monkeypatch.setattr("torchsmc.smc.series.peaks.HEAD_ROWS", 10)
    monkeypatch.setattr("torchsmc.smc.series.search._MAX_TRIALS", 3)
    model, ids = make(), [0, 1, 2] * 5
    with torch.device("meta"), way():
        pf = make_filter(model, 24, rejuvenator=MetropolisHastings(max_steps=1))
        pf.fit(Series(SHORT[:15], ids))
        pf.save(tmp_path / "run.pt")
        posterior = pf.load(tmp_path / "run.pt").update(Series(SHORT[15:17], [1, 7]))
        assert (
            posterior.forecast(2, 5).is_cpu
            and posterior.smoothed(Series(SHORT[:15], ids)).mean.is_cpu
        )
        assert posterior.log_predictive(Series(SHORT[17:19], [1, 8])).is_cpu


def test_a_mode_that_only_all_the_rows_can_afford_is_found():
    """On a sample of the rows, the prior would rather have one state explain them all."""
    random = np.random.default_rng(0)
    y = 70.0 + 8 * random.integers(2, size=2000).repeat(20) + random.normal(size=40_000)
    with pytest.warns(torchsmc.InferenceWarning, match="prior"):
        posterior = make_filter(HiddenMarkov(2, priors={"intercept": Normal(0.0, 1.0)}), 200).fit(y)
    assert ((posterior.mean["intercept"] - tensor([70, 78])).abs() < 0.1).all()


def test_states_that_differ_only_in_their_spread_stay_apart_and_cross_in_their_intercepts():
    """They are so far apart in it that each row's state is known."""
    sds = np.array([1e-4, 1e-2]).repeat(50)[np.arange(1600) % 100]
    y = np.random.default_rng(0).normal(0, sds)
    calm, wild = y[sds < 1e-3], y[sds > 1e-3]
    posterior = make_filter(HiddenMarkov(2), 400).fit(y)
    assert wild.mean() < calm.mean() and (posterior.draws["sigma"].diff() < 0).all()
    crossed = posterior.map(lambda theta: {"is": (theta["intercept"].diff() < 0).double()})
    chance = stats.norm.cdf((wild.mean() - calm.mean()) / stats.sem(wild))
    assert abs(crossed.mean["is"] - chance) < Z * math.sqrt(chance * (1 - chance) / 280)
    assert (posterior.smoothed(y).mean[25::50].amax(1) > 0.99).all()


def test_states_are_in_order_in_the_prior_and_under_any_move():
    y = np.random.default_rng(0).normal(np.array([0.0, 4.0]).repeat(15))
    model = HiddenMarkov(2, priors={"intercept": Normal(2.0, 3.0), "sigma": Uniform(0.5, 3.0)})
    fits = [make_filter(model, 300, surrogate=own).fit(y) for own in (True, False)]
    for posterior in (*fits, torchsmc.Posterior.from_prior(model, seed=0)):
        assert (posterior.draws["intercept"].diff() >= 0).all()


def test_a_fit_goes_on_only_from_its_own_rows_in_their_order():
    pf = make_filter(exact.built_in_level(), 100)
    pf.fit(Series([SHORT[:9], SHORT[9:30]], ["a", "b"]))
    assert pf.update(Series(0.5, ["a"])).forecast(1, 5).shape == (5, 1, 2)
    y, ids = torch.cat([SHORT[:30], tensor([0.5])]), np.array(["a"] * 9 + ["b"] * 21 + ["a"])
    order = ids.argsort(stable=True)
    assert pf.verify(Series(y[order], ids[order])).exact
    with raises(torchsmc.DataError, "other-rows", saying="another order"):
        pf.fit(Series(y.flip(0), ids[::-1]))


def test_a_constant_series_and_too_vague_a_start_are_doubted():
    with warns(torchsmc.InferenceWarning, "vanishing-scale"):
        make_filter(exact.built_in_level(), 100).fit([3.0] * 50)
    model = LinearGaussian(
        exact.level_priors(), lambda t: exact.level_matrices(t) | {"initial_covariance": 1e15}
    )
    with warns(torchsmc.InferenceWarning, "vague-start"):
        make_filter(model, 100).fit(SHORT)


def test_what_does_not_suit_a_series_is_refused():
    pf = make_filter(Garch(), 50, ess_threshold=0)
    with raises(ValueError, "rejuvenator-unsuited"):
        make_filter(Garch(), rejuvenator=KernelShrinkage())
    with raises(ValueError, "rows-carry-state"):
        pf.update(SHORT, discount=0.9)
    with raises(torchsmc.DataError, "bad-row", saying="row 1: inf"):
        pf.fit([0.0, math.inf])
    with raises(torchsmc.DataError, "batch-form", saying="80 columns"):
        pf.fit(SHORT[None])
    with raises(torchsmc.DataError, "unequal-rows", "ids"):
        pf.fit(Series(SHORT, [1, 2]))
    with raises(torchsmc.DataError, "bad-row", saying="row 1: its id is missing"):
        pf.fit(Series(SHORT[:2], ["a", None]))
    with raises(torchsmc.DataError, "bad-row", saying="row 2: -1.0 is not a count"):
        make_filter(HiddenMarkov(2, "poisson")).fit([1.0, math.nan, -1.0])
    with raises(torchsmc.DataError, "bad-row", saying="row 1: .* missing covariate"):
        make_filter(HiddenMarkov(2, num_features=1)).fit(([0.0, math.nan], [1.0, 2.0]))

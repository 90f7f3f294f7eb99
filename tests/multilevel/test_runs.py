"""What a multilevel run does besides sampling: stopping, saving, thinning, logging and refusing."""

import math
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import stats
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.distributions import HalfNormal, Normal

from tests.support import Z, raises, warns
from torchsmc import DataError, GibbsSampler, InferenceError, InferenceWarning, Posterior, models
from torchsmc.core.correlations import FromPartials, UniformCorrelations
from torchsmc.gibbs.joint import JointDraws
from torchsmc.gibbs.stopping import Mixing
from torchsmc.models import GroupEffects, MultilevelRegression, PoissonRegression
from torchsmc.multilevel.chains import MultilevelChains
from torchsmc.runtime import rng

FIXTURE = Path(__file__).parents[1] / "fixtures" / "multilevel_v3.pt"
STEPS = np.arange(204)
X, LEVELS = np.sin(STEPS)[:, None], np.stack([STEPS % 34 // 2, STEPS % 34], 1)
ROWS = X, LEVELS, (STEPS % 34 // 2 % 5 + STEPS * STEPS % 7 // 3).astype(float)
short_run = pytest.mark.filterwarnings("ignore::torchsmc.InferenceWarning")


def make_model():
    return MultilevelRegression(PoissonRegression(1), {"a": GroupEffects(17, [0]), "b": 34})


def make_sampler(model=None, chains=8, **options):
    return GibbsSampler(model or make_model(), chains, **{"seed": 0, "progress": False, **options})


@short_run
def test_every_checkpoint_leads_to_the_same_draws(tmp_path, monkeypatch):
    sampler, states = make_sampler(checkpoint=tmp_path / "run.pt", checkpoint_every=0), []
    monkeypatch.setattr(sampler, "save", lambda _: states.append(sampler.state_dict()))
    before = torch.get_rng_state()
    whole = sampler.fit(ROWS, 40, 10).joint
    assert len(states) > 3 and torch.equal(before, torch.get_rng_state())
    for state in states[0], states[-3]:  # within the burn-in, and among the draws
        later = GibbsSampler(make_model(), progress=False)
        later.load_state_dict(state)
        torch.testing.assert_close(later.fit(ROWS, 40).joint.draws, whole.draws, rtol=0, atol=0)


@short_run
def test_autograd_takes_the_draws():
    posterior = make_sampler().fit(ROWS, 8, 4)
    weight = torch.zeros((), dtype=torch.float64, requires_grad=True)
    for draws in (*posterior.draws.values(), *posterior.joint.draws.values()):
        (slope,) = torch.autograd.grad((weight * draws).sum(), weight)
        assert slope.item() == pytest.approx(draws.sum().item(), abs=1e-3)


@short_run
def test_stored_run_opens_and_goes_on():
    stored = torch.load(FIXTURE, weights_only=True)
    assert stored["chains"]["version"] == 3
    posterior = Posterior.from_state_dict(stored["posterior"], make_model())
    torch.testing.assert_close(posterior.joint.stddev, stored["stddev"])
    assert posterior.joint.r_hat["a"].shape == (17, 2)
    sampler = GibbsSampler(make_model(), progress=False)
    sampler.load_state_dict(stored["chains"])
    torch.testing.assert_close(sampler.posterior.joint.stddev, stored["stddev"])
    assert len(sampler.fit(ROWS, 30).log_weights) == 2 * 30


def test_a_run_that_reaches_the_limit_warns_and_logs(tmp_path, monkeypatch):
    monkeypatch.setattr("torchsmc.gibbs.stopping.FIRST_DRAWS", 10)
    monkeypatch.setattr("torchsmc.gibbs.stopping.MAX_DRAWS", 30)
    with warns(InferenceWarning, "draw-limit", saying="limit of 30 draws each.*least ESS"):
        posterior = make_sampler(log_dir=tmp_path).fit(ROWS, burn_in=5)
    assert len(posterior.log_weights) == 8 * 30
    events = EventAccumulator(str(tmp_path)).Reload()
    worst = max(float(value.max()) for value in posterior.r_hat.values())
    assert events.Scalars("gibbs/r_hat")[-1].value == pytest.approx(worst)
    assert events.Scalars("mean/b_sd[0]")[-1].value == pytest.approx(posterior.mean["b_sd"].item())


def test_draws_from_before_a_chain_arrived_are_dropped(tmp_path, monkeypatch):
    advance = MultilevelChains.advance

    def arrive_late(chains, *arguments):
        draws = advance(chains, *arguments)
        draws["beta"][0, :3] += 10 * (chains._sweeps < 100)
        return draws

    monkeypatch.setattr(MultilevelChains, "advance", arrive_late)
    model = MultilevelRegression(models.LinearRegression(1), {"g": 34})
    posterior = make_sampler(model, log_dir=tmp_path).fit((X, LEVELS[:, 1], ROWS[2]))
    for draws in posterior.draws["beta"], posterior.joint.draws["beta"]:
        assert (draws - draws.median()).abs().max() < 1
    steps = [e.step for e in EventAccumulator(str(tmp_path)).Reload().Scalars("data/accesses")]
    assert steps == sorted(set(steps)) and steps[-1] == 100 + len(posterior.log_weights) // 8


def test_thinned_draws_are_bounded_and_keep_the_whole_runs_moments():
    """On series with an autocorrelation time of 3, whose mean has a known error."""
    series = torch.randn(4, 1000, 1000, 2, generator=rng.make_generator(0, "cpu")).double()
    for step in range(1, 1000):
        series[:, step] = 0.5 * series[:, step - 1] + 0.75**0.5 * series[:, step]
    joint, room = JointDraws(), 20 * 4 * 2000 * 4
    for piece in (series + 7).split(70, 1):
        joint = joint.added({"effects": piece}, ["effects"], room)
        assert len(joint.kept) <= 20
    assert torch.equal(joint.draws()["effects"], (series + 7)[:, 63::64].float())
    moments = {name: value["effects"] for name, value in joint.moments().items()}
    torch.testing.assert_close(moments["mean"], series.mean((0, 1)) + 7)
    torch.testing.assert_close(moments["sd"], series.std((0, 1), correction=0))
    torch.testing.assert_close(
        moments["correlation"][5], series[:, :, 5].flatten(0, 1).T.corrcoef()
    )
    assert moments["mcse"].mean() == pytest.approx(math.sqrt(3 / 4000), rel=0.05)


def extreme_counts():
    """Means from 1 to 1e7, where Newton's steps from the start overshoot by far."""
    random, levels = np.random.default_rng(2), np.arange(240) // 4
    effects = random.normal(0, 3, 60)
    rows = np.zeros((240, 1)), levels, random.poisson(np.exp(8 + effects[levels]))
    return MultilevelRegression(PoissonRegression(1, prior=Normal(0.0, 10.0)), {"g": 60}), rows


def test_chains_reach_extreme_counts():
    model, rows = extreme_counts()
    joint = make_sampler(model, None).fit(rows).joint
    totals = np.bincount(rows[1], rows[2])
    # With thousands of events, a level's log rate is its own estimate, with a known sd.
    is_large = totals > 1000
    log_rates = (joint.draws["g"][..., 0] + joint.draws["intercept"][:, None]).numpy()[:, is_large]
    scores = (log_rates - np.log(totals[is_large] / 4)) * totals[is_large] ** 0.5
    assert np.abs(scores.mean(0)).max() < 0.15 and np.abs(scores.std(0) - 1).max() < 0.12


@short_run
def test_levels_that_are_stuck_in_all_chains_draw_a_warning(monkeypatch):
    monkeypatch.setattr("torchsmc.multilevel.climbing._MAX_ROUNDS", 1)
    model, rows = extreme_counts()
    with warns(InferenceWarning, "stuck-levels", "g"):
        make_sampler(model).fit(rows, 4, 1)


def test_an_outcome_that_groups_fit_exactly_is_refused():
    model, levels = MultilevelRegression(models.LinearRegression(1), {"g": 34}), LEVELS[:, 1]
    with raises(InferenceError, "exact-fit", "sigma"):
        make_sampler(model).fit((0 * X, levels, np.sin(levels)))


def test_a_parameter_that_never_moved_has_not_mixed():
    moving = torch.randn(1, 2000, generator=rng.make_generator(0, "cpu")).double()
    assert Mixing.of({"a": moving}).is_enough
    assert not Mixing.of({"a": moving, "b": torch.ones_like(moving)}).is_enough


def test_a_long_tail_needs_more_draws_for_its_sd_but_not_for_ever():
    normal = torch.randn(8, 1000, generator=rng.make_generator(0, "cpu")).double()
    short = Mixing.of({"a": normal[:, :100]})
    assert short.is_enough and short.sd_error == pytest.approx((2 * 800) ** -0.5, rel=0.3)
    skewed = Mixing.of({"a": normal[:, :100].exp()})
    assert skewed.has_mixed and not skewed.is_enough and skewed.next_goal(100) > 100
    assert Mixing.of({"a": normal.exp()}).is_enough


def test_narrow_integers_are_levels_too():
    model = MultilevelRegression(PoissonRegression(1), {"g": 300})
    model.check((torch.zeros(2, 1), torch.tensor([44, 255], dtype=torch.uint8), torch.zeros(2)))
    theta = {"beta": torch.zeros(1, 1), "intercept": torch.zeros(1), "g_sd": torch.ones(1, 1)}
    rows = torch.zeros(1, 1), torch.tensor([255], dtype=torch.uint8)
    assert model.predict(theta | {"g": torch.ones(1, 300, 1)}, rows).item() == pytest.approx(math.e)


def test_a_new_level_averages_over_the_population():
    model = make_model().double()
    theta = {
        name: torch.ones(1, *p.batch_shape, *p.event_shape).double() / 2
        for name, p in model.priors.items()
    }
    means = model.predict(
        theta, (torch.full((3, 1), 2.0), torch.tensor([[3, 4], [3, -1], [-1, -1]]))
    )
    of_a = 0.25 * (1 + 2 * 0.5 * 2 + 4)
    np.testing.assert_allclose(means[0].log(), [3.5, 3 + 0.25 / 2, 1.5 + (of_a + 0.25) / 2], 1e-6)


def test_correlations_are_uniform():
    transform, free = FromPartials(), torch.linspace(-1, 1.5, 6).double()
    torch.testing.assert_close(transform.inv(transform(free)), free)
    jacobian = torch.autograd.functional.jacobian(transform, free)
    torch.testing.assert_close(transform.log_abs_det_jacobian(free, None), jacobian.logdet())
    # 3 × 3 correlation matrices fill π² / 2 of the cube.
    assert UniformCorrelations(3).log_prob(torch.zeros(3)) == pytest.approx(
        -math.log(math.pi**2 / 2)
    )
    with rng.borrowed_global_rng(rng.make_generator(0, "cpu")):
        draws = UniformCorrelations(4).sample([2000])
    for column in draws.T:
        assert stats.kstest(column, stats.beta(2, 2, -1, 2).cdf).pvalue > 2 * stats.norm.sf(Z)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ((X, LEVELS + 1, ROWS[2]), "row 32: 17 is not a level of 'a'"),
        ((X, LEVELS - 1, ROWS[2]), "row 0: -1 is not a level"),
        ((X, LEVELS / 2, ROWS[2]), "0.5 is not a level"),
        ((X, LEVELS[:, 0], ROWS[2]), r"groups must have shape \[rows, 2\]"),
        ((X, ROWS[2]), r"takes batches \(x, groups, y\)"),
        ({"x": X, "groups": LEVELS, "y": ROWS[2], "z": X}, "no grouping has slopes with"),
        ((X, LEVELS, -ROWS[2]), "is not a count"),
    ],
)
def test_bad_rows_are_refused(rows, message):
    with pytest.raises(DataError, match=message):
        make_sampler().fit(rows)


def test_slopes_of_z_are_never_taken_from_x():
    effects = GroupEffects(2, [0], intercept=False, slopes_from="z")
    model = MultilevelRegression(PoissonRegression(1, intercept=False), {"g": effects})
    theta = {"beta": torch.zeros(1, 1), "g_sd": torch.ones(1, 1), "g": torch.ones(1, 2, 1)}
    rows = {"x": torch.ones(1, 1), "groups": torch.tensor([0])}
    assert model.predict(theta, rows | {"z": torch.tensor([[3.0]])}).log() == pytest.approx(3)
    with raises(DataError, "batch-form", saying="the slopes of 'g' are of \"z\""):
        model.predict(theta, rows)
    with raises(DataError, "shape", saying="slope for column 0, but z has"):
        model.predict(theta, rows | {"z": torch.ones(1, 0)})


def test_bad_models_are_refused():
    with raises(ValueError, "out-of-range", saying="num_levels must be at least 2"):
        MultilevelRegression(PoissonRegression(1), {"g": 1})
    with raises(ValueError, "many-predictors"):
        MultilevelRegression(models.MultinomialRegression(1, 3), {"g": 5})
    with raises(ValueError, "same-name"):
        MultilevelRegression(PoissonRegression(1), {"beta": 5})
    with raises(ValueError, "bad-prior", saying="sd_prior"):
        GroupEffects(5, sd_prior=Normal(0.0, 1.0))
    bounded = MultilevelRegression(PoissonRegression(1, prior=HalfNormal(1.0)), {"g": 34})
    with raises(ValueError, "bounded-prior", "beta"):
        make_sampler(bounded).fit((X, LEVELS[:, 1], ROWS[2]))


def test_a_replaced_density_is_never_sampled_as_the_built_in_one():
    class Tempered(PoissonRegression):
        def log_prob(self, theta, batch):
            return super().log_prob(theta, batch) / 2

    class Tighter(MultilevelRegression):
        def log_prior(self, theta):
            return super().log_prior(theta) - theta["g_sd"].sum(1)

    with raises(TypeError, "replaced-density"):
        MultilevelRegression(Tempered(1), {"g": 5})
    with raises(TypeError, "outdated-conditionals", saying=r"replaces.*ParticleFilter"):
        GibbsSampler(Tighter(PoissonRegression(1), {"g": 5}))

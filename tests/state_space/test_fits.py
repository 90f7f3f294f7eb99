"""SMC² against the Kalman filter's exact posterior."""

import math
import warnings
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import stats
from torch.distributions import Normal, Uniform

import torchsmc
from tests.state_space.cases import Level, Trend, kalman, level_answer, walk
from tests.support import ROUGH_BRIDGED_SD, Z, assert_matches, make_filter, raises, warns
from torchsmc.data import Series
from torchsmc.density.past import Past
from torchsmc.kernels.compiler import torch_twins
from torchsmc.rejuvenators import MetropolisHastings, Rejuvenator
from torchsmc.rejuvenators.flared import Flared, flared_mixture
from torchsmc.smc.series import nested

Y = walk(50)
Y[[0, 20, 21]] = math.nan


def assert_exact(posterior, *series, evidence_sd=ROUGH_BRIDGED_SD, draws=400):
    logs = torchsmc.Posterior.map(posterior, lambda theta: {k: v.log() for k, v in theta.items()})
    answer = level_answer(*series)
    assert_matches(logs, answer._replace(log_evidence=None), draws=draws)
    assert abs(posterior.log_evidence - answer.log_evidence) < Z * evidence_sd
    assert posterior.exact


@pytest.fixture(scope="module")
def posterior():
    return make_filter(Level()).fit(Y)


def test_a_fit_is_exact(posterior):
    assert_exact(posterior, Y)


def test_the_filters_grow_with_the_rows():
    model, y = Level(), walk(120, 3)
    model.min_inner_particles = 32
    posterior = make_filter(model, 400).fit(y)
    assert posterior.info["inner_particles"] > 32
    assert_exact(posterior, y, evidence_sd=1.6 * ROUGH_BRIDGED_SD, draws=160)


def test_forecasts_have_the_uncertainty_of_parameters_and_states(posterior):
    noise, step = (posterior.draws[name].numpy() for name in ("noise", "step"))
    mean, variance = kalman(Y, noise, step)[1][-1]
    drawn = posterior.forecast(3, 4000, seed=0).numpy()
    sd = np.sqrt([mean.var() + (variance + k * step**2 + noise**2).mean() for k in (1, 2, 3)])
    assert np.abs(drawn.mean(0) - mean.mean()).max() < Z * sd.max() / math.sqrt(4000)
    assert np.abs(np.log(drawn.std(0) / sd)).max() < Z / math.sqrt(4000)


def test_updates_through_a_file_match_one_fit_of_two_series(tmp_path):
    other, pf = walk(12, 5), make_filter(Level())
    pf.fit(Series(Y[:25], ["a"] * 25))
    pf.save(tmp_path / "run.pt")
    pf = make_filter(Level()).load(tmp_path / "run.pt")
    for t in range(25, 50):
        rows = Series(torch.stack([Y[t], other[t - 25]]), ["a", "b"]) if t < 37 else None
        posterior = pf.update(rows or Series(Y[t : t + 1], ["a"]))
    # Between moves, the evidence takes a factor whose weights have a relative variance near one.
    assert_exact(posterior, Y, other, evidence_sd=math.hypot(ROUGH_BRIDGED_SD, 0.05), draws=300)
    assert posterior.forecast(2, 10).shape == (10, 2, 2)


def test_an_update_without_a_move_reads_only_its_row():
    pf = make_filter(Level(), 200)
    before = pf.fit(Y[:30]).history[-1]
    after = pf.update(Y[29:30]).history[-1]
    assert (after.rejuvenations, after.accesses) == (before.rejuvenations, before.accesses + 1)


class Walk(Rejuvenator):
    def move(self, cloud, target, generator):
        proposed = cloud.positions + cloud.positions.std(0) * torch.randn_like(cloud.positions)
        ratio = (target.log_prob(proposed) - cloud.log_density).exp()
        return proposed.where((torch.rand_like(ratio) < ratio)[:, None], cloud.positions)


def test_a_users_own_move_is_exact_too():
    posterior = make_filter(Level(), 500, rejuvenator=Walk()).fit(Y[:15])
    assert_exact(posterior, Y[:15], evidence_sd=1.4 * ROUGH_BRIDGED_SD, draws=200)


def test_one_seed_gives_one_result_and_leaves_the_global_rng():
    before = torch.get_rng_state()
    first, second = (make_filter(Level(), 50).fit(Y[:10]) for _ in range(2))
    assert torch.equal(first.draws["step"], second.draws["step"])
    assert torch.equal(before, torch.get_rng_state())


@pytest.mark.filterwarnings("ignore::torchsmc.InferenceWarning")
def test_a_row_that_no_filter_reaches_is_named():
    model, y = Level(spread=0.01), walk(12)
    model.max_inner_particles, y[-1] = 64, 25
    with warns(torchsmc.InferenceWarning, "noisy-likelihood", saying="Row 11 alone"):
        make_filter(model, 50).fit(y)


def test_a_missing_covariate_is_named():
    rows = {"x": torch.tensor([0, math.nan, 1]), "y": torch.zeros(3, 2)}
    with raises(torchsmc.DataError, "bad-row", saying="row 1 has a NaN covariate"):
        make_filter(Trend(), 50).fit(rows)


def test_whole_rows_of_a_continuous_law_are_compiled_and_forecast_in_full():
    model = Level()
    model.initial = lambda theta, row: Normal(1000.0, 3.0)
    posterior = make_filter(model, 50).fit(torch.tensor([1001, 999, 1002]))
    assert "compiled" in posterior.info["method"]
    assert posterior.forecast(1, 10).frac().any()


def test_states_that_turn_nan_are_reported():
    model = Level()
    model.observation = lambda theta, level, row: Normal(level.sqrt(), theta["noise"])
    with warns(torchsmc.InferenceWarning, "undefined-states"):
        make_filter(model, 100).fit(walk(4).abs())


def test_a_flared_proposal_has_heavy_tails():
    generator = torch.Generator().manual_seed(0)
    proposal = Flared.fit(torch.randn(500, 1, generator=generator, dtype=torch.float64))
    law = stats.t(4, float(proposal.base.mean), float(proposal.base.factor))
    points, log_density = proposal.sample(4000, generator)
    np.testing.assert_allclose(log_density, law.logpdf(points[:, 0]))
    assert stats.kstest(points[:, 0], law.cdf).pvalue > 1e-5


def test_a_flared_proposal_is_normalised_and_reaches_a_funnels_mouth():
    generator = torch.Generator().manual_seed(0)
    neck, rest = torch.randn(2, 20_000, generator=generator, dtype=torch.float64)
    points = torch.stack([rest * (0.5 * neck).exp() + neck, neck], 1)
    for proposal in (Flared.fit(points[:750]), flared_mixture(points[:750], generator)):
        draws, log_q = proposal.sample(20_000, generator)
        torch.testing.assert_close(proposal.log_prob(draws), log_q)
        x, s = draws.unbind(1)
        log_p = Normal(s, (0.5 * s).exp()).log_prob(x) + Normal(0.0, 1.0).log_prob(s)
        weights = (log_p - log_q).exp()
        assert abs(weights.mean() - 1) < Z * weights.std() / math.sqrt(20_000)
        assert weights.max() < 10


def test_volatility_takes_only_returns_and_a_stationary_prior():
    with raises(ValueError, "out-of-range", "phi_prior"):
        torchsmc.models.StochasticVolatility(phi_prior=Normal(0.0, 1.0))
    with raises(torchsmc.DataError, "batch-form"):
        make_filter(torchsmc.models.StochasticVolatility()).fit(torch.ones(5, 2))


def test_a_stored_run_goes_on():
    pf = make_filter(Level()).load(Path(__file__).parents[1] / "fixtures" / "state_space_v4.pt")
    assert pf.posterior.log_evidence == pytest.approx(-15.261179311)
    assert_exact(pf.update(walk(15)[10:]), walk(15), evidence_sd=0.15, draws=40)


@pytest.mark.filterwarnings("ignore::torchsmc.InferenceWarning")
@pytest.mark.parametrize("way", [nullcontext, torch_twins])
def test_every_tensor_is_made_on_the_models_device(way):
    model, y = torchsmc.models.StochasticVolatility(), 5 * Y[1:4]
    model.max_inner_particles = 64
    with torch.device("meta"), way():
        posterior = make_filter(model, 16, rejuvenator=MetropolisHastings(num_steps=1)).fit(y)
        assert posterior.forecast(2, 5).isfinite().all()
        assert posterior.smoothed(y).mean.isfinite().all()


def test_particles_keep_the_filters_that_weighed_them_when_a_block_is_halved(monkeypatch):
    """Other filters would mostly have lost all their particles at the same jump."""

    class Bounded(Level):
        max_inner_particles = 16

        def observation(self, theta, level, row):
            return Uniform(level - theta["noise"], level + theta["noise"])

    lost, carry, halves, cut = [], nested._carry, [], Past.halves

    def checked(engine, last):
        carry(engine, last)
        totals = engine.state.carried.states["log_likelihood"][0]
        lost.append(int((~totals[engine.state.cloud.weights > 0].isfinite()).sum()))

    monkeypatch.setattr(nested, "_carry", checked)
    monkeypatch.setattr(Past, "halves", lambda rows: halves.append(rows.num_rows) or cut(rows))
    rows = walk(40)
    rows[34:] += 2
    with warnings.catch_warnings(action="ignore"):  # of such small filters
        make_filter(Bounded(0.3), 200).fit(rows)
    assert max(halves) > 1 and not any(lost)

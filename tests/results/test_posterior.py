import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from tests.support import KnownNoise, Z, line_rows, make_filter, raises
from torchsmc import DataError, Posterior
from torchsmc.data.ledger import Ledger
from torchsmc.results.posterior import assemble, parts_of, with_draws
from torchsmc.results.summary import to_precision
from torchsmc.runtime import resampling, rng


@pytest.fixture(scope="module")
def weighted():
    """N(1, 0.5²) twice over, as a weighted grid: code that ignores weights gets it wrong."""
    grid = torch.linspace(-4, 4, 4001, dtype=torch.float64)
    log_weights = (-2 * (grid - 1) ** 2).log_softmax(0)
    return Posterior(
        KnownNoise(), {"beta": grid[:, None].repeat(1, 2)}, log_weights, 0, True, 1, Ledger()
    )


def test_moments_and_quantiles_are_weighted(weighted):
    assert weighted.mean["beta"].tolist() == pytest.approx([1, 1])
    assert weighted.stddev["beta"].tolist() == pytest.approx([0.5, 0.5])
    assert weighted.quantile(0.5)["beta"].shape == (2,)
    levels = [0.025, 0.5, 0.9]
    expected = stats.norm.ppf(levels, 1, 0.5)
    assert weighted.quantile(levels)["beta"][:, 1].numpy() == pytest.approx(expected, abs=1e-4)
    with raises(ValueError, "out-of-range", "q"):
        weighted.quantile(95)


def test_mcse_includes_the_error_of_a_sample_or_an_update(weighted, tmp_path):
    info = {"sample_error": 0.5}
    assemble(replace(parts_of(weighted), info=info)).save(tmp_path / "posterior.pt")
    loaded = Posterior.load(tmp_path / "posterior.pt", weighted.model)
    expected = math.hypot(weighted.mcse["beta"][0], 0.5 * 0.5)
    assert loaded.mcse["beta"].tolist() == pytest.approx([expected] * 2)
    doubled = with_draws(loaded, {"twice": 2 * loaded.draws["beta"][:, 0]})
    assert doubled.mcse["twice"].item() == pytest.approx(2 * expected)


def test_samples_are_weighted_and_seeded(weighted):
    draws = weighted.sample(4000, seed=0)["beta"][:, 0]
    assert stats.kstest(draws, stats.norm(1, 0.5).cdf).pvalue > 1e-5
    assert torch.equal(draws, weighted.sample(4000, seed=0)["beta"][:, 0])
    assert not torch.equal(weighted.sample(9)["beta"], weighted.sample(9)["beta"])


def test_summary(weighted):
    header, first, *_ = weighted.summary().splitlines()
    assert header.split() == ["mean", "sd", "2.5%", "97.5%", "mcse"]
    assert first.split()[:5] == ["beta[0]", "1.000", "0.500", "0.020", "1.980"]
    assert to_precision(1.234567891, 2e-6) == "1.23456789"


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_arviz_gets_equally_weighted_draws(weighted):
    arviz = pytest.importorskip("arviz")
    exported = weighted.to_arviz()
    assert exported.posterior["beta"].shape == (1, round(weighted.ess), 2)
    table = arviz.summary(exported, kind="stats", round_to="none")
    assert table["mean"].to_numpy() == pytest.approx(1, abs=0.01)
    assert table["sd"].to_numpy() == pytest.approx(0.5, abs=0.01)


def test_predictions_match_the_closed_form(device):
    (x, y), (new_x, new_y), model = line_rows(30), line_rows(5, seed=1), KnownNoise()
    posterior, answer = make_filter(model.to(device)).fit((x, y)), model.answer(x, y)
    expected = [
        model.answer(torch.cat([x, a[None]]), torch.cat([y, b[None]])).log_evidence
        for a, b in zip(new_x, new_y, strict=True)
    ]
    found = posterior.log_predictive((new_x, new_y)).cpu().numpy()
    assert found == pytest.approx(np.array(expected) - answer.log_evidence, abs=Z * 0.5 / 30)
    predicted = posterior.predict(new_x.numpy()).cpu().numpy()
    assert predicted == pytest.approx(new_x.numpy() @ answer.mean, abs=Z * 0.4 / 30)
    new_x[3, 0] = math.nan
    with raises(DataError, "bad-row", saying="row 3"):
        posterior.predict(new_x)


weight_lists = st.lists(st.sampled_from([0, 1e-30, 0.1, 1, 7]), min_size=1, max_size=30).filter(any)


@pytest.mark.parametrize("scheme", resampling.SCHEMES)
@given(weights=weight_lists, count=st.integers(1, 50), seed=st.integers(0, 99))
def test_resampling_returns_sorted_living_ancestors(scheme, weights, count, seed):
    weights = torch.tensor(weights, dtype=torch.float64)
    ancestors = resampling.SCHEMES[scheme](weights, count, rng.make_generator(seed, "cpu"))
    assert len(ancestors) == count and (ancestors.diff() >= 0).all()
    assert (weights[ancestors] > 0).all()
    shortfall = count * weights / weights.sum() - ancestors.bincount(minlength=len(weights))
    assert shortfall.max() < {"multinomial": math.inf, "stratified": 2}.get(scheme, 1 + 1e-9)


@pytest.mark.parametrize("scheme", resampling.SCHEMES)
def test_resampling_is_unbiased(scheme):
    weights, generator = torch.tensor([0.07, 0.0, 0.33, 0.6]), rng.make_generator(0, "cpu")
    picks = torch.cat([resampling.SCHEMES[scheme](weights, 5, generator) for _ in range(2000)])
    error = picks.bincount() / len(picks) - weights
    assert (error.abs() <= Z * (weights * (1 - weights) / len(picks)).sqrt()).all()


def test_extreme_uniforms_pick_no_dead_particle():
    points = torch.tensor([0.0, 1 - 2**-53, 1.0], dtype=torch.float64)
    assert resampling.invert_cdf(torch.tensor([0, 0.3, 0.7, 0]), points).tolist() == [1, 2, 2]


@pytest.mark.parametrize("spread", [0.0, 1.0])
def test_a_wide_posterior_is_summarised_tile_by_tile_as_numpy_does(spread):
    generator = np.random.default_rng(0)
    draws, weights = generator.normal(size=(500, 40, 30)), generator.lognormal(0, spread, 500)
    log_weights = torch.tensor(weights).log().log_softmax(0)
    wide = Posterior(KnownNoise(), {"a": torch.tensor(draws)}, log_weights, 0, True, 1, Ledger())
    mean = np.average(draws, 0, weights)
    assert np.allclose(wide.mean["a"], mean)
    assert np.allclose(wide.stddev["a"] ** 2, np.average((draws - mean) ** 2, 0, weights))
    order = draws[:, -1, -1].argsort()
    midpoints = (weights[order].cumsum() - weights[order] / 2) / weights.sum()
    expected = np.interp([0.0, 0.1, 0.5], midpoints, draws[order, -1, -1])
    assert np.allclose(wide.quantile([0.0, 0.1, 0.5])["a"][:, -1, -1], expected)

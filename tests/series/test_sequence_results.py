"""Forecasts, one-step scores and plots of series."""

import math
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import torchsmc
from tests.series import exact
from tests.series.exact import level_answer, level_rows, tensor
from tests.support import Z, assert_matches, make_filter, raises, warns
from torchsmc.data import Series
from torchsmc.models import Garch, HiddenMarkov, LinearGaussian, LinearRegression

Y = level_rows(70)
Y[[3, 65]] = torch.nan
FIXTURE = Path(__file__).parents[1] / "fixtures" / "sequences_v4.pt"


@cache
def fitted(make=exact.built_in_level):
    return make_filter(make()).fit(Y[:60])


def paths_given(posterior, y, steps):
    """The mean and covariance of the next outcomes, from one large Gaussian for each draw."""
    times, means, spreads = np.arange(len(y) + steps), [], []
    for noise, step in zip(
        posterior.draws["noise"].tolist(), posterior.draws["step"].tolist(), strict=True
    ):
        covariance = exact.FIRST_VARIANCE + step**2 * np.minimum.outer(times, times)
        covariance += noise**2 * np.eye(len(times))
        mean, spread, _ = exact.given(0.0 * times, covariance, np.r_[y, [np.nan] * steps])
        means.append(mean[len(y) :])
        spreads.append(spread[len(y) :, len(y) :])
    weights = posterior.log_weights.exp().numpy()
    between = np.cov(means, rowvar=False, aweights=weights)
    return weights @ means, np.tensordot(weights, spreads, 1) + between


def assert_paths(draws, mean, covariance):
    standard = np.linalg.solve(np.linalg.cholesky(covariance), (draws.numpy() - mean).T)
    assert np.abs(standard.mean(1)).max() < Z / math.sqrt(len(draws))
    # A mixture of Gaussians, whose kurtosis is below 4.
    assert np.abs(np.cov(standard) - np.eye(len(mean))).max() < Z * math.sqrt(3 / len(draws))


@pytest.mark.parametrize("make", [exact.built_in_level, exact.OwnLevel])
def test_forecasts_are_whole_paths_also_from_a_file(make, tmp_path):
    fitted(make).save(tmp_path / "posterior.pt")
    draws = torchsmc.Posterior.load(tmp_path / "posterior.pt", make()).forecast(4, 20_000, seed=0)
    assert_paths(draws, *paths_given(fitted(make), Y[:60], 4))
    assert torch.equal(draws, fitted(make).forecast(4, 20_000, seed=0))


def test_each_series_is_forecast_from_its_own_state_and_a_new_one_from_the_start():
    high, low = level_rows(20, 1) + 9, level_rows(12, 2) - 9
    rows = Series(torch.cat([high[:5], low, high[5:]]), [7] * 5 + [3] * 12 + [7] * 15)
    posterior = make_filter(exact.OwnLevel(), 200).fit(rows)
    by_steps = posterior.forecast(2, 10_000, seed=0)
    by_rows = posterior.forecast(Series(torch.zeros(6), [3, 5, 7, 3.0, 7, 5]), 10_000, seed=0)
    for y, draws in [
        (high, by_steps[..., 0]), (low, by_steps[..., 1]), (high, by_rows[:, [2, 4]]),
        (low, by_rows[:, [0, 3]]), (low[:0], by_rows[:, [1, 5]]),
    ]:  # fmt: skip
        assert_paths(draws, *paths_given(posterior, y, 2))


def test_a_forecast_takes_covariates_with_or_without_outcomes_and_needs_them():
    def matrices(theta):
        return exact.level_matrices(theta) | {"beta": [100.0]}

    x, future = tensor(np.arange(30) % 2), tensor([0, 3])
    frame = pd.DataFrame({"x": x, "y": Y[:30] + 100 * x})
    for rows, forms in [
        ((x, Y[:30] + 100 * x), [future, (future, future)]),
        (frame, [{"x": future}, pd.DataFrame({"y": [np.nan] * 2, "x": [0, 3]})]),
    ]:
        posterior = make_filter(LinearGaussian(exact.level_priors(), matrices), 100).fit(rows)
        for form in forms:
            draws = posterior.forecast(form, 3000, seed=0) - 100 * future
            assert_paths(draws, *paths_given(posterior, Y[:30], 2))
        with raises(torchsmc.DataError, "needs-covariates"):
            posterior.forecast(2)
    with raises(torchsmc.DataError, "bad-row", saying="row 1"):
        posterior.forecast({"x": [0.0, math.nan]})


def test_built_in_forecasts_have_their_models_moments():
    theta = {"transitions": [[0.9, 0.1], [0.3, 0.7]], "intercept": np.log([2, 9])}
    counts = exact.at(HiddenMarkov(2, "poisson"), **theta).forecast(3, 20_000, seed=0)
    chances = np.array([np.linalg.matrix_power(theta["transitions"], k).mean(0) for k in range(3)])
    returns = exact.at(Garch(first_variance=9), mu=1, omega=1, alpha=0.2, beta=0.3)
    squares = (returns.forecast(3, 20_000, seed=0) - 1).square()
    for draws, means in ((counts, chances @ [2, 9]), (squares, [5.5, 3.75, 2.875])):
        assert ((draws.mean(0) - tensor(means)).abs() < Z * draws.std(0) / math.sqrt(20_000)).all()


def test_one_step_scores_are_the_differences_of_the_evidence():
    ends = [1, 2, 3, 30, 31, 60, 61, 70]
    evidence = [level_answer(Y[:end], ends=[(0, 8), (0, 4)]).log_evidence for end in ends]
    scores = fitted().one_step(Y)
    totals = scores.pointwise.nan_to_num().cumsum(0)[[end - 1 for end in ends]]
    # Each halving of the ESS adds a variance of about 1 / 500, and there are fewer than 10.
    np.testing.assert_allclose(totals, evidence, atol=Z * math.sqrt(10 / 500))
    np.testing.assert_allclose(totals.diff()[[0, 3, 5]], np.diff(evidence)[[0, 3, 5]], atol=0.1)
    assert scores.pointwise.isnan().nonzero()[:, 0].tolist() == [3, 65]
    later, ahead = fitted().one_step(Y, 60).pointwise, fitted().log_predictive(Y[60:])
    assert later[:60].isnan().all()
    for own in (later[60:], ahead):
        assert own.nansum() == pytest.approx(
            evidence[-1] - evidence[-3], abs=Z * math.sqrt(2 / 500)
        )


def test_the_fitted_rows_are_not_scored_as_if_they_came_again():
    posterior = make_filter(exact.built_in_level(), 100).fit(Y[:14])
    torch.testing.assert_close(
        posterior.log_predictive(Y[:14]), posterior.one_step(Y[:14]).pointwise, equal_nan=True
    )


def test_scores_that_the_weights_cannot_bear_are_doubted():
    with warns(torchsmc.InferenceWarning, "few-independent-draws", saying="one_step"):
        fitted().log_predictive(10 * level_rows(20, 3))


def test_compare_takes_one_step_scores_and_leave_one_out_refuses():
    still = LinearGaussian(
        exact.level_priors(), lambda t: exact.level_matrices(t) | {"transition": 0}
    )
    scores = {"walk": fitted(), "still": torchsmc.Posterior.from_prior(still, 200, seed=0)}
    scores = {name: posterior.one_step(Y, 10) for name, posterior in scores.items()}
    ranking = torchsmc.compare(scores)
    assert [*ranking] == ["walk", "still"] and "nan" not in f"{ranking}{scores}"
    assert ranking["still"]["elpd_diff"] == pytest.approx(
        scores["still"].elpd - scores["walk"].elpd
    )
    for refused in (fitted().loo, fitted().check, fitted().predict):
        with raises(ValueError, "rows-carry-state", saying="one_step"):
            refused(Y)
    with raises(NotImplementedError, "not-a-series"):
        torchsmc.Posterior.from_prior(LinearRegression(1), 10).forecast(3)


def test_plots_draw_the_states_and_the_forecast_of_one_series():
    rows = Series(Y[:30], ["a"] * 10 + ["b"] * 20)
    posterior = make_filter(exact.OwnLevel(), 100).fit(rows)
    figure = torchsmc.plots.states(posterior, rows, series="b")
    assert [axes.get_ylabel() for axes in figure.axes] == ["y", "mean", "variance"]
    states = posterior.smoothed(rows).mean["mean"]
    np.testing.assert_allclose(figure.axes[1].lines[0].get_ydata(), states[10:])
    past, ahead = torchsmc.plots.forecast(posterior, 3, rows, series="b").axes[0].lines
    assert ahead.get_xdata().tolist() == [20, 21, 22] and past.get_ydata()[-1] == Y[29]
    # The sd of an outcome is under 2, and there are 4,000 draws.
    np.testing.assert_allclose(ahead.get_ydata(), states[-1], atol=Z * 2 / math.sqrt(4000))
    with raises(ValueError, "unknown-level", "series"):
        torchsmc.plots.states(posterior, rows, series="c")


def test_a_subclass_that_replaces_step_is_told_what_still_follows_the_old_one():
    class Tempered(HiddenMarkov):
        def step(self, theta, state, row):
            after, log_prob = super().step(theta, state, row)
            return after, log_prob / 2

    class Whole(Tempered):
        def draw(self, theta, state, row):
            return super().draw(theta, state, row)

    posterior = make_filter(Tempered(1), 100).fit(Y[:3])
    with warns(torchsmc.InferenceWarning, "stale-draw", "step"):
        posterior.forecast(2, 10)
    with warns(torchsmc.InferenceWarning, "stale-states", "step"):
        posterior.smoothed(Y[:3])
    assert make_filter(Whole(1), 100).fit(Y[:3]).forecast(2, 10).shape == (10, 2)


def test_a_saved_filter_and_posterior_open_and_go_on():
    """The fixture is never remade."""
    stored, halves = torch.load(FIXTURE, weights_only=True), (Y[:60:2], Y[1:60:2])
    for name, make in {"built in": exact.built_in_level, "user's": exact.OwnLevel}.items():
        posterior = torchsmc.Posterior.from_state_dict(stored[name]["posterior"], make())
        draws = posterior.forecast(Series(torch.zeros(2), ["odd"] * 2), 3000, seed=0)
        assert_paths(draws, *paths_given(posterior, halves[1], 2))
        pf = make_filter(make(), 200)
        pf.load_state_dict(stored[name]["filter"])
        posterior = pf.update(Series(Y[60:], ["even", "odd"] * 5))
        assert_matches(posterior, level_answer(Y[::2], Y[1::2]), draws=80)

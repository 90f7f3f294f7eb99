"""Predictions from the prior, before any fit."""

import numpy as np
import pytest
import torch
from scipy import stats
from torch.distributions import Bernoulli, Beta

import torchsmc
from tests.support import raises
from torchsmc import Posterior, models
from torchsmc.cli.main import main


class Coin(torchsmc.Model):
    def simulate(self, theta, x):
        return Bernoulli(theta["p"][:, None]).sample((len(x),))[..., 0].T


def test_a_coins_heads_are_beta_binomial():
    before = torch.get_rng_state()
    prior = Posterior.from_prior(Coin({"p": Beta(2.0, 3.0)}), 4000, seed=0)
    heads = prior.simulate(5, 4000).sum(1).long()
    assert torch.equal(torch.get_rng_state(), before) and prior.num_rows == 0
    assert (
        stats.chisquare(heads.bincount(), 4000 * stats.betabinom(5, 2, 3).pmf(range(6))).pvalue
        > 1e-5
    )


@pytest.mark.parametrize(
    ("model", "x", "shape"),
    [
        (models.MultilevelRegression(models.PoissonRegression(1), {"g": 3}), ([[1.0]], [2]), ()),
        (models.MarginalRegression(models.GammaRegression(1)), [[1.0]], ()),
        (models.BayesianLasso(1), [[1.0]], ()),
        (models.GaussianMixture(2, mean=0, scale=1), 1, (2,)),
        (models.LatentClassMixture([2, 3, 4]), 1, (3,)),
        (models.MarkovMixture(3, 2), [[0, 0, 0, 0]], (4,)),
    ],
)
def test_built_in_priors_simulate(model, x, shape):
    with torch.device("meta"):
        drawn = Posterior.from_prior(model, 30, seed=0).simulate(x, 50)
    assert drawn.shape == (50, 1, *shape) and not drawn.isnan().any()


def test_a_marginal_models_mean_has_the_spread_between_groups():
    regression = models.LinearRegression(1, intercept=False)
    model = models.MarginalRegression(regression, sd_prior=torch.distributions.Uniform(1.999, 2.0))
    _, upper = Posterior.from_prior(model, seed=0).predict_interval([[0.0]], of="mean")
    assert upper.item() == pytest.approx(2 * 1.96, abs=4.5 * 2 * 0.015)


def test_a_prior_that_cannot_be_drawn_is_refused():
    tilted = type("Tilted", (Coin,), {"log_prior": lambda self, theta: theta["p"].log()})
    with raises(NotImplementedError, "no-sample-prior", saying="needs a sample_prior"):
        Posterior.from_prior(tilted({"p": Beta(1.0, 1.0)}))
    with raises(ValueError, "prior-needs-rows"):
        Posterior.from_prior(models.GaussianMixture(2))
    with raises(MemoryError, "too-large"):
        Posterior.from_prior(models.LDA(1000, 10), 10**10)


def test_a_formulas_prior_is_in_the_tables_units_and_says_what_it_is(tmp_path):
    rows = {"x": np.arange(40.0), "g": np.arange(40) % 8, "y": 500 + 30 * np.sin(np.arange(40))}
    priors = {"intercept": "normal(100, 3)", "x": "normal(2, 1)", "sigma": "half_normal(0.001)"}
    priors["sd(g)"] = "half_normal(0.001)"
    fit = torchsmc.regress("y ~ x + (1 | g)", rows, priors=priors, prior_only=True, seed=0)
    fit.save(tmp_path / "prior.pt")
    fit = torchsmc.TableFit.load(tmp_path / "prior.pt")
    assert "the prior alone" in fit.summary() and len(fit.effects("g")) == 8
    drawn = fit.simulate({"x": [4.0], "g": [1]}, 1000, seed=0)
    assert stats.kstest(drawn[:, 0], "norm", (108, 5)).pvalue > 1e-5
    with raises(torchsmc.CheckpointError, "not-updatable", saying="prior alone"):
        fit.update(rows)
    with raises(ValueError, "prior-only"):
        fit.loo(rows)


def test_the_command_draws_from_the_prior(tmp_path, capsys):
    (file := tmp_path / "rows.csv").write_text("x,y\n1,0\n2,1\n3,0\n4,1\n")
    assert not main(["fit", str(file), "--target", "y", "--prior-only", "--particles", "50"])
    assert "50 draws from the prior" in capsys.readouterr().out

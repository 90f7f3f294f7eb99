"""The further families on many rows, on public tables, and where their posteriors are awkward."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import special, stats
from statsmodels.miscmodels.ordinal_model import OrderedModel
from statsmodels.miscmodels.tmodel import TLinearModel
from torch.distributions import LogNormal, Normal

from tests.models.glm.families import LAWS, log_likelihood, on_grid, simulate
from tests.support import Answer, Z, assert_matches, assert_pooled, flat, make_filter, warns
from torchsmc import InferenceWarning, models

QUIET = {"disp": False}
NEWTON = {"method": "newton", **QUIET}


def with_ones(x):
    return np.c_[x, np.ones(len(x))]


def multinomial_fit(x, y):
    fit = sm.MNLogit(y, with_ones(x)).fit(**NEWTON)
    return [np.r_[part[:-1].T.ravel(), part[-1]] for part in (fit.params, fit.bse)]


def leading(fit, count=3):
    return fit.params[:count], fit.bse[:count]


def negative_binomial_fit(x, y):
    fit = sm.NegativeBinomial(y, with_ones(x)).fit(**NEWTON)
    shape = 1 / fit.params[-1]
    return np.r_[fit.params[:-1], shape], fit.bse * [1, 1, 1, shape**2]


PEERS = {
    "binomial": lambda x, y: leading(sm.GLM(y, with_ones(x), sm.families.Binomial()).fit()),
    "negative binomial": negative_binomial_fit,
    "gamma": lambda x, y: leading(
        sm.GLM(y, with_ones(x), sm.families.Gamma(sm.families.links.Log())).fit()
    ),
    "Student": lambda x, y: leading(TLinearModel(y, with_ones(x)).fit(method="bfgs", **QUIET)),
    "ordinal": lambda x, y: leading(OrderedModel(y, x, distr="logit").fit(method="bfgs", **QUIET)),
    "multinomial": multinomial_fit,
}


def assert_agrees(posterior, estimates, errors):
    """Of the leading entries."""
    mean, sd = (flat(part)[: len(estimates)] for part in (posterior.mean, posterior.stddev))
    assert np.abs((mean - estimates) / errors).max() < Z / 20
    assert np.abs(sd / errors - 1).max() < Z / 800**0.5


@pytest.mark.filterwarnings("ignore::RuntimeWarning", "ignore:df_model", "ignore:df_resid")
@pytest.mark.parametrize("name", PEERS)
def test_many_rows_agree_with_statsmodels_and_are_folded(name):
    x, y = simulate(name, 20_000, 2)
    y = y + (y.sum(1, keepdims=True) == 0) if name == "binomial" else y  # no empty rows
    posterior = make_filter(LAWS[name].make(2)).fit((x, y))
    assert_agrees(posterior, *PEERS[name](x, y))
    # A single move on all the rows would take several thousand evaluations of each.
    assert posterior.evaluations < 2500 * len(y)


def by_importance(name, posterior, rows):
    """The exact posterior under SciPy's density. A fit gives only the proposal."""
    draws = np.column_stack([np.asarray(value) for value in posterior.draws.values()])
    weights = posterior.log_weights.exp().numpy()
    proposal = stats.multivariate_t(weights @ draws, 1.1 * np.cov(draws.T, aweights=weights), df=12)
    points = proposal.rvs(16_000, np.random.default_rng(0))
    ends = np.cumsum([value[0].numel() for value in posterior.draws.values()])
    theta = dict(zip(posterior.draws, np.split(points, ends[:-1], 1), strict=True))
    sds = {"beta": 30, "intercept": 30, "cutpoints": 5}
    logs = sum(
        (stats.norm(0, sds[key]) if key in sds else stats.lognorm(2.5)).logpdf(value).sum(1)
        for key, value in theta.items()
    )
    theta |= {key: theta[key][:, 0] for key in ("intercept", "shape") if key in theta}
    with np.errstate(all="ignore"):
        logs += log_likelihood(name, theta, **rows) - proposal.logpdf(points)
    weights = special.softmax(np.nan_to_num(logs, nan=-np.inf))
    mean = weights @ points
    sd = (weights @ (points - mean) ** 2) ** 0.5
    return Answer(mean, sd, None, weights @ ((points - mean) / sd) ** 4), 1 / (weights @ weights)


def test_fits_agree_with_the_exact_posterior_and_that_with_r(data_dir):
    """With 146 to 1,681 rows, the exact mean may lie 0.2 sds from R's maximum."""
    folder, vague = data_dir / "regression", {"prior": Normal(0.0, 30.0)}
    references = json.loads((folder / "reference.json").read_text())
    laws = {"lung": "Weibull", "quine": "negative binomial", "housing": "ordinal"}

    def fit(name, make, columns, rows):
        reference = np.array(list(references[name]["coefficients"].values()))
        if "(Intercept)" in references[name]["coefficients"]:
            reference = np.roll(reference, -1, 0)
        rows = {"x": np.stack(columns, 1).astype(float), **rows}
        fits = [make_filter(make(len(columns), **vague), seed=k).fit(rows) for k in range(6)]
        answer, ess = by_importance(laws[name], fits[0], rows)
        assert_pooled(fits, answer, 1 / (1 / 400 + len(fits) / ess))
        estimates, errors = reference.T
        assert np.abs((answer.mean[: len(errors)] - estimates) / errors).max() < 0.2 + Z / ess**0.5
        assert answer.sd[: len(errors)] == pytest.approx(errors, rel=0.1)
        return fits[0]

    lung, quine, housing = (pd.read_csv(folder / f"{n}.csv") for n in ("lung", "quine", "housing"))
    times = {"y": np.c_[lung.time, lung.status == 2]}
    posterior = fit("lung", models.WeibullRegression, [lung.age, lung.sex], times)
    gap = posterior.mean["shape"] - 1 / references["lung"]["scale"]
    assert abs(gap) < posterior.stddev["shape"] / 2

    eth, ages = quine.Eth == "N", [quine.Age == f"F{k}" for k in (1, 2, 3)]
    columns = [eth, *ages, quine.Sex == "M", quine.Lrn == "SL", *(eth & age for age in ages)]
    fit("quine", models.NegativeBinomialRegression, columns, {"y": quine.Days.to_numpy()})

    levels = {"Infl": ["Low", "Medium"], "Type": ["Atrium", "Terrace", "Tower"], "Cont": ["Low"]}
    columns = [housing[name] == level for name, own in levels.items() for level in own]
    y = housing.Sat.map({"Low": 0, "Medium": 1, "High": 2}).to_numpy()
    rows = {"y": y, "weights": housing.Freq.to_numpy()}
    fit(
        "housing", lambda size, prior: models.OrdinalRegression(size, 3, prior=prior), columns, rows
    )


def assert_matches_on_logs(name, y, *axes):
    """An intercept and a shape, whose moments are compared on the log scale, where they exist."""
    model, x = LAWS[name].make(1, intercept=False), np.ones((len(y), 1))
    distinct, counts = np.unique(y, axis=0, return_counts=True)
    answer = on_grid(name, model, x[: len(counts)], distinct, *axes, weights=counts, as_logs=True)
    posterior = make_filter(model).fit((x, y))
    draws = np.c_[posterior.draws["beta"], posterior.draws["shape"].log()]
    weights = posterior.log_weights.exp().numpy()
    mean = weights @ draws
    assert np.abs((mean - answer.mean) / answer.sd).max() < Z / 20
    sd_error = ((answer.kurtosis - 1) / 1600) ** 0.5
    assert (np.abs((weights @ (draws - mean) ** 2) ** 0.5 / answer.sd - 1) < Z * sd_error).all()
    assert posterior.log_evidence == pytest.approx(answer.log_evidence, abs=Z * 0.1)


def test_negative_binomial_on_poisson_counts():
    y = np.random.default_rng(0).poisson(3, 3000).astype(float)
    assert_matches_on_logs("negative binomial", y, np.linspace(1, 1.2, 81), np.linspace(0, 18, 200))


@pytest.mark.filterwarnings("ignore:.*prior and data conflict")
def test_negative_binomial_on_zeros():
    """Either a tiny mean or a tiny shape explains them, so the posterior has two arms."""
    axis = np.linspace(-18, 12, 200)
    assert_matches_on_logs("negative binomial", np.zeros(5000), axis, axis)


def test_weibull_with_every_row_censored():
    y = np.c_[1 + np.arange(5000) % 5, np.zeros(5000)]
    assert_matches_on_logs("Weibull", y, np.linspace(0, 14, 400), np.linspace(-5, 12, 200))


@pytest.mark.parametrize("log_unit", [20, 30])
def test_weibull_times_far_from_the_prior_are_not_called_noise(log_unit):
    """A tiny shape makes a false mode, to which both tempering and a plain climb lead."""
    y = np.c_[np.exp(log_unit) * (1 + np.arange(400) % 4), np.arange(400) < 8]
    with warns(InferenceWarning, "prior-conflict", saying="prior and data conflict"):
        assert_matches_on_logs("Weibull", y, np.linspace(-5, 45, 1000), np.linspace(-7, 3, 150))


@pytest.mark.parametrize("empty", [0, 1, 2])
def test_ordinal_with_an_empty_class(empty):
    levels = np.delete(np.arange(3), empty)
    x, y = np.zeros((3000, 1)), levels[np.arange(3000) % 2]
    near, far, log_gaps = (
        np.linspace(-0.3, 0.3, 61),
        np.linspace(1, 30, 300),
        np.linspace(-22, 0, 200),
    )
    axes = [(-far, near), (near, log_gaps), (near, far)][empty]
    first, second = (grid.ravel() for grid in np.meshgrid(*axes))
    cuts = np.c_[first, first + np.exp(second) if empty == 1 else second]
    theta = {"beta": 0 * cuts[:, :1], "cutpoints": cuts}
    log_joint = log_likelihood("ordinal", theta, x[:2], levels, 1500) - (cuts**2).sum(1) / 50
    weights = special.softmax(log_joint + second * (empty == 1))
    mean = weights @ cuts
    sd = (weights @ (cuts - mean) ** 2) ** 0.5
    answer = Answer(np.r_[0, mean], np.r_[2.5, sd], None, weights @ ((cuts - mean) / sd) ** 4)
    assert_matches(make_filter(models.OrdinalRegression(1, 3)).fit((x, y)), answer)


@pytest.mark.parametrize("copies", [1, 100])
def test_student_finds_both_modes(copies):
    """Two mirrored clumps of rows under heavy tails: only the prior tells the modes apart."""
    clump = 3 + np.linspace(-0.3, 0.3, 15)
    y = np.tile(np.r_[clump, -clump], copies)
    sharp = {"sigma_prior": LogNormal(-1.0, 1e-4), "nu_prior": LogNormal(0.0, 1e-4)}
    model = models.StudentRegression(1, intercept=False, prior=Normal(0.5, 2.5), **sharp)
    posterior = make_filter(model).fit((np.ones((len(y), 1)), y))
    beta, weights = posterior.draws["beta"][:, 0], posterior.log_weights.exp()
    assert ((beta.abs() - 3).abs() < 0.6).all()
    # The likelihood is even, so the odds are the prior's, at either mode.
    share = special.expit(2 * 0.5 * float(weights @ beta.abs()) / 2.5**2)
    assert float(weights @ (beta > 0).double()) == pytest.approx(share, abs=Z * 0.5 / 20)

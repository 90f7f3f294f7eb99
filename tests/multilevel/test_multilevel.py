"""`MultilevelRegression` under `GibbsSampler`, against posteriors without the effects."""

import json

import numpy as np
import pytest
import torch
from scipy import special, stats
from torch.distributions import HalfNormal, Laplace, Normal

from tests.models.glm.families import LAWS, Law
from tests.models.multilevel.integrated import Moments, gaussian_answer, quadrature_answer
from tests.support import Z, warns
from torchsmc import GibbsSampler, InferenceWarning, models
from torchsmc.kernels.compiler import torch_twins
from torchsmc.models import GroupEffects, LinearRegression, MultilevelRegression


def fit(model, rows, **options):
    return GibbsSampler(model, seed=0, progress=False, **options).fit(rows)


def assert_agrees(posterior, answer):
    """Within the errors that the fit itself reports, which must be as small as it promises."""
    assert posterior.exact and posterior.ess >= 400
    assert max(float(value.max()) for value in posterior.r_hat.values()) < 1.01
    joint = posterior.joint
    for name, known in answer.items():
        mean, sd, mcse = (m[name].flatten().numpy() for m in (joint.mean, joint.stddev, joint.mcse))
        error = np.sqrt((mcse / known.sd) ** 2 + 1 / known.ess)
        assert (np.abs(mean - known.mean) / known.sd < np.minimum(Z * error, 0.15)).all(), name
        sd_error = np.sqrt((known.kurtosis - 1) / 4 * (1 / posterior.ess + 1 / known.ess))
        assert (np.abs(np.log(sd / known.sd)) < np.minimum(Z * sd_error, 0.12)).all(), name


def one_factor(sizes):
    return {"g": np.repeat(np.arange(len(sizes)), sizes)}


def nested(random, moved=0.0):
    """34 schools of two classes each. A share of the rows belongs to another school."""
    classes = np.repeat(np.arange(68), 8)
    is_moved = random.random(len(classes)) < moved
    return {"school": np.where(is_moved, random.integers(34, size=544), classes // 2), "c": classes}


# The levels of each grouping, and the sd of the effects.
GAUSSIAN = {
    "a true sd of zero": (lambda _: one_factor([4] * 40), 0.0),
    "five levels": (lambda _: one_factor([10] * 5), 1.5),
    "very unequal groups": (lambda _: one_factor([1] * 25 + [2] * 10 + [30] * 4 + [3000]), 1.0),
    "crossed": (lambda r: {"a": r.integers(36, size=400), "b": r.integers(8, size=400)}, 2.0),
    "nested": (nested, 2.0),
    "nearly nested": (lambda r: nested(r, 0.02), 2.0),
}


@pytest.mark.parametrize("name", GAUSSIAN)
def test_gaussian_rows_match_the_closed_form(name):
    """The second column is constant within the first grouping's levels."""
    random = np.random.default_rng(0)
    groups, sd = GAUSSIAN[name][0](random), GAUSSIAN[name][1]
    counts, levels = (
        {k: int(v.max()) + 1 for k, v in groups.items()},
        np.stack([*groups.values()], 1),
    )
    x = np.stack([random.normal(size=len(levels)), random.normal(size=100)[levels[:, 0]]], 1)
    y = random.normal(1 + x @ [0.5, -1], 0.7)
    y += sum(random.normal(0, sd, counts[k])[v] for k, v in groups.items())
    posterior = fit(MultilevelRegression(LinearRegression(2), counts), (x, levels, y))
    ones = np.ones((len(y), 1))
    assert_agrees(posterior, gaussian_answer(x, y, {k: (v, ones) for k, v in groups.items()}))


@pytest.mark.parametrize(
    ("intercept", "correlated"), [(True, True), (True, False), (False, True)], ids=str
)
def test_slopes_match_the_closed_form(intercept, correlated):
    random, levels = np.random.default_rng(0), np.arange(140) % 20
    x = random.normal(1, 1, (140, 1))
    z = np.hstack([np.ones_like(x), x])[:, 1 - intercept :]
    effects = random.multivariate_normal([0, 0], [[1, -0.5], [-0.5, 0.6]], 20)[:, 1 - intercept :]
    y = random.normal(x[:, 0] + (z * effects[levels]).sum(1), 0.8)
    groups = {"g": GroupEffects(20, [0], intercept, correlated)}
    posterior = fit(MultilevelRegression(LinearRegression(1), groups), (x, levels, y))
    assert_agrees(posterior, gaussian_answer(x, y, {"g": (levels, z, correlated)}))


def test_well_measured_slopes_mix_at_once():
    random, levels = np.random.default_rng(0), np.arange(20_000) % 20
    x, effects = random.normal(size=(20_000, 1)), random.normal(size=(20, 2))
    z = np.hstack([np.ones_like(x), x])
    y = random.normal(x[:, 0] + (z * effects[levels]).sum(1), 0.5)
    model = MultilevelRegression(LinearRegression(1), {"g": GroupEffects(20, [0])})
    posterior = fit(model, (x, levels, y))
    assert max(time.max() for time in posterior.autocorrelation_time.values()) < 5
    assert_agrees(posterior, gaussian_answer(x, y, {"g": (levels, z)}))


def test_nested_slopes_trade_even_from_copies_of_a_column():
    random, classes = np.random.default_rng(0), np.arange(600) % 120
    x = random.normal(size=(600, 1))
    slopes = random.normal(size=40)[classes // 3] + random.normal(size=120)[classes]
    copies = GroupEffects(120, [1], False, slopes_from="z")
    groups = {"s": GroupEffects(40, [0], False), "c": copies}
    rows = {"x": x, "z": np.hstack([x, x]), "groups": np.stack([classes // 3, classes], 1)}
    rows["y"] = random.normal(slopes * x[:, 0], 0.1)
    posterior = fit(MultilevelRegression(LinearRegression(1), groups), rows)
    assert posterior.joint.autocorrelation_time["s"].max() < 10


@pytest.mark.filterwarnings("ignore:the chains disagree")  # in so short a run
def test_no_chain_is_left_where_the_inner_sd_stands_in_for_the_outer():
    """With equal groups, the spread within the schools alone gives the classes' sd."""
    random, classes = np.random.default_rng(0), np.arange(2000) % 200
    x, effects = random.normal(size=(2, 100))[:, classes // 2]
    y = random.normal(x + 0.1 * effects + 0.02 * random.normal(size=200)[classes], 0.02)
    means = np.bincount(classes, y).reshape(100, 2) / 10
    sd = (means.var(1, ddof=1).mean() - 0.02**2 / 10) ** 0.5
    model = MultilevelRegression(LinearRegression(1), {"s": 100, "c": 200})
    rows = x[:, None], np.stack([classes // 2, classes], 1), y
    posterior = GibbsSampler(model, seed=0, progress=False).fit(rows, num_draws=40)
    assert (posterior.draws["c_sd"] / sd).log().abs().max() < (Z + 1.5) / 200**0.5


@pytest.mark.parametrize(("outer", "inner"), [(1.0, 0.0), (0.0, 1.0)])
def test_either_of_two_nested_sds_mixes_where_it_is_zero(outer, inner):
    random, classes = np.random.default_rng(0), np.arange(960) % 120
    effects = (
        outer * random.normal(size=40)[classes // 3] + inner * random.normal(size=120)[classes]
    )
    model = MultilevelRegression(LinearRegression(1), {"s": 40, "c": 120})
    x, levels = random.normal(size=(960, 1)), np.stack([classes // 3, classes], 1)
    posterior = fit(model, (x, levels, random.normal(effects, 0.2)))
    assert max(time.max() for time in posterior.autocorrelation_time.values()) < 10


def two_slopes(noise):
    """The slope is 5 within the groups and -1 between them."""
    random, levels = np.random.default_rng(0), np.arange(180) // 3
    means, within = random.normal(size=60)[levels], 0.2 * random.normal(size=180)
    within -= np.bincount(levels, within)[levels] / 3
    y = 5 * within - means + random.normal(0, 0.3, 60)[levels] + noise * random.normal(size=180)
    return (means + within)[:, None], levels, y


@pytest.mark.parametrize(("noise", "top"), [(0.1, 5.0), (0.7, -0.8)])
def test_the_higher_of_two_modes_is_found(noise, top):
    x, levels, y = two_slopes(noise)
    # The profile likelihood of the slope, which is closed for equal groups.
    slopes = np.linspace(-3, 7, 1001)
    residuals = (y - slopes[:, None] * x.T).reshape(-1, 60, 3)
    within, between = residuals.var(2, ddof=1).mean(1), 3 * residuals.mean(2).var(1)
    pooled = -90 * np.log((2 * within + between) / 3)
    profile = np.where(between > within, -60 * np.log(within) - 30 * np.log(between), pooled)
    assert slopes[profile.argmax()] == pytest.approx(top, abs=0.3)
    posterior = fit(MultilevelRegression(LinearRegression(1), {"g": 60}), (x, levels, y))
    assert abs(posterior.mean["beta"] - slopes[profile.argmax()]) < posterior.stddev["beta"]


def test_two_modes_of_about_one_height_draw_a_warning():
    model = MultilevelRegression(LinearRegression(1), {"g": 60})
    with warns(InferenceWarning, "rival-group-mode"):
        fit(model, two_slopes(0.37))


def test_a_column_of_zeros_keeps_a_prior_that_is_not_gaussian():
    random, levels = np.random.default_rng(0), np.arange(400) % 40
    y = random.normal(3 + random.normal(size=40)[levels])
    regression = LinearRegression(1, prior=Laplace(1.0, 2.0), intercept_prior=Normal(0.0, 2.5))
    posterior = fit(MultilevelRegression(regression, {"g": 40}), (np.zeros((400, 1)), levels, y))
    answer = gaussian_answer(np.zeros((400, 1)), y, {"g": (levels, np.ones((400, 1)))})
    assert_agrees(posterior, answer | {"beta": Moments(1.0, 2 * 2**0.5, 6.0, np.inf)})


def test_many_columns_on_the_torch_twins():
    """x·β is then a matrix product. Under a meta default, a tensor without a device fails."""
    random, levels = np.random.default_rng(0), np.arange(200) % 35
    x = random.normal(size=(200, 18))
    y = random.normal(x[:, 0] + random.normal(size=35)[levels])
    model = MultilevelRegression(LinearRegression(18), {"g": 35})
    with torch.device("meta"), torch_twins():
        posterior = fit(model, (x, levels, y))
        assert posterior.predict((x[:2], np.array([0, -1]))).isfinite().all()
    assert_agrees(posterior, gaussian_answer(x, y, {"g": (levels, np.ones((200, 1)))}))


@pytest.mark.parametrize("name", ["radon_mn", "radon_all"])
def test_radon(name, data_dir):
    data, known = (
        json.loads((data_dir / "posteriordb" / f"{name}.{part}.json").read_text())
        for part in ("data", "reference")
    )
    regression = LinearRegression(1, prior=Normal(0.0, 10.0), sigma_prior=HalfNormal(1.0))
    counties = GroupEffects(data["J"], sd_prior=HalfNormal(1.0))
    x, levels = np.array(data["floor_measure"], float)[:, None], np.array(data["county_idx"]) - 1
    model = MultilevelRegression(regression, {"g": counties})
    posterior = fit(model, (x, levels, np.array(data["log_radon"])))
    names = {"beta": "beta", "intercept": "mu_alpha", "sigma": "sigma_y", "g_sd": "sigma_alpha"}
    assert_agrees(
        posterior,
        {k: Moments(known[v]["mean"], known[v]["sd"], 3.5, np.inf) for k, v in names.items()},
    )


OTHER_LAWS = {
    "logistic": Law(
        models.LogisticRegression,
        lambda y, eta: special.log_expit((2 * y - 1) * eta),
        lambda random, eta: random.logistic(eta) > 0,
    ),
    "probit": Law(
        models.ProbitRegression,
        lambda y, eta: special.log_ndtr((2 * y - 1) * eta),
        lambda random, eta: random.normal(eta) > 0,
    ),
    "Poisson": Law(
        models.PoissonRegression,
        lambda y, eta: stats.poisson.logpmf(y, np.exp(eta)),
        lambda random, eta: random.poisson(np.exp(eta)),
    ),
    "ordinal": Law(
        lambda size: models.OrdinalRegression(size, 3),
        LAWS["ordinal"].log_density,
        lambda random, eta: np.digitize(random.logistic(eta), [-1.0, 0.5]),
    ),
}


@pytest.mark.parametrize(
    ("name", "num_groups", "size", "sd"),
    [
        ("logistic", 2000, 3, 2.0),  # where Laplace's approximation is far off
        ("logistic", 40, 4, 0.0),
        ("logistic", 100, 3, 3.0),
        ("logistic", 5, 12, 1.0),
        ("Poisson", 500, 1, 0.6),
        ("probit", 200, 3, 1.0),
        ("binomial", 40, 1, 1.0),
        ("ordinal", 200, 2, 1.0),
        ("negative binomial", 20, 3, 0.7),
        ("gamma", 20, 3, 0.7),
        ("Weibull", 20, 3, 0.7),
        ("Student", 20, 3, 1.0),
    ],
)
def test_other_families_match_quadrature(name, num_groups, size, sd):
    random, law = np.random.default_rng(0), (LAWS | OTHER_LAWS)[name]
    levels = np.repeat(np.arange(num_groups), size)
    x = random.integers(2, size=(len(levels), 1)) - 0.5
    y = law.draw(random, x[:, 0] - 0.3 + random.normal(0, sd, num_groups)[levels]).astype(float)
    more = {}
    if name in ("binomial", "gamma"):
        more = {"weights": random.integers(3, size=len(y)) * 1.0, "offset": random.random(len(y))}
    regression = law.make(1)
    model = MultilevelRegression(regression, {"g": num_groups})
    posterior = fit(model, {"x": x, "groups": levels, "y": y, **more})
    sizes = {k: (p.batch_shape + p.event_shape).numel() for k, p in regression.priors.items()}
    by_group = [c.reshape(num_groups, size, *c.shape[1:]) for c in (x, y, *more.values())]
    assert_agrees(posterior, quadrature_answer(law.log_density, sizes, *by_group))

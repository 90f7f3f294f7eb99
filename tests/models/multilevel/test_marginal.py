"""Groups as rows, against dense Gaussians and brute-force sums in NumPy."""

import json
import math
import os
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import special, stats
from torch.distributions import HalfNormal, Normal

from tests.models.glm.families import LAWS, Law
from tests.support import (
    Answer,
    Z,
    assert_matches,
    make_filter,
    posterior_of,
    quadrature,
    raises,
    warns,
)
from torchsmc import DataError, InferenceWarning, Posterior, models
from torchsmc.core.space import Space
from torchsmc.data.batch import count_bytes, split
from torchsmc.data.ledger import Ledger
from torchsmc.kernels.compiler import torch_twins
from torchsmc.kernels.operands import Rungs
from torchsmc.models import LinearRegression, LogisticRegression, MarginalRegression
from torchsmc.runtime.rng import make_generator

FAMILIES = {
    **{name: law for name, law in LAWS.items() if name != "multinomial"},
    "logistic": Law(
        LogisticRegression,
        lambda y, eta: special.log_expit((2 * y - 1) * eta),
        lambda random, eta: random.logistic(size=len(eta)) < eta,
    ),
    "probit": Law(
        models.ProbitRegression,
        lambda y, eta: special.log_ndtr((2 * y - 1) * eta),
        lambda random, eta: random.normal(size=len(eta)) < eta,
    ),
    "Poisson": Law(
        models.PoissonRegression,
        lambda y, eta: y * eta - np.exp(eta) - special.gammaln(y + 1),
        lambda random, eta: random.poisson(np.exp(eta)),
    ),
    "linear": Law(
        LinearRegression,
        lambda y, eta, sigma: stats.norm.logpdf(y, eta, sigma[:, None]),
        lambda random, eta: random.normal(eta),
    ),
}


def simulate(name, sizes, sd=1.0, shift=0.0, seed=0):
    random = np.random.default_rng(seed)
    groups = random.permutation(np.repeat(np.arange(len(sizes)), sizes))
    x = random.standard_normal((len(groups), 2))
    eta = shift + x[:, 0] / 2 + sd * random.standard_normal(len(sizes))[groups]
    return {"x": x, "groups": groups, "y": FAMILIES[name].draw(random, eta).astype(float)}


def particle(model, **values):
    space = Space(model)
    theta = space.constrain(space.landmarks(1))
    return theta | {k: torch.full_like(theta[k], value) for k, value in values.items()}


def covariance(theta):
    sd = theta["group_sd"][0].numpy()
    below = np.zeros((len(sd), len(sd)))
    below[np.tril_indices(len(sd), -1)] = theta["group_cor"][0] if "group_cor" in theta else 0
    return (below + below.T + np.eye(len(sd))) * np.outer(sd, sd)


def predictors(theta, rows, level):
    own = {name: column[rows["groups"] == level] for name, column in rows.items()}
    eta = own["x"] @ theta["beta"][0].numpy() + float(theta.get("intercept", 0))
    z = np.column_stack([np.ones(len(eta)), own["x"]])[:, : theta["group_sd"].shape[1]]
    return own, eta + own.get("offset", 0), z


def on_a_grid(name, theta, rows, level, count=2001, reach=9.0):
    """A group's log-likelihood, and the grid's effects with their posterior weights."""
    own, eta, z = predictors(theta, rows, level)
    axis, size = np.linspace(-reach, reach, count), z.shape[1]
    white = np.stack(np.meshgrid(*[axis] * size), -1).reshape(-1, size)
    effects = white @ np.linalg.cholesky(covariance(theta)).T
    extras = {k: theta[k].numpy() for k in ("sigma", "nu", "shape", "cutpoints") if k in theta}
    with np.errstate(all="ignore"):
        terms = FAMILIES[name].log_density(own["y"], eta + effects @ z.T, **extras)
    heights = (terms * own.get("weights", 1)).sum(1) + stats.norm.logpdf(white).sum(1)
    cell = size * math.log(axis[1] - axis[0])
    return special.logsumexp(heights) + cell, effects, special.softmax(heights)


def as_posterior(model, theta, count):
    draws = {name: value.expand(count, *value.shape[1:]) for name, value in theta.items()}
    evenly = torch.full((count,), -math.log(count), dtype=torch.float64)
    return Posterior(model, draws, evenly, 0.0, True, 1, Ledger())


@pytest.fixture(params=["kernel", "torch, the finest rule", "torch, rule by rule"])
def way(request, monkeypatch):
    """A GPU takes the finest rule at once, unless there are many rows."""
    block, cheap = (500, 0) if request.param == "torch, rule by rule" else (2**18, 1000)
    monkeypatch.setattr("torchsmc.kernels.lockstep_twin._BLOCK", block)
    monkeypatch.setattr("torchsmc.kernels.lockstep_twin._CHEAP_BLOCKS", cheap)
    with nullcontext() if request.param == "kernel" else torch_twins():
        yield


@pytest.mark.parametrize("name", FAMILIES)
def test_each_family_with_weights_and_offsets(name):
    rows, random = simulate(name, [1, 2, 3, 12]), np.random.default_rng(1)
    rows |= {"weights": random.uniform(0, 2, 18), "offset": random.normal(size=18)}
    model = MarginalRegression(FAMILIES[name].make(2))
    theta, batch = particle(model), model.by_group(rows)
    expected = [on_a_grid(name, theta, rows, level)[0] for level in range(4)]
    np.testing.assert_allclose(model.log_prob(theta, batch)[0], expected, atol=2e-5)
    if name in ("linear", "logistic", "ordinal", "Weibull", "Student"):
        with torch_twins():
            np.testing.assert_allclose(model.log_prob(theta, batch)[0], expected, atol=2e-5)


@pytest.mark.parametrize(
    ("name", "sizes", "sd", "shift", "count"),
    [
        ("logistic", [3] * 8, 2.0, 0, 2001),
        ("logistic", [3] * 8, 5.0, 0, 2001),
        ("logistic", [3, 40], 1e-9, 0, 2001),
        ("logistic", [1, 600], 1.0, 0, 2001),
        ("Poisson", [1, 2], 1.0, 12, 100_001),
    ],
)
def test_hard_groups(name, sizes, sd, shift, count, way):
    rows, model = simulate(name, sizes, sd, shift), MarginalRegression(FAMILIES[name].make(2))
    theta = particle(model, group_sd=sd, intercept=0.7 * shift)
    expected = [on_a_grid(name, theta, rows, level, count)[0] for level in range(len(sizes))]
    np.testing.assert_allclose(model.log_prob(theta, model.by_group(rows))[0], expected, atol=2e-5)


def two_clusters():
    """Each group has a mode at either cluster, 30 scales apart."""
    y = np.concatenate([[-3.0, 3.0], np.tile([-3.0, 3.0], 10)])
    model = MarginalRegression(models.StudentRegression(2))
    theta = particle(model, group_sd=3.0, sigma=0.2, nu=3.0)
    return model, theta, {"x": np.zeros((22, 2)), "groups": np.arange(22).clip(1, 2) - 1, "y": y}


def test_students_two_modes_both_count(way):
    model, theta, rows = two_clusters()
    expected = [on_a_grid("Student", theta, rows, level, 6001)[0] for level in (0, 1)]
    np.testing.assert_allclose(model.log_prob(theta, model.by_group(rows))[0], expected, atol=1e-4)


@pytest.mark.parametrize(("slopes", "count", "tolerance"), [([0], 101, 3e-4), ([0, 1], 41, 1e-3)])
def test_correlated_slopes_by_quadrature(slopes, count, tolerance, way):
    rows, model = (
        simulate("logistic", [1, 6]),
        MarginalRegression(LogisticRegression(2), slopes=slopes),
    )
    theta = particle(model)
    expected = [on_a_grid("logistic", theta, rows, level, count, 6.0)[0] for level in (0, 1)]
    found = model.log_prob(theta, model.by_group(rows))[0]
    np.testing.assert_allclose(found, expected, atol=tolerance)


def test_gaussian_groups_of_any_size_match_the_dense_density():
    rows = simulate("linear", [1, 2, 7, 8, 8, 200])
    model = MarginalRegression(LinearRegression(2), slopes=[0, 1])
    theta, expected = particle(model), []
    for own, eta, z in (predictors(theta, rows, level) for level in range(6)):
        dense = z @ covariance(theta) @ z.T + float(theta["sigma"]) ** 2 * np.eye(len(z))
        expected.append(stats.multivariate_normal.logpdf(own["y"], eta, dense))
    np.testing.assert_allclose(model.log_prob(theta, model.by_group(rows))[0], expected, rtol=1e-11)


@pytest.mark.parametrize("name", ["linear", "Poisson"])
def test_particles_keep_their_places_across_blocks_of_lanes(name):
    model = MarginalRegression(FAMILIES[name].make(2))
    space, batch = Space(model), model.by_group(simulate(name, [1, 4, 9]))
    noise = torch.randn(37, space.dimension, generator=make_generator(0, "cpu")).double()

    def values_and_slopes(points):
        values = model.log_prob(space.constrain(points.requires_grad_()), batch)
        return torch.cat([values, *torch.autograd.grad(values.square().sum(), points)], 1)

    alone = torch.cat([values_and_slopes(point[None] / 4) for point in noise])
    torch.testing.assert_close(values_and_slopes(noise / 4), alone, rtol=1e-4, atol=1e-4)


def test_one_large_group_pads_no_other():
    rows, model = simulate("linear", [1] * 2000 + [20_000]), MarginalRegression(LinearRegression(2))
    batch = model.by_group(rows)
    assert count_bytes(batch) < 80 * 22_000
    assert count_bytes(model._prepare(batch)) < 100 * 2000


@pytest.mark.parametrize(
    ("name", "slopes"), [("linear", [0, 1]), ("Poisson", [0]), ("ordinal", []), ("Student", [])]
)
def test_gradients_match_differences(name, slopes, way):
    model = MarginalRegression(FAMILIES[name].make(2), slopes=slopes, tolerance=1e-9)
    space, batch = Space(model), model.by_group(simulate(name, [1, 4, 9]))
    point = space.landmarks(1).requires_grad_()
    steps = 1e-4 * torch.eye(space.dimension, dtype=torch.float64)
    above, below = (
        model.log_prob(space.constrain(point.detach() + s), batch) for s in (steps, -steps)
    )
    (gradient,) = torch.autograd.grad(model.log_prob(space.constrain(point), batch).sum(), point)
    np.testing.assert_allclose(gradient[0], (above - below).sum(1) / 2e-4, atol=1e-4)


@pytest.mark.parametrize("name", ["linear", "logistic", "Poisson", "Weibull", "Student"])
def test_wild_particles_get_no_nan_and_no_false_peak(name, way):
    model = MarginalRegression(FAMILIES[name].make(2))
    space, batch = Space(model), model.by_group(simulate(name, [3, 8]))
    noise = torch.randn(64, space.dimension, generator=make_generator(0, "cpu")).double()
    values = model.log_prob(space.constrain(noise * torch.logspace(0, 1.5, 64)[:, None]), batch)
    assert not values.isnan().any() and values.max() < 3


@pytest.mark.parametrize(
    ("name", "way"),
    [*((name, "kernel") for name in ("linear", "logistic", "Student")), ("logistic", "torch")],
    indirect=["way"],
)
def test_effects_are_drawn_from_their_conditional(name, way):
    if name == "Student":
        (model, theta, rows), count = two_clusters(), 6001
    else:
        model = MarginalRegression(FAMILIES[name].make(2), slopes=[0])
        theta, rows, count = particle(model, group_sd=3.0), simulate(name, [1, 3], 3.0), 201
    posterior = as_posterior(model, theta, 2000)
    draws = model.with_effects(posterior, rows, num_levels=3, seed=0).joint.draws["group"]
    assert draws.dtype == torch.float32
    for level in (0, 1):
        _, effects, weights = on_a_grid(name, theta, rows, level, count, 6.0)
        for power in (1, 2, 3):
            mean = weights @ effects**power
            error = np.sqrt(weights @ (effects**power - mean) ** 2 / 2000)
            assert (np.abs(draws[:, level].pow(power).mean(0).numpy() - mean) < Z * error).all()
    assert stats.kstest(draws[:, 2, 0] / 3, "norm").pvalue > 1e-5  # a level with no rows


def three_binary_rows(num_groups, sd):
    """With x at zero, a group is its count of successes. The answer is for the intercept and sd."""
    rows = simulate("logistic", [3] * num_groups, sd)
    rows["x"] = np.zeros((3 * num_groups, 1))
    counts = np.bincount(np.bincount(rows["groups"], rows["y"]).astype(int), minlength=4)
    white = np.linspace(-7, 7, 141)

    def log_joint(intercept, sd):
        p = special.expit(intercept[:, None] + sd[:, None] * white)
        each = [np.log(p**k * (1 - p) ** (3 - k) @ stats.norm.pdf(white) / 10) for k in range(4)]
        prior = stats.norm.logpdf(intercept, 0, 2.5) + stats.t.logpdf(sd, 3, 0, 2.5) + math.log(2)
        return counts @ each + prior

    own = quadrature(log_joint, np.linspace(-1, 1, 41), (np.arange(80) + 0.5) * (2.5 + sd) / 80)
    return rows, Answer(np.append(0, own.mean), np.append(2.5, own.sd), *own[2:])


@pytest.mark.parametrize(("num_groups", "sd"), [(300, 2.0), (60, 0.0)])
def test_three_binary_rows_a_group(num_groups, sd):
    rows, answer = three_binary_rows(num_groups, sd)
    posterior = make_filter(MarginalRegression(LogisticRegression(1))).fit(rows)
    assert posterior.exact and posterior.num_rows == num_groups
    assert_matches(posterior, answer, evidence_sd=0.045)


def test_update_with_new_groups_and_a_checkpoint(tmp_path):
    rows, answer = three_binary_rows(300, 2.0)
    model = MarginalRegression(LogisticRegression(1))
    first, second = split(model.by_group(rows), 200)
    make_filter(model, checkpoint=tmp_path / "run.pt").fit(first)
    posterior = make_filter(model).load(tmp_path / "run.pt").update(second)
    assert_matches(posterior, answer, evidence_sd=0.045)


def test_radon():
    folder = Path(os.environ.get("TORCHSMC_DATA", "")) / "posteriordb"
    if not folder.exists():
        pytest.skip("needs posteriordb")
    data, known = (
        json.loads((folder / f"radon_mn.{k}.json").read_text()) for k in ("data", "reference")
    )
    x, county = np.array(data["floor_measure"], float)[:, None], np.array(data["county_idx"]) - 1
    rows = x, county, np.array(data["log_radon"])
    regression = LinearRegression(1, prior=Normal(0.0, 10.0), sigma_prior=HalfNormal(1.0))
    model = MarginalRegression(regression, "county", sd_prior=HalfNormal(1.0))
    posterior = model.with_effects(make_filter(model).fit(rows), rows, seed=0)

    def moments(names):
        return (np.array([known[name][k] for name in names]) for k in ("mean", "sd"))

    answer = Answer(
        *moments(["beta", "mu_alpha", "sigma_y", "sigma_alpha"]), known["_log_evidence"]
    )
    assert_matches(posterior, answer, evidence_sd=0.015)  # the reference has two decimals
    mean, sd = moments([f"alpha[{k + 1}]" for k in range(85)])
    alpha = posterior.joint.draws["county"][..., 0] + posterior.joint.draws["intercept"][:, None]
    assert np.abs(np.log(alpha.std(0).numpy() / sd)).max() < Z / math.sqrt(800)
    predicted = posterior.predict((np.zeros((85, 1)), np.arange(85))).numpy()
    assert np.abs((predicted - mean) / sd).max() < Z / math.sqrt(400)


def test_predict_averages_over_the_population():
    model = MarginalRegression(models.PoissonRegression(2))
    posterior = as_posterior(model, particle(model, intercept=0.5, group_sd=1.2), 2)
    assert posterior.predict(np.zeros((1, 2))).item() == pytest.approx(math.exp(0.5 + 1.2**2 / 2))


def test_intervals_hold_the_spread_between_groups():
    model = MarginalRegression(LinearRegression(2))
    posterior = as_posterior(model, particle(model, intercept=0, sigma=3, group_sd=4), 4000)
    for of, sd in ("outcome", 5), ("mean", 4):
        upper = posterior.predict_interval(np.zeros((1, 2)), 0.6827, of=of)[1].item()
        assert upper == pytest.approx(sd, rel=Z * 1.51 / math.sqrt(4000))  # a quantile's error


def test_draws_of_effects_are_bounded_by_bytes():
    model, rows = MarginalRegression(LinearRegression(2)), simulate("linear", [2] * 50)
    posterior = as_posterior(model, particle(model), 100)
    joint = model.with_effects(posterior, rows, max_bytes=4000).joint
    assert joint.draws["group"].shape == (20, 50, 1)
    with raises(ValueError, "too-many-levels", "max_bytes"):
        model.with_effects(posterior, rows | {"groups": rows["groups"] * 10**9})
    with raises(DataError, "split-group"):
        model.with_effects(posterior, [model.by_group(rows)] * 2)


def test_effects_are_drawn_a_block_of_groups_at_a_time(monkeypatch):
    model, rows = MarginalRegression(LinearRegression(2)), simulate("linear", [10] * 20)
    prepare, sizes = model._prepare, []
    monkeypatch.setattr("torchsmc.data.stream._MAX_BLOCK_BYTES", 3000)
    monkeypatch.setattr(model, "_prepare", lambda b: sizes.append(len(b["level"])) or prepare(b))
    model.with_effects(as_posterior(model, particle(model), 16), rows, num_levels=20)
    assert sum(sizes) == 20 and max(sizes) < 5


def test_a_coarse_rule_is_never_silent():
    model = MarginalRegression(LogisticRegression(2), tolerance=1.0)
    with warns(InferenceWarning, "coarse-quadrature", "group"):
        make_filter(model, 100).fit(simulate("logistic", [3] * 150, 5.0))


def test_a_second_mode_of_the_sd_is_never_silent():
    """Within groups the slope is 0, and between them it is 1. Each mode fits one of them."""
    groups = np.repeat(np.arange(40), 2)
    means = np.linspace(-1.7, 1.7, 40)[groups]
    x = means + np.tile([-0.065, 0.065], 40)
    rows = x[:, None], groups, np.exp(6 + means).round()
    with warns(InferenceWarning, "rival-sd", "group"):
        make_filter(MarginalRegression(models.PoissonRegression(1)), 100).fit(rows)


@pytest.mark.parametrize("name", ["linear", "Poisson"])
def test_the_torch_twin_makes_every_tensor_on_the_models_device(name, monkeypatch):
    """Under a meta default, a tensor made without a device has no values and fails."""
    # Draws are the kernel's only if they come from the same grids.
    monkeypatch.setattr("torchsmc.kernels.lockstep_twin._Blocks.tables", Rungs.tables)
    model, rows = MarginalRegression(FAMILIES[name].make(2), tolerance=0.1), simulate(name, [1, 9])
    posterior, centre = as_posterior(model, particle(model), 16), Space(model).landmarks(1)[0]

    def expansion():
        batch = model._prepare(model.by_group(rows))
        found = model.expander(Space(model), centre, torch.ones_like(centre).diag() / 10)(batch)
        return found.roughness, *found.total(None, None)

    compiled = *expansion(), model.with_effects(posterior, rows, seed=0).log_predictive(rows)
    with torch.device("meta"), torch_twins():
        twins = *expansion(), model.with_effects(posterior, rows, seed=0).log_predictive(rows)
    torch.testing.assert_close(twins, compiled, rtol=0.02, atol=0.02)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"groups": np.array([0, -1, 1])}, "row 1.*not a level"),
        ({"groups": np.array([0, 0.5, 1])}, "row 1.*not a level"),
        ({"groups": np.array([0, np.nan, 1])}, "row 1.*not a level"),
        ({"y": np.array([0, 1, 2])}, "row 2.*label"),
        ({"x": np.zeros((3, 5))}, "2 features"),
    ],
)
def test_bad_rows_are_named(change, message):
    with pytest.raises(DataError, match=message):
        MarginalRegression(LogisticRegression(2)).by_group(simulate("logistic", [1, 2]) | change)


def test_what_it_cannot_do_is_refused(monkeypatch):
    with raises(ValueError, "too-many-effects", "group"):
        MarginalRegression(LogisticRegression(3), slopes=[0, 1, 2])
    with raises(ValueError, "too-many-effects", "group"):
        MarginalRegression(models.StudentRegression(3), slopes=[0])
    with raises(ValueError, "too-many-effects", "group"):
        MarginalRegression(LinearRegression(64), slopes=range(64))
    with monkeypatch.context() as patch, raises(ValueError, "no-quadrature"):
        patch.setattr(type(LogisticRegression(1).family), "is_log_concave", False)
        MarginalRegression(LogisticRegression(1))
    rows = tuple(simulate("logistic", [1, 2]).values())
    with raises(DataError, "batch-form"):  # batches of plain rows would cut groups
        make_filter(MarginalRegression(LogisticRegression(2))).fit([rows, rows])


def test_new_rows_may_be_a_dict_and_a_check_asks_for_effects():
    model = MarginalRegression(LinearRegression(1), slopes=[0], slopes_from="z")
    draw = {"beta": [1.0], "intercept": 0.0, "sigma": 3.0}
    draw |= {"group_sd": [1e-9, 2.0], "group_cor": [0.0]}
    posterior = posterior_of(model, **{name: [value] * 1000 for name, value in draw.items()})
    new = {"x": [[1.0]], "z": [[2.0]], "offset": [10.0]}
    drawn = posterior.simulate(new, 4000, seed=0)
    assert abs(drawn.mean() - 11) < Z * 5 / 4000**0.5
    assert abs(drawn.std() - 5) < Z * 5 / 8000**0.5
    lower, upper = posterior.predict_interval(new)
    assert lower < posterior.predict(new) < upper
    with raises(DataError, "no-effects", saying="with_effects"):
        posterior.check(new | {"groups": [0], "y": [0.0]})

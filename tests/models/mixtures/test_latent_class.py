import math
from functools import cache, partial

import numpy as np
import pytest
import torch
from scipy import stats
from scipy.special import logsumexp
from torch.distributions import Gamma, LogNormal

from tests.models.mixtures.partitions import (
    Exact,
    assert_mean,
    assert_partitions,
    assert_predicts,
    categorical_marginal,
    gaussian_marginal,
    log_prior,
    partitions,
    sample,
)
from tests.support import Z, chained_evidence_sd, make_filter, raises, warns
from torchsmc import DataError, InferenceWarning
from torchsmc.kernels.compiler import torch_twins
from torchsmc.models import LatentClassMixture
from torchsmc.rejuvenators import AdaptiveBatchGibbs, KernelShrinkage, MetropolisHastings

FULL = np.array([[0, 0, 1], [0, 1, 1], [1, 2, 0], [1, 2, 0], [0, 1, 1], [1, 0, 0]])
GAPS = np.array([[0, 0, 1], [0, -1, 1], [1, 2, 0], [1, 2, -1], [-1, -1, -1], [-1, 0, 0]])
NEW = np.array([[0, 0, 1], [1, -1, 0], [1, 2, 1]])
PRIOR = {"alpha": 1.5, "beta": [0.5, 2.0, 1.0], "base": [None, [1, 2, 5], None]}
MARGINAL = partial(categorical_marginal, pseudo_counts=[[0.25] * 2, [0.25, 0.5, 1.25], [0.5] * 2])


def small_model(limit, device, **options):
    options = {"max_components": 8, **PRIOR, **options}
    return LatentClassMixture([2, 3, 2], limit, **options).to(device)


@cache
def exact(limit, gaps=True):
    return Exact(GAPS if gaps else FULL, MARGINAL, 1.5, limit)


def planted(num_rows, num_attributes, seed=0):
    random = np.random.default_rng(seed)
    ones = np.where(random.random((3, num_attributes)) < 0.5, 0.1, 0.9)
    classes = random.choice(3, num_rows, p=[0.5, 0.3, 0.2])
    return (random.random((num_rows, num_attributes)) < ones[classes]).astype(int), classes, ones


@pytest.mark.parametrize("limit", [2, None])
@pytest.mark.parametrize(
    ("gaps", "missing", "options"),
    [
        (False, "omit", {}),
        (True, "omit", {}),
        (True, "impute", {}),
        (True, "impute", {"batch_size": 4}),
        (True, "omit", {"batch_size": 0.5}),
        (True, "omit", {"batch_size": 4, "collapsed": True}),
    ],
)
def test_chains_match_enumeration(limit, gaps, missing, options, device):
    if device.type != "cpu" and "batch_size" in options:
        limit = limit or 8  # other devices' mini-batch chains are truncated
    answer = exact(limit, gaps)
    posterior = sample(small_model(limit, device, missing=missing), answer.rows, 2000, **options)
    assert_predicts(posterior, answer, NEW)
    assert_partitions(posterior, answer)


def test_torch_chains_match_enumeration(device):
    with torch_twins():
        posterior = sample(small_model(3, device), GAPS, 80, 10, chains=16, batch_size=4)
    assert_predicts(posterior, exact(3), NEW)


@pytest.mark.parametrize("limit", [3, None])
def test_queries_match_enumeration(limit, device):
    model, answer = small_model(limit, device), exact(limit)
    posterior = sample(model, GAPS, 4000)
    error = Z * math.sqrt(0.25 * 2 / 8000)  # a probability's, with τ below 2
    close = partial(np.testing.assert_allclose, atol=error, rtol=0)
    close(model.co_clustering(posterior, GAPS).cpu(), answer.together())
    close(model.count_components(posterior)[:4].cpu(), answer.num_components()[:4])
    joints = np.array([answer.predictive([1, value, -1]) for value in range(3)])
    found = model.predict_attribute(posterior, np.array([[1, 0, -1], [1, -1, -1]]), 1)
    close(found.cpu(), [joints / joints.sum()] * 2)
    last = np.argmax([answer.predictive([1, -1, value]) for value in range(2)])
    filled = model.impute(posterior, np.array([[1, -1, -1], [0, 1, 1]]))
    assert filled.tolist() == [[1, joints.argmax(), last], [0, 1, 1]]


@pytest.mark.parametrize(("limit", "compiled"), [(None, True), (3, True), (3, False)])
def test_sampled_concentrations_match_quadrature(limit, compiled, device):
    rows = np.array([[0, 1], [0, 1], [0, 1], [2, 0], [2, -1]])
    grid = np.exp(np.linspace(-4.5, 3, 12))
    prior = stats.gamma(2).logpdf(grid) + np.log(grid)
    # Given a partition, α and each β are independent, so one-dimensional sums do.
    totals, means = [], []
    for parts in (p for p in partitions(5) if len(p) <= (limit or 5)):
        levels = [[log_prior(parts, alpha, limit) for alpha in grid]]
        for column, size in enumerate((3, 2)):
            blocks = [rows[list(part)][:, [column]] for part in parts]
            of_beta = [[[beta / size] * size] for beta in grid]
            levels.append([sum(categorical_marginal(b, c) for b in blocks) for c in of_beta])
        sums = logsumexp(levels + prior, 1, keepdims=True)
        totals.append(sums.sum())
        means.append(np.exp(levels + prior - sums) @ np.log(grid))
    expected = np.exp(totals - logsumexp(totals)) @ means

    model = LatentClassMixture([3, 2], limit, Gamma(2.0, 1.0), Gamma(2.0, 1.0), max_components=6)
    if compiled:
        posterior = sample(model.to(device), rows, 4000)
    else:
        with torch_twins():
            posterior = sample(model.to(device), rows, 150, 20, chains=16, batch_size="full")
    drawn = torch.cat([posterior.draws["alpha"][:, None], posterior.draws["beta"]], 1)
    assert_mean(drawn.log(), expected, posterior.num_chains)


@pytest.mark.parametrize("options", [{}, {"batch_size": 2}])
def test_real_attributes_beside_categorical_ones(options, device):
    nan = math.nan
    rows = np.array([[-1, 0, 5], [-0.5, 0, nan], [2, 1, 7], [nan, nan, 6.5], [2.5, -1, 4]])

    def marginal(rows):
        first = gaussian_marginal(rows[:, [0]], 0.0, 1.0, 0.5, 5)
        last = gaussian_marginal(rows[:, [2]], 5.0, 3.0, 0.5, 5)
        return first + last + categorical_marginal(rows[:, [1]], [[0.5, 0.5]])

    model = LatentClassMixture([None, 2, None], 3, mean=[0, 5], scale=[1, 3], kappa=0.5, dof=5)
    posterior, answer = sample(model.to(device), rows, 2000, **options), Exact(rows, marginal, 1, 3)
    assert_predicts(posterior, answer, np.array([[-1, 0, nan], [2, 1, 6]]))


def test_gaps_are_filled_from_real_and_categorical_attributes(device):
    random = np.random.default_rng(0)
    classes = random.integers(2, size=200)
    rows = np.c_[classes, random.normal(20_000 + 30_000 * classes, 2000)]
    model = LatentClassMixture([2, None], 2).to(device)
    posterior = sample(model, rows, 100)
    queries = np.array([[-1, 49_000], [0, math.nan]])
    filled = model.impute(posterior, queries).cpu()
    assert filled[0].tolist() == [1, 49_000] and queries[0, 0] == -1
    # The prior gives the other class a chance of 1 in 200 of this code, which adds 150.
    assert abs(filled[1, 1] - rows[classes == 0, 1].mean() - 150) < Z * 200 / math.sqrt(100) + 30
    assert model.predict_attribute(posterior, queries, 1)[1].item() == pytest.approx(filled[1, 1])


@pytest.mark.parametrize("rejuvenator", [AdaptiveBatchGibbs(), MetropolisHastings()])
def test_filter_evidence_matches_enumeration(rejuvenator, device):
    posterior = make_filter(small_model(2, device), rejuvenator=rejuvenator).fit(GAPS)
    assert abs(posterior.log_evidence - exact(2).log_evidence) < Z * chained_evidence_sd(posterior)


@pytest.mark.filterwarnings("ignore:the truncation binds")
def test_truncated_evidence_and_its_correction(device):
    rows, limit = np.array([[0, 0, 1]] * 3 + [[1, 2, 0]] * 3), 4
    model = small_model(None, device, max_components=limit, alpha=3.0)
    posterior = make_filter(model, 20_000).fit(rows)
    truncated, infinite = Exact(rows, MARGINAL, 3.0, limit), Exact(rows, MARGINAL, 3.0, None)
    reachable = infinite.log_evidence + math.log(infinite.num_components()[: limit + 1].sum())
    error = Z * chained_evidence_sd(posterior, 8000)
    assert abs(reachable - truncated.log_evidence) > 2 * error
    assert abs(posterior.log_evidence - truncated.log_evidence) < error
    assert abs(model.untruncated_log_evidence(posterior, rows) - reachable) < error


def test_evidence_with_rows_too_wide_to_absorb_at_once(device):
    rows = planted(6, 12)[0]
    answer = Exact(rows, partial(categorical_marginal, pseudo_counts=[[0.5] * 2] * 12), 1.0, 2)
    model = LatentClassMixture([2] * 12, 2).to(device)
    posterior = make_filter(model, rejuvenator=AdaptiveBatchGibbs()).fit(rows)
    assert posterior.history[-1].rejuvenations > len(rows)
    assert abs(posterior.log_evidence - answer.log_evidence) < Z * chained_evidence_sd(posterior)


def test_one_pass_filter_agrees_with_the_chains(device):
    ones = np.array([[0.15, 0.15, 0.85, 0.15], [0.85, 0.85, 0.15, 0.85]])
    random = np.random.default_rng(0)
    rows = (random.random((1000, 4)) < ones[random.choice(2, 1000, p=[0.7, 0.3])]).astype(int)
    model = LatentClassMixture([2] * 4, 2).to(device)
    move = KernelShrinkage(1.0, simplex_kernel="gaussian")
    with warns(InferenceWarning, "shrinkage-particles"):
        cloud = make_filter(model, 250, rejuvenator=move, start_rows=600).fit(rows)
    chains = sample(model, rows, 500)
    assert not cloud.exact
    assert (
        abs(cloud.mean["weights"].max() - chains.mean["weights"].max())
        < chains.stddev["weights"][0]
    )


@pytest.mark.parametrize("options", [{}, {"batch_size": "full", "collapsed": False}])
def test_hundreds_of_attributes_do_not_underflow(options, device):
    rows, classes, _ = planted(60, 900)
    model = LatentClassMixture([2] * 900, 3, beta=2.0).to(device)
    with warns(InferenceWarning, "too-few-draws"):
        posterior = sample(model, rows, 3, 5, **options)
    found = posterior.predict(rows).argmax(1).cpu().numpy()
    assert ((found[:, None] == found) == (classes[:, None] == classes)).all()
    unlike = 1 - rows[:1]
    assert -math.inf < posterior.log_predictive(unlike).item() < -745
    assert model.predict_attribute(posterior, unlike, 0).sum().item() == pytest.approx(1)


def test_profiles_are_aligned_and_classes_counted(device):
    rows, classes, ones = planted(300, 14)
    model = LatentClassMixture([2] * 14, max_components=10).to(device)
    posterior = sample(model, rows, 300, sweeps=None)
    assert model.count_components(posterior, min_rows=30)[3] > 0.9
    largest = posterior.mean["weights"].argsort(descending=True)[:3]
    profiles = torch.stack(model.profiles(posterior), 1)[largest, :, 1].cpu().numpy()
    assert np.abs(profiles - ones).max() < Z * math.sqrt(0.09 / 60)
    assert (model.cluster(posterior, rows).cpu().numpy() == classes).mean() > 0.95


def test_empty_rows_and_unseen_values(device):
    model = LatentClassMixture([2, 4], 1, beta=2.0).to(device)
    posterior = sample(model, np.array([[0, 1], [0, 1], [-1, -1], [1, 0]]), 100)
    found = posterior.log_predictive(np.array([[-1, -1], [-1, 3], [0, 1]])).exp()
    np.testing.assert_allclose(found.cpu(), [1, 0.5 / 5, 3 / 5 * 2.5 / 5])


@pytest.mark.parametrize("value", [3, -2, 1.5, math.inf, 65_536])
def test_a_bad_code_is_named(value, device):
    rows, model = np.array([[0, 0, 0]] * 4 + [[1, value, 0]]), small_model(2, device)
    posterior = sample(model, FULL, 100)
    for call in (partial(sample, model), make_filter(model).fit, posterior.predict):
        with raises(
            DataError, "bad-row", saying=r"row 4: .* in column 1 is not a code from 0 to 2"
        ):
            call(rows)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"num_values": 3}, "such as"),
        ({"num_values": [2, 0]}, "from 1 to"),
        ({"num_components": 0}, "num_components"),
        ({"alpha": -1}, "alpha must be positive"),
        ({"alpha": LogNormal(0.0, 1.0)}, "must be a Gamma"),
        ({"beta": [1, 2, 3]}, r"beta must have shape \[2\]"),
        ({"base": [[1, 1], [1, 0, 1]]}, r"base\[1\] must be positive"),
        ({"missing": "drop"}, "omit"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        LatentClassMixture(**{"num_values": [2, 3], **arguments})

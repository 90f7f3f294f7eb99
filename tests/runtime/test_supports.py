"""Values outside a support, priors beyond floating point, angles, and matrices that fail."""

import copy
import math
import pickle

import numpy as np
import pytest
import torch
from scipy import special, stats
from torch import distributions as dist

import torchsmc
from tests.support import (
    ROUGH_BRIDGED_SD,
    Answer,
    Z,
    assert_matches,
    make_filter,
    quadrature,
    raises,
    warns,
)
from torchsmc import DataError, InferenceError, InferenceWarning
from torchsmc.runtime.supports import guarded, validation


def model_of(log_prob, log_prior=None, sample_prior=None, **priors):
    """Its functions take each parameter as `[particles, 1, ...]`."""

    def columns(theta):
        return (value[:, None] for value in theta.values())

    methods = {"log_prob": lambda _, theta, y: log_prob(*columns(theta), y)}
    if log_prior:
        methods["log_prior"] = lambda _, theta: log_prior(*theta.values())
    if sample_prior:
        methods["sample_prior"] = lambda _, count: sample_prior(count)
    return type("Custom", (torchsmc.Model,), methods)(priors)


def located(middle, y):
    return dist.Normal(middle, 1.0).log_prob(y)


ONE = torch.ones(())
OUTSIDE = {
    "Pareto": lambda v: dist.Pareto(1 - v, 2.0).log_prob(ONE),
    "gamma": lambda v: dist.Gamma(1.0, 1.0).log_prob(v),
    "log-normal": lambda v: dist.LogNormal(0.0, 1.0).log_prob(v),
    "beta": lambda v: dist.Beta(1.0, 1.0).log_prob(v),
    "a vector": lambda v: dist.Independent(dist.Exponential(torch.ones(1)), 1).log_prob(v[:, None]),
    "a simplex": lambda v: dist.Dirichlet(torch.ones(2)).log_prob(torch.stack([v, 1 - v], 1)),
    "a total": lambda v: dist.Binomial(3.0 * (v > 0), 0.5).log_prob(ONE),
    "a probability": lambda v: dist.Bernoulli(v).log_prob(0 * ONE),
    "a rate": lambda v: dist.Poisson(v).log_prob(0 * ONE),
    "under vmap": torch.vmap(lambda v: dist.Exponential(ONE).log_prob(v)),
}


@pytest.mark.parametrize("case", OUTSIDE)
def test_only_what_is_outside_becomes_impossible(case):
    values = torch.tensor([0.3, -0.3])
    with validation(False):
        found = guarded(lambda: OUTSIDE[case](values))
    assert found.tolist() == [pytest.approx(float(OUTSIDE[case](values[:1]))), -math.inf]


def test_masks_mixtures_and_opting_out_still_work():
    y, law = torch.tensor([-1.0, 2.0]), dist.Exponential(1.0)
    with validation(False):
        assert guarded(lambda: law.log_prob(y) * (y > 0)).tolist() == [0, -2]
        assert guarded(lambda: law.log_prob(y).logaddexp(y))[0] == -1
        assert guarded(lambda: dist.Exponential(1.0, validate_args=False).log_prob(y))[0] == 1


@pytest.mark.parametrize("draws_itself", [False, True])
def test_a_prior_whose_support_depends_on_a_parameter(draws_itself):
    def log_prior(start, end):
        return dist.Normal(0.0, 1.0).log_prob(start) + dist.Exponential(1.0).log_prob(end - start)

    def sample_prior(count):
        start = torch.randn(count)
        return {"start": start, "end": start + torch.empty(count).exponential_()}

    def log_joint(start, end):
        prior = stats.norm.logpdf(start) + stats.expon.logpdf(end - start)
        return prior + 4 * stats.norm.logpdf(end)

    wide = dist.Normal(0.0, 2.0)
    model = model_of(
        lambda _, end, y: located(end, y), log_prior, draws_itself and sample_prior,
        start=wide, end=wide,
    )  # fmt: skip
    grid = np.arange(-5, 3, 0.01)
    assert_matches(
        make_filter(model).fit(torch.zeros(4)), quadrature(log_joint, grid, grid + 0.005)
    )


def test_a_linear_probability_stays_a_probability():
    model = model_of(lambda p, y: dist.Bernoulli(p).log_prob(y), p=dist.Uniform(0.0, 2.0))
    law = stats.beta(6, 1)
    answer = Answer(law.mean(), law.std(), -math.log(12), 3 + law.stats("k"))
    assert_matches(make_filter(model).fit(torch.ones(5)), answer)


@pytest.mark.parametrize("bad", [-1.0, 0.5])
def test_a_row_that_no_parameter_allows_is_named(bad):
    model = model_of(lambda rate, y: dist.Poisson(rate).log_prob(y), rate=dist.Exponential(1.0))
    with raises(DataError, "bad-row", saying="row 2: Expected value"):
        make_filter(model).fit(torch.tensor([0.0, 3.0, bad, 1.0]))


def log_beta(counts):
    return special.gammaln(counts).sum() - special.gammaln(counts.sum())


@pytest.mark.parametrize("counts", [(12, 0), (0, 12), (9, 0, 4), (0, 5, 0)])
def test_vague_shares_give_the_conjugate_evidence(counts):
    counts, size = np.array(counts), len(counts)
    if size == 2:
        model = model_of(
            lambda p, y: dist.Bernoulli(p).log_prob(1.0 - y), p=dist.Beta(0.005, 0.005)
        )
    else:
        prior = dist.Dirichlet(torch.full((size,), 0.005))
        model = model_of(lambda p, y: p[:, 0, y].log(), p=prior)
    posterior = make_filter(model.double()).fit(np.arange(size).repeat(counts))
    right = log_beta(counts + 0.005) - log_beta(np.full(size, 0.005))
    assert abs(posterior.log_evidence - right) < Z * ROUGH_BRIDGED_SD


@pytest.mark.parametrize("family", [dist.Gamma, dist.InverseGamma])
def test_a_vague_rate_gives_the_conjugate_evidence(family):
    power, a = 1 if family is dist.Gamma else -1, 0.001
    model = model_of(lambda rate, y: -(rate**power) + y, rate=family(a, a))
    posterior = make_filter(model.double()).fit(torch.zeros(30))
    assert abs(posterior.log_evidence - a * math.log(a / (a + 30))) < Z * ROUGH_BRIDGED_SD
    tiny = (posterior.draws["rate"] ** power < 1e-200).double() @ posterior.log_weights.exp()
    assert abs(tiny - special.gammainc(a, 30e-200)) < Z * 0.5 / 20


def test_any_other_prior_at_the_edge_warns():
    law = dist.Beta(ONE * 0.01, ONE * 0.01)
    model = model_of(
        lambda p, y: dist.Bernoulli(p).log_prob(y), law.log_prob,
        lambda count: {"p": law.sample((count,))}, p=law,
    )  # fmt: skip
    with pytest.warns(InferenceWarning) as caught:
        make_filter(model, 100).fit(torch.ones(3))
    assert any("prior of p rounds to the edge" in str(warning.message) for warning in caught)


def heading(centre):
    return model_of(lambda a, y: dist.VonMises(a, 3.0).log_prob(y), a=dist.VonMises(centre, 0.3))


@pytest.mark.parametrize("centre", [0.0, 3.0])
def test_an_angle_keeps_to_the_turn_about_its_prior(centre):
    y = centre + np.array([0.5, 1.0, 1.4])

    def log_joint(a):
        return stats.vonmises.logpdf(a, 0.3, centre) + stats.vonmises.logpdf(y, 3, a[:, None]).sum(
            1
        )

    posterior = make_filter(heading(centre)).fit(y)
    assert (posterior.draws["a"] - centre).abs().max() <= math.pi
    assert_matches(posterior, quadrature(log_joint, centre + np.linspace(-np.pi, np.pi, 2001)))


def test_an_angle_across_the_cut_warns():
    with warns(InferenceWarning, "split-angle", "a"):
        make_filter(heading(0.0), 200).fit(np.array([3.0, -3.0]))


def test_a_saved_angle_in_another_turn_goes_on():
    y, pf = np.full(40, 1.0), make_filter(heading(0.0))
    pf.fit(y[:2])
    saved = pf.state_dict()
    saved["state"]["cloud"]["positions"] += 4 * math.pi
    pf.load_state_dict(saved)
    assert abs(pf.fit(y).mean["a"] - 1) < 0.03


def correlated(how):
    def log_prob(rho, y):
        matrix = torch.eye(2) + rho[..., None, None] * (1 - torch.eye(2))
        if how == "numpy":
            np.linalg.cholesky(matrix.detach().numpy())
            return bivariate(rho, y)
        return dist.MultivariateNormal(y.new_zeros(2), matrix).log_prob(y)

    return log_prob


def bivariate(rho, y):
    squares = ((y**2).sum(1) - 2 * rho * y[:, 0] * y[:, 1]) / (1 - rho**2)
    return -squares / 2 - (1 - rho**2).log() / 2 - math.log(2 * math.pi)


PAIRS = torch.tensor([[1.0, 0.5], [-1.0, -1.2], [0.3, -0.8], [1.5, 0.2]])


def pairs_answer(bound):
    def log_joint(rho):
        terms = bivariate(torch.tensor(rho)[:, None], PAIRS.double())
        return terms.sum(1).numpy() - math.log(2 * bound)

    return quadrature(log_joint, np.linspace(-0.9995, 0.9995, 2000))


@pytest.mark.parametrize("how", ["torch", "numpy"])
def test_a_rare_failed_factorisation_costs_only_its_particle(how):
    model = model_of(correlated(how), rho=dist.Uniform(-1.02, 1.02))
    assert_matches(make_filter(model).fit(PAIRS), pairs_answer(1.02))


def test_common_failed_factorisations_warn():
    model = model_of(correlated("torch"), rho=dist.Uniform(-2.0, 2.0))
    with warns(InferenceWarning, "failed-factorisations"):
        assert_matches(make_filter(model).fit(PAIRS), pairs_answer(2))
    with raises(InferenceError, "no-likelihood"):
        make_filter(model_of(correlated("torch"), rho=dist.Uniform(2.0, 3.0))).fit(PAIRS)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda model: pickle.loads(pickle.dumps(model))])
def test_a_copied_model_keeps_its_inverse_transforms(clone):
    logarithm = dist.ComposeTransform([dist.ExpTransform(), dist.AffineTransform(0.0, 1.0)]).inv
    prior = dist.TransformedDistribution(dist.LogNormal(0.0, 2.0), logarithm)
    model = clone(torchsmc.Model({"a": prior}))
    assert model.log_prior({"a": torch.ones(1)}) == pytest.approx(stats.norm.logpdf(1, 0, 2))

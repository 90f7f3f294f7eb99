"""No fast path outlives an override of what it stands for."""

import copy
import functools
import math
import types

import numpy as np
import pytest
import torch
from scipy import stats
from torch.distributions import Dirichlet, Normal, Poisson

from tests.support import (
    ROUGH_BRIDGED_SD,
    Z,
    assert_matches,
    make_filter,
    quadrature,
    raises,
    warns,
)
from torchsmc import GibbsSampler, Model, Posterior, models
from torchsmc.core import evaluation, labels
from torchsmc.core.abilities import abilities_of, running
from torchsmc.core.reading import check_rows
from torchsmc.core.space import Space
from torchsmc.density.derivatives import likelihood_gradient
from torchsmc.errors import InferenceWarning
from torchsmc.rejuvenators import AdaptiveBatchGibbs, MetropolisHastings

X = torch.linspace(-1, 1, 12)[:, None]
BINARY, STATES = (X, (torch.arange(12) % 3 == 0).float()), torch.arange(36).reshape(12, 3) % 5 % 2
BUILT_IN = [
    (models.LogisticRegression, (1,), BINARY),
    (models.ProbitRegression, (1,), BINARY),
    (models.PoissonRegression, (1,), BINARY),
    (models.LinearRegression, (1,), BINARY),
    (models.SparseLogisticRegression, (1,), BINARY),
    (models.BayesianLasso, (1,), BINARY),
    (models.MarkovMixture, (2, 2), STATES),
    (models.LatentClassMixture, ([2] * 3, 2), STATES),
    (models.GaussianMixture, (1, 2), X),
]


def replaced(kind, arguments, how, monkeypatch=None, **methods):
    if how == "subclass":
        return type("Own", (kind,), methods)(*arguments)
    if how == "mixin":
        return type("Own", (type("Mixin", (), methods), kind), {})(*arguments)
    model = kind(*arguments)
    for name, method in methods.items():
        if how == "patch":
            monkeypatch.setattr(kind, name, functools.wraps(getattr(kind, name))(method))
        else:
            setattr(model, name, types.MethodType(method, model))
    return model


@pytest.mark.parametrize("how", ["subclass", "mixin", "instance", "patch"])
@pytest.mark.parametrize(("kind", "arguments", "rows"), BUILT_IN)
def test_sums_gradients_and_predictions_follow_log_prob(kind, arguments, rows, how, monkeypatch):
    def results(model):
        space, batch = Space(model), evaluation.prepared(model, rows)
        points = space.landmarks(1)
        theta = space.constrain(points)
        return (
            evaluation.log_likelihood(model, theta, batch),
            likelihood_gradient(space, points, [batch])[1],
            evaluation.log_predictive(model, theta, points.new_zeros(1), batch),
        )

    plain, log_prob = results(kind(*arguments)), kind.log_prob
    model = replaced(kind, arguments, how, monkeypatch, log_prob=lambda *a: 3 * log_prob(*a))
    for found, once in zip(results(model), plain, strict=True):
        torch.testing.assert_close(found, 3 * once, rtol=1e-4, atol=1e-4)


def test_other_changes_keep_the_fast_paths_and_a_wrapped_model_counts():
    def stricter(self, batch):
        models.BayesianLasso.check(self, batch)

    model = replaced(models.BayesianLasso, (1,), "subclass", check=stricter, predict=lambda *_: 0)
    check_rows(model, BINARY)
    assert abilities_of(model.double()).compiled_chain is model
    (inner,) = model.children()
    inner.log_prob = lambda *_: 0
    assert abilities_of(model).by_coefficients is None


def test_rows_that_only_an_own_check_allows_reach_no_kernel():
    model = replaced(models.MarkovMixture, (2, 2), "instance", check=lambda *_: None)
    with running(model):
        assert abilities_of(model).by_coefficients is model
        check_rows(model, STATES + 5)
        assert abilities_of(model).by_coefficients is None


def test_abilities_are_found_once_in_a_run_and_afresh_in_the_next():
    model = models.LogisticRegression(1)
    with running(model):
        assert abilities_of(model) is abilities_of(model)
    posterior = make_filter(model, 100).fit(BINARY)
    assert (posterior.log_predictive(BINARY) > -3).all()
    model.log_prob = lambda theta, batch: torch.full((len(theta["beta"]), len(batch[1])), -3.0)
    torch.testing.assert_close(posterior.log_predictive(BINARY), torch.full((12,), -3.0).double())


def test_a_subclass_with_an_exposure_column_matches_quadrature():
    class Exposed(models.PoissonRegression):
        def check(self, batch):
            super().check(batch[:2])

        def log_prob(self, theta, batch):
            x, y, exposure = batch
            return Poisson(exposure * (theta["beta"] @ x.T).exp()).log_prob(y)

    y, exposure = np.arange(12.0) + 4, np.linspace(8, 12, 12)

    def log_joint(beta):
        rates = exposure * np.exp(beta[:, None] * X.numpy().T)
        return stats.poisson.logpmf(y, rates).sum(1) + stats.norm.logpdf(beta, 0, 2.5)

    posterior = make_filter(Exposed(1, intercept=False)).fit((X, y, exposure))
    assert_matches(posterior, quadrature(log_joint, np.linspace(-1, 2, 601)))


def test_an_own_prior_is_reached_from_the_inherited_draws():
    class Narrow(models.SparseLogisticRegression):
        def log_prior(self, theta):
            return Normal(1.0, 0.3).log_prob(theta["beta"][:, 0])

    def log_joint(beta):
        margins = beta[:, None] * (X[:, 0] * (2 * BINARY[1] - 1)).numpy()
        return -np.logaddexp(0, -margins).sum(1) + stats.norm.logpdf(beta, 1, 0.3)

    posterior = make_filter(Narrow(1, intercept=False)).fit(BINARY)
    assert_matches(posterior, quadrature(log_joint, np.linspace(-1, 3, 601)))


@pytest.mark.parametrize("part", ["log_prob", "log_prior", "priors"])
def test_inherited_conditionals_are_refused(part):
    def changed():
        model = models.MarkovMixture(2, 2)
        if part == "priors":
            model.priors["weights"] = Dirichlet(torch.tensor([9.0, 1.0]))
            return model.double()
        method = getattr(model, part)
        setattr(model, part, lambda theta, *rows: method(theta, *rows) + tilt(theta, *rows))
        return model

    def tilt(theta, rows=None):
        """Of the prior, or of the last row alone."""
        term = theta["weights"].log().sum(1)
        return term if rows is None else term[:, None] * rows.all(1)

    rows = torch.cat([STATES[~STATES.all(1)], torch.ones(1, 3).long()])
    with raises(TypeError, "outdated-conditionals", part):
        GibbsSampler(changed(), progress=False).fit(rows)
    with raises(TypeError, "outdated-conditionals"):
        make_filter(changed(), rejuvenator=AdaptiveBatchGibbs()).fit(rows)


@pytest.mark.filterwarnings("ignore::torchsmc.InferenceWarning")
@pytest.mark.parametrize("shift", [0, 3])
@pytest.mark.parametrize(("kind", "arguments", "rows"), BUILT_IN[5:8])
def test_an_override_with_the_same_density_keeps_the_gibbs_draws(kind, arguments, rows, shift):
    same = {
        "log_prob": lambda *given: kind.log_prob(*given) + shift,
        "log_prior": lambda *given: kind.log_prior(*given) - shift,
    }
    plain, own = (
        GibbsSampler(model, batch_size="full", seed=0, progress=False).fit(rows, 20, 5).draws
        for model in (kind(*arguments), replaced(kind, arguments, "subclass", **same))
    )
    torch.testing.assert_close(own, plain, rtol=0, atol=0)


def test_a_patched_class_cannot_vouch_for_itself(monkeypatch):
    kind, log_prob = models.MarkovMixture, models.MarkovMixture.log_prob
    model = replaced(kind, (2, 2), "patch", monkeypatch, log_prob=lambda *a: 2 * log_prob(*a))
    with raises(TypeError, "outdated-conditionals", "log_prob"):
        GibbsSampler(model, progress=False).fit(STATES)


@pytest.mark.filterwarnings("ignore::torchsmc.InferenceWarning")
@pytest.mark.parametrize(("power", "move"), [(1, AdaptiveBatchGibbs), (0.01, MetropolisHastings)])
def test_an_infinite_mixture_moves_by_metropolis_only_under_another_likelihood(power, move):
    def build():
        kind = models.LatentClassMixture
        own = {"log_prob": lambda *given: power * kind.log_prob(*given)}
        return make_filter(type("Own", (kind,), own)([2] * 3, max_components=3), 50)

    first, second = build(), build()
    assert first.fit(STATES[:2]).num_rows == 2
    second.load_state_dict(first.state_dict())
    assert type(first.rejuvenator) is type(second.rejuvenator) is move


def test_own_conditionals_and_predictions_are_used():
    class Even(models.MarkovMixture):
        def sample_globals(self, statistics, theta, generator):
            drawn = super().sample_globals(statistics, theta, generator)
            return drawn | {"weights": torch.full_like(drawn["weights"], 0.5)}

        def predict(self, theta, x):
            return 2 * super().predict(theta, x)

    sampler = GibbsSampler(Even(2, 2), batch_size="full", seed=0, progress=False)
    posterior = sampler.fit(STATES, 300, 10)
    assert (posterior.draws["weights"] == 0.5).all()
    assert torch.allclose(posterior.predict(STATES).sum(1), torch.tensor(2.0).double())


def test_labels_stay_free_only_under_a_symmetric_override(tmp_path):
    class Tilted(models.MarkovMixture):
        """Each row multiplies the prior by the first weight, and says nothing else."""

        def log_prob(self, theta, batch):
            return theta["weights"][:, :1].log().expand(-1, len(batch))

    posterior = make_filter(Tilted(2, 2)).fit(STATES)
    assert abs(posterior.mean["weights"][0] - 13 / 14) < 4.5 * stats.beta(13, 1).std() / 20
    assert abs(posterior.log_evidence + math.log(13)) < Z * ROUGH_BRIDGED_SD
    posterior.save(tmp_path / "tilted.pt")
    loaded = Posterior.load(tmp_path / "tilted.pt", Tilted(2, 2))
    assert torch.equal(loaded.mean["transitions"], posterior.mean["transitions"])

    log_prob = models.MarkovMixture.log_prob
    doubled = replaced(models.MarkovMixture, (2, 3), "mixin", log_prob=lambda *a: 2 * log_prob(*a))
    check_rows(doubled, STATES)
    assert labels.is_exchangeable(doubled)
    doubled.log_prior = lambda theta: theta["weights"][:, 2].log()
    make_filter(doubled)
    assert not labels.is_exchangeable(doubled)


@pytest.mark.parametrize(("kind", "arguments", "rows"), [*BUILT_IN, (models.LDA, (3, 2), None)])
def test_no_built_in_model_is_taken_for_a_users(kind, arguments, rows):
    abilities = abilities_of(copy.deepcopy(kind(*arguments).double()))
    assert not abilities.departures and not any(abilities.users)


@pytest.mark.parametrize(
    ("make", "name"),
    [
        (lambda: models.LatentClassMixture([2], 2), "weights"),
        (lambda: models.GaussianMixture(1, 2), "means"),
        (lambda: models.SparseLogisticRegression(1, hierarchical=True), "beta"),
        (lambda: models.BayesianLasso(1), "beta"),
        (lambda: models.MultilevelRegression(models.LinearRegression(1), {"g": 3}), "g"),
        (models.Garch, "alpha"),
    ],
)
def test_a_new_prior_that_log_prior_would_ignore_gives_a_warning(make, name):
    model = make()
    model.priors[name] = copy.copy(model.priors[name])
    for each in (model, copy.deepcopy(model).double()):
        with warns(InferenceWarning, "derived-prior", name):
            make_filter(each)
    model.log_prior = lambda theta: Model.log_prior(model, theta)
    make_filter(model)


def test_hidden_states_that_a_new_prior_tells_apart_keep_their_labels():
    model = models.HiddenMarkov(2)
    model.priors["intercept"] = Normal(torch.tensor([3.0, -3.0]), 0.1)
    posterior = make_filter(model, 200).fit(torch.tensor([3.0, 2.0, -3.0, -2.0, 3.5, -3.5]))
    assert posterior.mean["intercept"].round().tolist() == [3, -3]


@pytest.mark.parametrize("name", ["intercept_prior", "sigma_prior"])
def test_a_prior_of_several_numbers_for_one_is_refused(name):
    with raises(ValueError, "argument", name):
        models.LinearRegression(2, **{name: Normal(torch.ones(2), 1.0)})

"""A user's `torch.compile` gives the posterior of the plain code, and keeps the guard."""

import math

import pytest
import torch
from scipy import stats
from torch import distributions as dist

import torchsmc
from tests.support import Answer, assert_matches, make_filter, raises
from torchsmc.core.abilities import running
from torchsmc.core.space import Space
from torchsmc.density.derivatives import likelihood_expansion
from torchsmc.runtime.supports import guarded, validation

# Particles, as a call on a few runs uncompiled.
MANY = 5000
X = torch.linspace(-1, 1, 12)[:, None]


@pytest.fixture
def compiled():
    """Compiles whole, and counts the calls that reach compiled code."""

    def backend(graph, _):
        def run(*inputs):
            whole.calls += 1
            return graph(*inputs)

        return run

    def whole(function):
        return torch.compile(function, backend=backend, fullgraph=True)

    whole.calls = 0
    dist.Distribution.set_default_validate_args(False)  # as a process's first torch.compile does
    yield whole
    torch.compiler.reset()
    dist.Distribution.set_default_validate_args(True)


class Coin(torchsmc.Model):
    """Half of the prior is no probability, and only the guard says so."""

    def __init__(self):
        super().__init__({"p": dist.Uniform(0.0, 2.0)})

    def log_prob(self, theta, y):
        return dist.Bernoulli(theta["p"][:, None]).log_prob(y)

    def simulate(self, theta, x):
        return dist.Bernoulli(theta["p"][:, None].expand(-1, len(x))).sample()


BETA = stats.beta(6, 1)
FIVE_HEADS = Answer(BETA.mean(), BETA.std(), -math.log(12), 3 + BETA.stats("k"))


def test_compiled_methods_run_compiled_and_guarded(compiled):
    methods = {name: compiled(getattr(Coin, name)) for name in ("log_prob", "simulate")}
    kind = type("Compiled", (Coin,), methods)
    posterior = make_filter(kind(), MANY).fit(torch.ones(5))
    assert_matches(posterior, FIVE_HEADS)
    assert compiled.calls > 10
    assert torch.equal(*(posterior.simulate(X, 50, seed=1) for _ in range(2)))
    with raises(torchsmc.DataError, "bad-row"):
        make_filter(kind()).fit(torch.tensor([1.0, 0.5, 0.0]))


@pytest.mark.parametrize(
    "law",
    [
        lambda v: dist.Pareto(1 - v, 2.0).log_prob(v.new_ones(())),
        lambda v: dist.Dirichlet(v.new_ones(2)).log_prob(torch.stack([v, 1 - v], 1)),
    ],
)
def test_code_that_was_compiled_before_the_fit_is_guarded_too(law, compiled):
    values, helper = torch.tensor([0.3, -0.3]), compiled(law)
    inside = float(helper(values.abs())[0])
    with validation(False):
        assert guarded(lambda: helper(values)).tolist() == [pytest.approx(inside), -math.inf]
    assert compiled.calls == 2


def test_the_limit_on_recompiling_does_not_end_a_fit(compiled):
    model = Coin()
    model.log_prob = compiled(model.log_prob)
    with torch.compiler.config.patch(recompile_limit=1):
        assert_matches(make_filter(model, MANY).fit(torch.ones(5)), FIVE_HEADS)
    assert compiled.calls


@pytest.mark.usefixtures("compiled")
def test_compiled_code_has_a_hessian():
    def log_prob(theta, y):
        return dist.Poisson(theta["a"][:, :1].exp()).log_prob(y)

    model = torchsmc.Model({"a": dist.Normal(torch.zeros(2), 1.0)})
    model.log_prob = torch.compile(log_prob, backend="aot_eager", fullgraph=True)
    with running(model):
        _, hessian = likelihood_expansion(Space(model), torch.zeros(2).double(), torch.ones(MANY))
    assert hessian.tolist() == [[pytest.approx(-MANY), 0], [0, 0]]


def fit_module(module, log_prob):
    model = torchsmc.Model.from_module(module, log_prob, dist.Normal(0.0, 1.0))
    return make_filter(model, 200).fit((X, (X[:, 0] > 0.3).float()))


def poisson(output, y):
    return dist.Poisson(output[:, 0].exp()).log_prob(y)


@pytest.mark.parametrize("part", ["module", "in place", "forward", "log_prob"])
def test_a_compiled_module_gives_the_same_draws(part, compiled):
    module = torch.nn.Linear(1, 1)
    plain = fit_module(module, poisson)
    if part == "module":
        module = compiled(module)
    elif part == "in place":
        module.compile(backend="eager", fullgraph=True)
    elif part == "forward":
        module.forward = compiled(module.forward)
    found = fit_module(module, compiled(poisson) if part == "log_prob" else poisson)
    assert found.log_evidence == plain.log_evidence
    assert all(map(torch.equal, found.draws.values(), plain.draws.values()))


def test_a_wrapper_that_would_ignore_the_parameters_is_refused():
    module = torch.nn.Linear(1, 1)
    module.forward = torch.enable_grad()(module.forward)
    with raises(ValueError, "wrapped-method"):
        fit_module(module, poisson)

"""Steps in time. `trace_step` itself compares each program with its function."""

import pytest
import torch
from torch import distributions as d
from torch.nn.functional import one_hot

from torchsmc.runtime.supports import guarded, validation
from torchsmc.tracing.graph import Untraceable
from torchsmc.tracing.steps import Examples, trace_step

SUPPORTS = {"s": (0, float("inf"))}


def examples():
    generator = torch.Generator().manual_seed(0)

    def normal(*shape):
        return torch.randn(50, *shape, generator=generator, dtype=torch.float64)

    theta = {"s": normal().exp(), "b": normal(3), "P": normal(3, 3).softmax(-1), "a": normal()}
    state = [normal(), normal(3), torch.arange(50) % 3]
    rows = {"x": normal(3), "y": normal(), "g": torch.arange(50) // 2 % 3}
    return Examples(theta, state, rows, SUPPORTS)


def correlated(t, h, v, k, r):
    law = d.MultivariateNormal((t["P"] @ v[..., None])[..., 0], t["P"] @ t["P"].mT + torch.eye(3))
    return law.sample(), law.log_prob(r["x"])


def switching(t, h, v, k, r):
    k = d.Categorical(t["P"][torch.arange(len(k)), k]).sample()
    return k, t["b"].gather(1, k[:, None]), (one_hot(k, 3) * v).sum(1)


def counts(t, h, v, k, r):
    born = d.Poisson(h.exp()).sample()
    left = d.Binomial(born + k, t["a"].sigmoid()).sample()
    return left.long(), guarded(lambda: d.Poisson(left + 0.1).log_prob(r["g"]))


CASES = {
    "no draws": lambda t, h, v, k, r: (t["a"] + t["s"] * h + r["y"] ** 2, t["b"], r["y"]),
    "two like draws": lambda t, h, v, k, r: (
        d.Normal(h, t["s"]).sample() - d.Normal(h, t["s"]).sample(),
    ),
    "a product and a pick": lambda t, h, v, k, r: (
        h + (t["b"] * r["x"]).sum(1) + t["b"].gather(1, r["g"][:, None])[:, 0],
    ),
    "draws of no argument": lambda t, h, v, k, r: (
        h + torch.randn_like(h) + torch.rand(len(h)) + d.Normal(0.0, 2.0).sample((len(h),)),
    ),
    "draws on a first axis": lambda t, h, v, k, r: (d.Normal(h, 1.0).sample((4,)).cumsum(0).T,),
    "continuous laws": lambda t, h, v, k, r: (
        d.StudentT(4.0, h, t["s"]).sample(),
        d.Gamma(t["s"], h.exp()).sample(),
        d.Laplace(h, t["s"]).sample() + d.Cauchy(h, 1.0).sample(),
        d.Exponential(t["s"]).sample() + d.LogNormal(h, 0.1).sample(),
        d.Beta(t["s"], h.exp()).sample() + d.Uniform(h, h + 1).sample(),
    ),
    "whole numbers": lambda t, h, v, k, r: (
        d.Bernoulli(logits=h).sample().long(),
        (3 * v).round() + v.ceil(),
        (k + torch.randint(1, 5, k.shape)) % 3,
    ),
    "correlated": correlated,
    "switching": switching,
    "counts": counts,
}


def as_step(case):
    return lambda theta, state, rows: case(theta, *state, rows)


@pytest.mark.parametrize("name", CASES)
def test_a_step_is_traced_and_leaves_the_global_rng(name):
    before = torch.get_rng_state()
    with validation(False):
        traced = trace_step(as_step(CASES[name]), examples(), draws=True)
        assert traced.is_current(as_step(CASES[name]), SUPPORTS)
        assert not traced.is_current(lambda theta, state, rows: [state[0] * 2], SUPPORTS)
        assert not traced.is_current(as_step(CASES[name]), {})
    assert torch.equal(before, torch.get_rng_state())


def test_like_draws_stay_apart():
    with validation(False):
        program = trace_step(as_step(CASES["two like draws"]), examples(), draws=True).program
    assert [step.operation for step in program.steps].count("normal") == 2


@pytest.mark.parametrize(
    ("case", "draws", "reason"),
    [
        (lambda t, h, v, k, r: (h + torch.randn_like(h),), False, "draws random"),
        (lambda t, h, v, k, r: (h + torch.randn(()),), True, "not one for each"),
        (lambda t, h, v, k, r: (h - h.mean(),), True, "depend on each other"),
        (lambda t, h, v, k, r: (h if h[0] > 0 else -h,), True, "Python number"),
    ],
)
def test_what_a_program_cannot_do_is_refused(case, draws, reason):
    with torch.random.fork_rng(), pytest.raises(Untraceable, match=reason):
        trace_step(as_step(case), examples(), draws)

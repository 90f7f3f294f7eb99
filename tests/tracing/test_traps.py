"""What a record cannot follow is refused with a reason, and the rest never goes stale."""

import copy
import math

import numpy as np
import pytest
import torch
import torch.distributions as D
from torch import nn

import torchsmc
from tests.support import warns
from tests.tracing.cases import (
    Mean,
    Written,
    assert_right,
    assert_traced,
    numbers,
    opened,
    rows,
    why_untraced,
)
from torchsmc.core import evaluation
from torchsmc.core.abilities import running
from torchsmc.core.space import Space
from torchsmc.forms.form import OtherRows
from torchsmc.runtime import rng

_BUFFER, _CALLS = torch.zeros(()), iter(range(10**9))


def caught_branch(t, r):
    try:
        return t.a * (2 if r.y.max() > 100 else 1)
    except Exception:
        return t.a


# The branches are such that no example row or particle would show them in a value.
REFUSED = {
    "a branch on rows": (lambda t, r: t.a * (2 if r.y.max() > 100 else 1), "Python number"),
    "a branch on parameters": (lambda t, r: t.a * (2 if t.s.max() > 1e9 else 1), "Python number"),
    "a branch inside try": (caught_branch, "Python number"),
    "torch.equal": (lambda t, r: t.a + torch.equal(r.y, r.n), "Python number"),
    "a list": (lambda t, r: t.a + (max(r.y.tolist()) > 100), "tolist"),
    "numpy": (lambda t, r: t.a + float(r.y.numpy().max() > 100), "numpy"),
    "an array": (lambda t, r: t.a + float(np.asarray(t.s).max() > 1e9), "__array__"),
    "a deep copy": (lambda t, r: t.a + 0 * copy.deepcopy(r.y), "__deepcopy__"),
    "a write to rows": (lambda t, r: t.a + r.y.clamp_(max=100), "writes into"),
    "a write to a view of them": (lambda t, r: t.a + r.x[:, 0].clamp_(max=100), "writes into"),
    "a write to parameters": (lambda t, r: t.a.clamp_(max=1e9), "writes into"),
    "a write to a buffer": (lambda t, r: t.a + _BUFFER.add_(1e-30), "writes into"),
    "a draw": (lambda t, r: t.a + 1e-30 * torch.rand(()), "random"),
    "a counter": (lambda t, r: t.a + 1e-30 * next(_CALLS), "call to call"),
    "the number of rows": (lambda t, r: t.a + 1e-30 * torch.ones(()) * len(r.y), "number of"),
    "a branch on that number": (lambda t, r: t.a * (2 if len(r.y) > 20 else 1), "its trace gave"),
    "a loop over rows": (lambda t, r: torch.cat([t.a * y for y in r.y], 1), "other steps"),
    "centred rows": (lambda t, r: t.a * r.y.mean(), "different rows"),
    "rows less their mean": (lambda t, r: t.a * (r.y - r.y.mean()), "its trace gave"),
    "the row before": (lambda t, r: (t.a * r.y).roll(1, 1), "its trace gave"),
    "tied particles": (lambda t, r: t.a - t.a.mean(), "its trace gave"),
    "an unknown operation": (lambda t, r: torch.special.i0e(t.a * r.y), "special_i0e"),
    "an order": (lambda t, r: (t.b[:, None] * r.x).sort().values[..., 0], "sort"),
    "eigenvalues": (lambda t, r: torch.linalg.eigvalsh(t.w @ t.w.mT)[:, :1], "one bad particle"),
    "a mask of parameters": (
        lambda t, r: torch.stack([b[b < 100].sum()[None] for b in t.b]),
        "shape depends on values",
    ),
    "a rounding": (lambda t, r: (t.a * r.y).long(), "whole numbers"),
    "a chosen index": (lambda t, r: r.x[:, t.b.argmax(1)].T, "index from the parameters"),
    "half precision": (lambda t, r: (t.a * r.y).bfloat16(), "bfloat16"),
    "a hidden NaN": (
        lambda t, r: torch.where((r.x > 0).all(1), t.b @ r.x.log().T, 0),
        "not finite",
    ),
}


@pytest.mark.parametrize("name", REFUSED)
def test_it_is_refused_with_its_reason(name):
    mean, reason = REFUSED[name]
    model = Written(lambda t, r: -(mean(t, r) - r.y).square())
    with torch.random.fork_rng():
        assert reason in why_untraced(model, rows())


def test_a_wide_hidden_layer_is_refused():
    net = nn.Sequential(nn.Linear(5, 500), nn.Tanh(), nn.Linear(500, 1))
    model = torchsmc.Model.from_module(net, lambda out, y: out[:, 0] * y, D.Normal(0.0, 1.0))
    assert "too many places" in why_untraced(model, (rows()["x"], rows()["y"]))


class Cube(torch.autograd.Function):
    @staticmethod
    def forward(context, x):
        context.save_for_backward(x)
        return x**3

    @staticmethod
    def backward(context, slope):
        return 3 * context.saved_tensors[0] ** 2 * slope


def with_a_shift(t, r):
    logits = r.x @ t.w.mT
    return (logits - logits.max().detach()).log_softmax(-1)[..., 0]


@pytest.mark.parametrize(
    "function",
    [
        lambda t, r: -Cube.apply(t.a * r.y).square(),
        lambda t, r: -(t.a * float(_BUFFER + 2) - r.y).square(),
        lambda t, r: -(t.a * torch.from_numpy(np.full(1, 1 + 1e-12)) - r.y).square(),
        with_a_shift,
    ],
)
def test_what_is_harmless_is_traced(function):
    assert_traced(Written(function), rows(), rows(13, seed=1))


def plain_and_fast(model, data, batch):
    with running(model):
        space = Space(model)
        theta = space.constrain(
            1.5 * rng.normal((16, space.dimension), rng.make_generator(0, "cpu"))
        )
        plain = evaluation.log_likelihood(model, theta, batch)
        assert opened(model, data).form
        return plain, evaluation.log_likelihood(model, theta, batch)


@pytest.mark.parametrize(
    "function",
    [
        lambda t, r: D.Bernoulli(t.s / 3 + 0.1 * r.share).log_prob(r.flag),
        lambda t, r: D.Exponential(t.a + 1).log_prob(r.positive) * r.flag,
        lambda t, r: D.Pareto(t.s / 20, 2.0).log_prob(r.positive),
        lambda t, r: D.MultivariateNormal(
            t.b[:, None, :2], torch.eye(2) + t.a[..., None, None] * torch.eye(2).flip(0)
        ).log_prob(r.x[:, :2]),
    ],
)
def test_outside_a_support_a_particle_is_impossible(function):
    plain, fast = plain_and_fast(Written(function), rows(), rows())
    assert plain.isneginf().any() and plain.isfinite().any()
    fast = fast.masked_fill(fast.isnan(), -math.inf)  # samplers take the two alike
    torch.testing.assert_close(fast, plain, rtol=1e-5, atol=1e-4)


@pytest.mark.parametrize("is_stream", [False, True])
def test_one_masked_row_outside_its_support_is_still_guarded(is_stream):
    data = rows(5000)
    data["n"][4321] = -1
    model = Written(lambda t, r: D.Gamma(2.0, t.s).log_prob(r.n + 0.5) * (r.n >= 0))
    plain, fast = plain_and_fast(model, iter([rows(), data]) if is_stream else data, data)
    assert plain.isfinite().all()
    torch.testing.assert_close(fast, plain, rtol=1e-5, atol=0)


@pytest.mark.parametrize("level", [7, -8])
def test_a_level_out_of_range_never_reaches_a_kernel(level):
    model, data = Written(lambda t, r: -(t.z[:, r.g] - r.y).square()), rows(5000)
    form = assert_traced(model, data, rows(13, seed=1))
    data["g"][4321] = level
    with pytest.raises(OtherRows):
        form.columns(data)
    with pytest.raises(IndexError, match=f"index {level} is out of bounds"):
        torchsmc.ParticleFilter(model, progress=False).fit(data)


def new_filter(model, **options):
    return torchsmc.ParticleFilter(model, seed=0, progress=False, **options)


def test_a_buffer_that_changes_between_updates_is_followed():
    """No row so far has used the entry that changes."""
    model, first, second = Mean(), numbers(50), numbers(60, kind=1)
    pf = new_filter(model)
    assert "untraced" not in pf.fit(first).info["method"]
    model.gains[1] = 3.0
    assert_right(posterior := pf.update(second), (first, 1), (second, 3))
    assert "untraced" not in posterior.info["method"]


@pytest.mark.parametrize("later", [numbers(60, width=3), numbers(60, dtype=torch.float64)])
@pytest.mark.parametrize("is_loaded", [False, True])
def test_an_update_may_bring_rows_of_another_kind(later, is_loaded):
    pf, first = new_filter(Mean()), numbers(50)
    pf.fit(first)
    if is_loaded:
        state, pf = pf.state_dict(), new_filter(Mean())
        pf.load_state_dict(state)
    assert_right(pf.update(later), (first, 1), (later, 1))


def test_a_stream_whose_batches_grow_wider_goes_on_untraced():
    batches = [numbers(3000), numbers(500, width=2)]
    posterior = new_filter(Mean()).fit(iter(batches))
    assert_right(posterior, *((batch, 1) for batch in batches))
    assert "differ in their shapes" in posterior.info["method"]


def test_rows_that_come_one_by_one_are_traced_once_there_are_enough():
    pf, (y, kind) = copy.deepcopy(new_filter(Mean())), numbers(9)
    methods = [pf.update((y[k : k + 1], kind[:1])).info["method"].lower() for k in range(9)]
    assert ["traced log_prob" in method for method in methods] == [False] * 7 + [True] * 2
    assert_right(copy.deepcopy(pf).update(more := numbers(5)), ((y, kind), 1), (more, 1))


class Fickle(Mean):
    """It changes its mind after the trace, as no record could show."""

    def log_prob(self, theta, batch):
        if len(theta["mu"]) == 16:
            self.gains[0] = 2.0
        return super().log_prob(theta, batch)


def test_a_trace_that_is_wrong_at_the_posterior_is_dropped_and_the_fit_made_again():
    posterior = new_filter(Fickle()).fit(data := numbers(200))
    assert_right(posterior, (data, 2))
    assert "untraced, since at the posterior" in posterior.info["method"]


def test_that_is_a_warning_where_the_rows_cannot_be_read_again():
    with warns(torchsmc.InferenceWarning, "trace-disagrees"):
        new_filter(Fickle()).fit(iter([numbers(200)]))

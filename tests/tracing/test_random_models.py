"""Seeded random models are traced, and have the plain values and gradients."""

import random

import torch
import torch.distributions as D
import torch.nn.functional as F

from tests.tracing.cases import Written, assert_traced, rows

# Each broadcasts to `[particles, rows, 3]`.
LEAVES = [
    "t.a[..., None]",
    "t.s[..., None]",
    "t.p[:, None]",
    "r.y[None, :, None]",
    "r.x[None, :, 1:4]",
    "r.n[None, :, None]",
    "(r.x @ t.w.mT)",
    "(t.b @ r.x.T)[..., None]",
    "torch.einsum('nd,pdk->pnk', r.x, t.u[:, 2:, :3])",
    "(t.w[:, None] * r.x[:, None]).sum(-1)",
    "t.z[:, r.g, None]",
    "t.z[:, r.h, None]",
    "t.u[:, r.g, 1:4]",
    "t.w[:, :, r.h].mT",
    "t.u[:, r.g, r.h, None]",
    "torch.tensor([[[0.5, -1.0, 2.0]]], dtype=t.a.dtype)",
]
OPERATIONS = [
    *(["({} + {})", "({} - {})", "({} * {})"] * 4),
    "({} / (1 + {}.square()))",
    "(-{} * 0.3)",
    "{}.tanh()",
    "{}.sin().exp()",
    "F.softplus({})",
    "(F.softplus({}) + 0.1).pow({}.tanh())",
    "{}.clamp(-0.71, 0.93)",
    "torch.where(r.flag[:, None] > 0, {}, {})",
    "torch.logaddexp({}, {})",
    "{}.flip(-1)",
    "{}.cumsum(-1)",
    "{}.sum(-1, keepdim=True)",
    "({} * {}).sum(-1, keepdim=True)",
    "whole({}).log_softmax(-1)",
    "whole({}).gather(2, r.k.expand(len(t.a), -1)[..., None])",
    "whole({}).permute(2, 0, 1).reshape(-1).tanh().view(3, len(t.a), -1).movedim(0, 2)",
    "torch.cat([whole({})[..., :1], whole({})[..., 1:]], -1)",
    "(whole({}) @ t.w[:, :, :3])",
    "whole({}).clone().add_({})",
]
DENSITIES = [
    "D.Normal(eta, t.s).log_prob(r.y)",
    "D.Bernoulli(logits=eta).log_prob(r.flag)",
    "D.Poisson(F.softplus(eta) + 0.01).log_prob(r.n)",
    "D.StudentT(3.0, t.a, 0.1 + eta.sigmoid()).log_prob(r.y)",
]


def expression(chooser, depth):
    if not depth or chooser.random() < 0.15:
        return chooser.choice(LEAVES)
    text = chooser.choice(OPERATIONS)
    return text.format(*(expression(chooser, depth - 1) for _ in range(text.count("{}"))))


def random_model(seed):
    chooser = random.Random(seed)
    inner, density = expression(chooser, 3), chooser.choice(DENSITIES)

    def log_prob(t, r):
        names = {"t": t, "r": r, "torch": torch, "F": F, "D": D}
        names["whole"] = lambda value: value.expand(len(t.a), len(r.y), 3)
        return eval(density, names | {"eta": eval(f"whole({inner}).mean(-1) + t.a", names)})

    return Written(log_prob), inner


def test_random_models_have_the_plain_values_and_gradients(seeds=range(30)):
    for seed in seeds:
        (model, text), dtype = random_model(seed), (torch.float32, torch.float64)[seed % 2]
        try:
            assert_traced(model, rows(dtype=dtype), rows(9, seed + 1, dtype))
        except AssertionError as error:
            error.add_note(f"seed {seed}: {text}")
            raise

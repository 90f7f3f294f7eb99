"""Which parts of a batch reach a module, and which its log_prob."""

import warnings
from collections import namedtuple

import pytest
import torch
from torch import nn
from torch.distributions import Normal
from torch.utils.data import DataLoader

from tests.support import KnownNoise, line_rows, make_filter, raises, warns
from torchsmc import DataError, Model, Posterior

X, Y = (part.float() for part in line_rows(12))
SHIFT, ONES = Y.flip(0), torch.ones(12)


class Shifted(nn.Linear):
    def forward(self, features, shift=0.0):
        return super().forward(features)[:, 0] + shift


class OfBatch(Shifted):
    def forward(self, batch):
        return super().forward(batch["x"], batch["b"])


class OfKeywords(Shifted):
    def forward(self, **inputs):
        return super().forward(inputs["a"], inputs["b"])


def plain(output, y):
    return Normal(output, 1.0).log_prob(y)


def prior(kind, log_prob=plain):
    model = Model.from_module(kind(2, 1), log_prob, Normal(0.0, 1.0), simulate=torch.normal)
    return Posterior.from_prior(model, 5, seed=0)


def record(**parts):
    return namedtuple("Rows", parts)(**parts)


NAMED = {"y": Y, "shift": SHIFT, "features": X}


@pytest.mark.parametrize(
    ("kind", "log_prob", "batch"),
    [
        (Shifted, plain, NAMED),
        (Shifted, plain, {**NAMED, "id": ["a"] * 12, "number": ONES}),
        (Shifted, plain, {"x": X, "shift": SHIFT, "y": Y}),
        (Shifted, plain, {"features": X, "shift": SHIFT, "label": Y}),
        (Shifted, lambda output, label: plain(output, label), {"a": X, "shift": SHIFT, "label": Y}),
        (Shifted, lambda output, y, w: w * plain(output, y), {**NAMED, "w": ONES}),
        (Shifted, lambda output, batch: plain(output, batch["y"]), NAMED),
        (Shifted, plain, record(**NAMED)),
        (Shifted, plain, record(a=X, b=SHIFT, c=Y)),
        (OfBatch, plain, {"x": X, "b": SHIFT, "y": Y}),
        (OfKeywords, plain, {"a": X, "b": SHIFT, "y": Y}),
    ],
)
def test_names_give_what_positions_do(kind, log_prob, batch):
    expected, posterior = prior(Shifted), prior(kind, log_prob)
    assert torch.equal(posterior.log_predictive(batch), expected.log_predictive((X, SHIFT, Y)))
    is_dict = isinstance(batch, dict)
    rows = [{k: v[row] for k, v in batch.items()} for row in range(12)] if is_dict else None
    rows = rows or [batch._make(row) for row in zip(*batch, strict=True)]
    assert torch.equal(posterior.predict(DataLoader(rows, 5)), expected.predict((X, SHIFT)))


def test_a_dict_may_still_be_the_modules_one_input():
    x, posterior = {"x": X, "b": SHIFT}, prior(OfBatch)
    assert torch.equal(posterior.log_predictive((x, Y)), prior(Shifted).log_predictive(NAMED))
    assert torch.equal(posterior.predict(x), prior(Shifted).predict((X, SHIFT)))


def test_a_fit_and_its_simulations_take_dicts():
    inputs, model = {"shift": SHIFT, "features": X}, prior(Shifted).model
    by_name, by_place = (make_filter(model, 100).fit(rows) for rows in (NAMED, (X, SHIFT, Y)))
    assert torch.allclose(by_name.mean["weight"], by_place.mean["weight"])
    drawn = (by_name.simulate(x, 3, seed=0) for x in (inputs, (X, SHIFT)))
    assert torch.equal(*drawn)


@pytest.mark.parametrize("batch", [{"a": X, "b": Y}, {"features": X}, {"y": Y}])
def test_a_dict_that_leaves_it_open_is_refused(batch):
    with raises(DataError, "batch-form"):
        prior(Shifted).log_predictive(batch)


def test_a_prediction_refuses_keys_that_name_nothing():
    with raises(DataError, "batch-form"):
        prior(Shifted).predict({"a": X, "b": SHIFT})


def test_a_trainable_parameter_is_named_until_it_is_frozen():
    model = KnownNoise()
    model.gain = nn.Parameter(torch.ones(()))
    with warns(UserWarning, "trainable-parameter", "gain"):
        make_filter(model)
    with warnings.catch_warnings(action="error"):
        make_filter(model.requires_grad_(False))
        make_filter(prior(Shifted).model)

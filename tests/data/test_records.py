"""Batches with fields, and with text."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
import torch
from torch import Tensor
from torch.utils.data import DataLoader

from tests.support import KnownNoise, line_rows, make_filter, raises
from torchsmc import DataError, Posterior
from torchsmc.core.reading import read_in_order
from torchsmc.data.batch import merge
from torchsmc.models import LinearRegression, LogisticRegression
from torchsmc.runtime import records, storage

X, Y = line_rows(40)
IDS = [f"row {k}" for k in range(len(Y))]


class Sale(NamedTuple):
    x: Tensor
    y: Tensor

    @property
    def outcome(self):
        return self.y


@dataclass
class Visit:
    x: Tensor
    y: Tensor
    id: list[str]


class ByField(KnownNoise):
    def log_prob(self, theta, batch):
        return super().log_prob(theta, (batch.x, batch.y))


class ByProperty(KnownNoise):
    def log_prob(self, theta, batch):
        return super().log_prob(theta, (batch.x, batch.outcome))


class WithIds(KnownNoise):
    def log_prob(self, theta, batch):
        x, y, _ = batch.values() if isinstance(batch, dict) else batch
        return super().log_prob(theta, (x, y))


def densities(model, data):
    return Posterior.from_prior(model, 5, seed=0).log_predictive(data)


@pytest.mark.parametrize(
    "data",
    [
        Sale(X, Y),
        Sale(X.numpy(), Y.tolist()),
        list(map(Sale, X, Y)),
        [Sale(X[:7], Y[:7]), Sale(X[7:], Y[7:])],
        DataLoader(list(map(Sale, X, Y)), 6, shuffle=True),
        Visit(X, Y, IDS),
        list(map(Visit, X, Y, IDS)),
        [Visit(X[:7], Y[:7], IDS[:7]), Visit(X[7:], Y[7:], IDS[7:])],
    ],
)
def test_fields_reach_the_model(data):
    expected = densities(KnownNoise(), (X, Y))
    assert torch.allclose(densities(ByField(), data), expected, rtol=1e-4)


def test_a_dataclass_that_yields_batches_is_a_stream():
    @dataclass
    class Halves:
        middle: int

        def __iter__(self):
            return iter([(X[own], Y[own]) for own in (slice(self.middle), slice(self.middle, 99))])

    assert torch.allclose(densities(KnownNoise(), Halves(7)), densities(KnownNoise(), (X, Y)))


def test_a_checkpoint_keeps_the_class_of_its_rows(tmp_path):
    rows, path = Sale(*line_rows(3000)), tmp_path / "run.pt"
    whole = make_filter(ByProperty(), 100)
    whole.fit(Sale(rows.x[:500], rows.y[:500]))
    whole.save(path)
    resumed = make_filter(ByProperty(), 100).load(path)
    later = Sale(rows.x[500:], rows.y[500:])
    assert torch.equal(resumed.update(later).draws["beta"], whole.update(later).draws["beta"])


def test_a_class_that_is_not_defined_gets_a_stand_in(tmp_path):
    saved = records.packed({"rows": [Sale(X, Y)]})
    saved["rows"][0]["torchsmc.record"] = ("no.such.module", "Gone", ("x", "y"))
    storage.write(saved, tmp_path / "rows.pt")
    (rows,) = records.unpacked(storage.read(tmp_path / "rows.pt"))["rows"]
    assert rows._fields == ("x", "y") and torch.equal(rows.y, Y)


@pytest.mark.parametrize(
    "data",
    [
        (X, Y, IDS),
        (X, Y, np.array(IDS)),
        [X, Y, np.array(IDS)],
        (X, Y, pd.Series([None, *IDS[1:]])),
        {"x": X, "y": Y, "id": IDS},
        list(zip(X, Y, IDS, strict=True)),
        DataLoader(list(zip(X, Y, IDS, strict=True)), 6),
        DataLoader([{"x": x, "y": y, "id": [k, k]} for x, y, k in zip(X, Y, IDS, strict=True)], 6),
    ],
)
def test_unused_text_changes_nothing(data):
    assert torch.equal(densities(WithIds(), data), densities(KnownNoise(), (X, Y)))
    (rows,) = merge(read_in_order(data, LinearRegression(2)))
    x, y = rows.values() if isinstance(rows, dict) else rows
    assert torch.equal(x.float(), X.float()) and torch.equal(y.float(), Y.float())


def test_text_leaves_a_fit_and_its_checkpoint_as_they_were():
    pf = make_filter(WithIds(), 100)
    expected = make_filter(KnownNoise(), 100).fit((X, Y)).mean["beta"]
    assert torch.allclose(pf.fit((X, Y, IDS)).mean["beta"], expected)
    resumed = make_filter(WithIds(), 100)
    resumed.load_state_dict(pf.state_dict())
    assert resumed.update((X, Y, IDS)).num_rows == 80


@pytest.mark.parametrize(
    ("model", "data"),
    [
        (KnownNoise(), (X, IDS)),
        (KnownNoise(), IDS),
        (LogisticRegression(2), (X, IDS)),
        (LogisticRegression(2), {"x": X, "y": IDS}),
        (LinearRegression(2), {"x": X, "y": Y, "weights": ["2"] * len(Y)}),
    ],
)
def test_text_that_is_needed_is_refused(model, data):
    with raises(DataError, "not-numbers"):
        densities(model, data)

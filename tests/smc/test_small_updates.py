"""Updates of a few rows: right in the end, flat in their cost, and alert to other modes."""

import io

import numpy as np
import pytest
import torch

from experiments.datasets import logistic_reference
from tests.support import (
    Answer,
    KnownNoise,
    PlainLogistic,
    Sign,
    Z,
    assert_identical,
    assert_matches,
    batches,
    flat,
    line_rows,
    logistic_rows,
    make_filter,
    raises,
    turning_rows,
)
from torchsmc.data.ledger import Ledger
from torchsmc.models import LinearRegression, LogisticRegression
from torchsmc.smc import state


def logistic():
    return LogisticRegression(3, intercept=False)


def logistic_answer(rows):
    return Answer(**vars(logistic_reference(*(each.numpy() for each in rows), num_draws=4000)))


@pytest.mark.parametrize("make", [logistic, lambda: PlainLogistic(3)], ids=["built-in", "own"])
def test_many_small_updates_end_on_the_posterior_of_all_rows(make):
    rows, pf = logistic_rows(3200), make_filter(make())
    accesses = [(posterior := pf.update(batch)).accesses for batch in batches(rows, 64)]
    answer = logistic_answer(rows)
    assert_matches(posterior, answer, evidence_sd=0.05)
    assert (np.abs(flat(posterior.mean) - answer.mean) < Z * flat(posterior.mcse)).all()
    assert np.median(np.diff(accesses)[25:]) == 64
    verified = pf.verify(rows)
    assert verified.exact and not posterior.exact
    assert_matches(verified, answer)


def test_fit_goes_on_from_held_rows():
    rows, pf = logistic_rows(4000), make_filter(logistic())
    pf.fit(tuple(each[:3000] for each in rows))
    assert pf.update(tuple(each[3000:3010] for each in rows)).num_rows == 3010
    posterior = pf.fit(rows)
    assert posterior.exact
    assert_matches(posterior, logistic_answer(rows))


def test_saving_between_small_updates_changes_nothing():
    rows, whole = logistic_rows(1600), make_filter(logistic(), 200)
    whole.fit(logistic_rows(1100, seed=1))
    saved = whole.state_dict()
    for batch in batches(rows, 100):
        pf = make_filter(logistic(), 200)
        pf.load_state_dict(saved)
        assert_identical(pf.update(batch, 0.95), whole.update(batch, 0.95))
        saved = pf.state_dict()


def test_a_checkpoint_does_not_grow_with_the_updates(monkeypatch):
    monkeypatch.setattr(state, "_MOST_STEPS", 16)
    pf, sizes = make_filter(LinearRegression(2, intercept=False), 50), []
    pf.fit(line_rows(3000))
    for seed in range(80):
        posterior = pf.update(line_rows(64, seed=seed), 0.98)
        torch.save(pf.state_dict(), file := io.BytesIO())
        sizes.append(file.tell())
    assert max(sizes[40:]) < 1.2 * max(sizes[:40])
    assert len(posterior.history) <= 16 and len(posterior.access_profile()) <= 16
    assert posterior.history[-1].num_rows == posterior.num_rows
    assert len(pf.state_dict()["shards"][0]["segments"]) <= 2


def test_a_coarser_profile_counts_as_many_accesses():
    ledger, random = Ledger(), np.random.default_rng(0)
    for start, size in random.integers(1, 100, (31, 2)).tolist():
        ledger.record(size // 2, 1, (start, start + size))
    stretches = len(ledger.profile())
    ledger.coarsen()
    total = sum((stop - start) * per_row for start, stop, per_row in ledger.profile())
    assert total == pytest.approx(ledger.accesses) and len(ledger.profile()) <= (stretches + 1) / 2


def test_a_mode_that_gains_by_small_updates_is_found():
    """The rows favour the other sign alike at every particle, so the weights stay even."""
    rows, model = turning_rows(700, 300, 0), Sign()
    rows[1][700:] -= 0.6
    pf = make_filter(model, 200, shuffle=False)
    assert pf.fit(tuple(each[:700] for each in rows)).draws["a"].min() > 0
    for batch in batches(tuple(each[700:] for each in rows), 30):
        posterior = pf.update(batch)
    assert model.answer(*rows)[0] < 1e-6 and posterior.mean["a"] < -1.9


def test_a_small_update_that_fails_absorbs_nothing():
    pf = make_filter(KnownNoise(), 100)
    before = pf.fit(line_rows(500))
    x, y = line_rows(8)
    with pytest.raises(ValueError, match="not finite"):
        pf.update((x, y / 0), 0.9)
    assert_identical(pf.posterior, before)


def test_a_write_into_a_built_in_prior_is_refused_by_the_next_full_step():
    pf = make_filter(model := logistic(), 100)
    pf.fit(logistic_rows(500))
    model.priors["beta"].loc += 1
    with raises(ValueError, "model-changed"):
        pf.update(logistic_rows(500, seed=1))
    assert pf.posterior.num_rows == 500

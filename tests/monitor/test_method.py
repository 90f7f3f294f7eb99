import logging

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from tests.support import KnownNoise, line_rows, make_filter
from torchsmc.runtime import heartbeat
from torchsmc.smc import run


@pytest.fixture
def slow(monkeypatch):
    """Every step counts as long, and every fit as slow."""
    monkeypatch.setattr(heartbeat, "_LONG", 0.0)
    monkeypatch.setattr(heartbeat, "_EVERY", 0.0)
    monkeypatch.setattr(run, "_SLOW", 0.0)


def test_the_method_tells_the_fits_apart():
    rows = line_rows(5000)
    default = make_filter(KnownNoise(), 100).fit(rows).info["method"]
    textbook = make_filter(KnownNoise(), 100, surrogate=False).fit(rows).info["method"]
    assert "5,000 rows into a quadratic" in default and "textbook" not in default
    assert "textbook" in textbook and "MetropolisHastings" in textbook


def test_it_names_what_stopped_a_trace():
    class Sorting(KnownNoise):
        def log_prob(self, theta, batch):
            terms = theta["beta"][:, None] * batch[0]
            return -(terms.sort(2).values[..., 0] - batch[1]).square()

    plain, sorting = (make_filter(kind(), 50).fit(line_rows(20)) for kind in (KnownNoise, Sorting))
    assert plain.info["method"].startswith("Traced")
    assert "untraced" in sorting.info["method"] and "sort" in sorting.info["method"]


def test_it_names_a_row_that_cannot_be_folded():
    class Kinked(KnownNoise):
        def log_prob(self, theta, batch):
            x, y = batch
            terms = (theta["beta"].exp() * x).expand(2, -1, -1).sort(0).values[0]
            return -(terms.sqrt() - y).square() / 2  # whose slope is NaN where x is 0

    x, y = 1 + torch.arange(2100.0) % 3, line_rows(2100)[0][:, 1].float() + 1
    x[-5], y[-5] = 0.0, 0.125
    method = make_filter(Kinked(1, 1.0), 50, shuffle=False).fit((x, y)).info["method"]
    assert "no finite derivatives" in method and "[[0.0], [0.125]]" in method, method


def test_a_clause_replaces_the_last_on_its_topic_and_survives_a_checkpoint():
    pf, resumed = make_filter(KnownNoise(), 100), make_filter(KnownNoise(), 100)
    pf.fit(line_rows(50))
    state = pf._run.state
    before = state.copy()
    for topic, text in [("a", "first"), ("b", "second"), ("a", "third"), ("b", None)]:
        state.record.explain(topic, text)
    resumed.load_state_dict(pf.state_dict())
    method = resumed.posterior.info["method"]
    assert method.endswith("; third.") and "first" not in method and "second" not in method
    assert "a" not in before.record.clauses


@pytest.mark.parametrize("progress", [False, True])
def test_a_slow_fit_says_why_once_and_shows_its_work(slow, progress, tmp_path, capsys, caplog):
    pf = make_filter(KnownNoise(), 50, surrogate=False, progress=progress, log_dir=tmp_path)
    with caplog.at_level(logging.INFO, "torchsmc"):
        posterior = pf.fit(line_rows(30))
    printed, logged = capsys.readouterr().err, caplog.text
    said, silent = (printed, logged) if progress else (logged, printed)
    assert said.count("reads the earlier rows again") == 1 and not silent
    events = EventAccumulator(str(tmp_path), {"scalars": 0}).Reload()
    assert {"why_slow/text_summary", "method/text_summary"} <= set(events.Tags()["tensors"])
    accesses = [event.value for event in events.Scalars("work/accesses")]
    assert accesses == sorted(accesses) and 0 < accesses[-1] <= posterior.accesses
    assert all(0 < event.value <= 1 for event in events.Scalars("work/power"))


def test_a_quick_fit_says_nothing(caplog, monkeypatch):
    monkeypatch.setattr(run, "_SLOW", float("inf"))
    with caplog.at_level(logging.INFO, "torchsmc"):
        make_filter(KnownNoise(), 50, surrogate=False).fit(line_rows(30))
    assert not caplog.records

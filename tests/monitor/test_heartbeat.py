"""Long steps, on a clock that ticks once for each call of `log_prob`."""

import itertools
import types

import pytest
import torch

from tests.support import KnownNoise, assert_identical, line_rows, make_filter
from torchsmc.rejuvenators import Rejuvenator
from torchsmc.runtime import heartbeat

ROWS = line_rows(5000)


class Slow(KnownNoise):
    calls, seconds, interrupt_at = 0, 0.2, None

    def log_prob(self, theta, batch):
        self.calls += 1
        theta["beta"].sum().item()  # a trace would spare the calls that drive the clock
        if self.calls == self.interrupt_at:
            raise KeyboardInterrupt
        return super().log_prob(theta, batch)


@pytest.fixture
def model(monkeypatch):
    model = Slow()
    clock = types.SimpleNamespace(monotonic=lambda: model.calls * model.seconds)
    monkeypatch.setattr(heartbeat, "time", clock)
    monkeypatch.setattr(heartbeat, "_LONG", 2.0)
    return model


@pytest.fixture(scope="module")
def undisturbed():
    return make_filter(Slow(), 100).fit(ROWS)


def is_within(posterior):
    return "within_step" in posterior.info


def test_a_long_step_reaches_the_bar_and_callbacks_and_changes_no_draw(model, undisturbed, capsys):
    seen = []

    def watch(posterior):
        seen.append((model.calls, is_within(posterior), posterior.history[-1].accesses))

    posterior = make_filter(model, 100, callbacks=[watch], progress=True).fit(ROWS)
    calls, within, accesses = zip(*seen, strict=True)
    assert within[0] and max(b - a for a, b in itertools.pairwise(calls)) * model.seconds < 2.5
    assert accesses == tuple(sorted(accesses)) and "in a long step" in capsys.readouterr().err
    assert_identical(posterior, undisturbed)


def test_short_steps_call_callbacks_once_each(model):
    model.seconds, seen = 1e-4, []
    make_filter(model, 100, callbacks=[seen.append]).fit(ROWS)
    assert seen and not any(map(is_within, seen))


@pytest.mark.parametrize("rows_before", [0, 1000])
def test_a_stop_ends_the_step_at_once_and_the_fit_can_go_on(
    model, undisturbed, rows_before, tmp_path
):
    model.seconds, asked = 0.5, []

    def stop(posterior):
        asked.append((model.calls, posterior))
        return is_within(posterior) and posterior.num_rows >= rows_before

    path = tmp_path / "run.pt"
    stopped = make_filter(model, 100, callbacks=[stop], checkpoint=path).fit(ROWS)
    calls, last = asked[-1]
    assert is_within(last) and model.calls <= calls + 2  # for the checkpoint's fingerprint
    assert_identical(stopped, last)
    assert stopped.exact == last.exact and not is_within(stopped)
    resumed = make_filter(Slow(), 100).load(path).fit(ROWS)
    assert_identical(resumed, undisturbed)


def test_a_stop_between_steps_still_ends_exact(model):
    model.seconds = 0.5
    assert make_filter(model, 100, callbacks=[lambda now: now.num_rows > 2000]).fit(ROWS).exact


def test_ctrl_c_within_a_step_leaves_the_last_whole_one(model, undisturbed):
    model.interrupt_at, pf = 30, make_filter(model, 100)
    with pytest.raises(KeyboardInterrupt):
        pf.fit(ROWS)
    assert_identical(pf.fit(ROWS), undisturbed)


@pytest.mark.filterwarnings("ignore::torchsmc.errors.InferenceWarning")
def test_a_callbacks_random_numbers_are_not_the_moves(model):
    class Walk(Rejuvenator):
        def move(self, cloud, target, generator):
            proposed = cloud.positions + cloud.positions.std(0) * torch.randn_like(cloud.positions)
            ratio = (target.log_prob(proposed) - cloud.log_density).exp()
            return proposed.where((torch.rand_like(ratio) < ratio)[:, None], cloud.positions)

    def fit(*callbacks):
        return make_filter(model, 50, rejuvenator=Walk(), callbacks=callbacks).fit(line_rows(5))

    assert_identical(fit(lambda _: torch.rand(()) > 1), fit())


def test_a_fit_inside_a_callback_follows_its_seed():
    def small_fit():
        return make_filter(KnownNoise(), 100).fit(line_rows(5))

    inner = []
    make_filter(KnownNoise(), 100, callbacks=[lambda _: inner.append(small_fit())]).fit(
        line_rows(5)
    )
    assert_identical(inner[0], small_fit())

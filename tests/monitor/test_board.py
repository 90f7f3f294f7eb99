import threading

import numpy as np
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from tests.support import KnownNoise, line_rows, make_filter
from torchsmc.rejuvenators import MetropolisHastings


def test_run_holds_what_the_posterior_says(tmp_path, capsys):
    x, y = line_rows(5000)
    move = MetropolisHastings(max_steps=200)  # not the default, so that the cloud is moved
    pf = make_filter(KnownNoise(noise=1e-3), 200, log_dir=tmp_path, progress=True, rejuvenator=move)
    posterior = pf.fit((x.double(), x.double().sum(1) + 1e-3 * y))
    assert "5.00k/5.00k" in capsys.readouterr().err
    assert all(path.is_file() for path in tmp_path.iterdir())
    events = EventAccumulator(str(tmp_path), {"histograms": 0}).Reload()
    expected = {
        "filter/ess": posterior.ess,
        "filter/log_evidence": posterior.log_evidence,
        "filter/rejuvenations": posterior.history[-1].rejuvenations,
        "data/accesses": posterior.accesses,
        "data/evaluations": posterior.evaluations,
        "data/accesses_per_row": posterior.access_profile()[-1][2],
        "mean/beta[1]": float(posterior.mean["beta"][1]),
        "sd/beta[1]": float(posterior.stddev["beta"][1]),
    }
    for tag, value in expected.items():
        last = events.Scalars(tag)[-1]
        assert (last.step, last.value) == (5000, pytest.approx(value))
    assert 0 < events.Scalars("filter/acceptance_rate")[0].value <= 1
    assert events.PluginTagToContent("hparams")
    histogram = events.Histograms("posterior/beta[1]")[-1].histogram_value
    assert histogram.max - histogram.min < 1e-3 and np.count_nonzero(histogram.bucket) > 10


def test_a_resumed_run_logs_no_step_twice(tmp_path):
    rows, saved = line_rows(9000), []
    killed = make_filter(
        KnownNoise(), 100, log_dir=tmp_path, callbacks=[lambda _: saved.append(killed.state_dict())]
    )
    killed.fit(rows)
    (first,) = tmp_path.iterdir()
    first.rename(tmp_path / "events.out.tfevents.0")  # within one second, names have no order
    resumed = make_filter(KnownNoise(), 100, log_dir=tmp_path)
    resumed.load_state_dict(saved[0])
    history = resumed.fit(rows).history
    events = EventAccumulator(str(tmp_path)).Reload().Scalars("filter/ess")
    assert [event.step for event in events] == [step.num_rows for step in history]


def test_updates_share_one_file_that_can_be_read_at_once(tmp_path, capsys):
    threads, model = threading.active_count(), KnownNoise()
    pf = make_filter(model, 100, log_dir=tmp_path)
    pf.fit(line_rows(500))
    watcher, saved = EventAccumulator(str(tmp_path)), pf.state_dict()
    for seed in range(1, 4):
        posterior = pf.update(line_rows(4, seed=seed))
        last = watcher.Reload().Scalars("mean/beta[0]")[-1]
        assert (last.step, last.value) == (500 + 4 * seed, pytest.approx(posterior.mean["beta"][0]))
    # A new filter goes back to the checkpoint, as a table's fit does.
    pf = make_filter(model, 100, log_dir=tmp_path, progress=True)
    pf.load_state_dict(saved)
    pf.update(line_rows(5))
    assert [event.step for event in watcher.Reload().Scalars("filter/ess")][-2:] == [500, 505]
    assert len(list(tmp_path.iterdir())) == 1 and threading.active_count() == threads
    assert not capsys.readouterr().err  # so short an update shows no bar

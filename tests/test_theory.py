import math
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support import KnownNoise, Z, line_rows, make_filter, raises
from torchsmc import theory
from torchsmc.rejuvenators import MetropolisHastings
from torchsmc.results.history import Step


def run_of(*steps):
    """A stand-in for a posterior of 1,000 particles, from (rows, ESS, rejuvenations)."""
    history = [Step(*step, None, 0, 0, 0.0) for step in steps]
    return SimpleNamespace(history=history, log_weights=np.zeros(1000))


def test_the_forecast_is_the_mean_square_of_simulated_weights():
    random, count, dimension, start, end = np.random.default_rng(0), 200_000, 3, 100, 110
    # Each line is a fresh data set and a fresh draw. The true mean is zero.
    first, draw, later = random.standard_normal((3, count, dimension))
    before = first / start**0.5
    after = (start * before + later * (end - start) ** 0.5) / end
    mu = before + draw / start**0.5
    log_weights = (math.log(end / start) - end * (mu - after) ** 2 + draw**2).sum(1) / 2
    squares = np.exp(2 * log_weights)
    expected = 1000 / theory.forecast_ess(1000, start, end, dimension)
    assert abs(squares.mean() - expected) < Z * squares.std() / count**0.5


@given(st.integers(1, 10**4), st.floats(1, 50), st.floats(0.05, 0.95))
def test_each_scheduled_stretch_takes_the_ess_to_the_threshold(start, dimension, threshold):
    due = theory.rejuvenation_schedule(start, 10**6, dimension, threshold)
    for before, after in zip([start, *due], due, strict=False):
        assert theory.forecast_ess(1, before, after, dimension) == pytest.approx(threshold)
    assert theory.forecast_ess(1, min([start, *due][-1], 10**6), 10**6, dimension) > threshold


def test_the_dimension_of_a_made_up_history():
    # The stretch from 1,500 rows ends in a tempered step, and is left out.
    steps = [(1000, 1000, 0), (1200, 694, 0), (1500, 1000 / 1.5**2, 1), (1600, 300, 4)]
    run = run_of(*steps, (2000, 1000 / 1.25**2, 4), (2000, 1000, 4))
    assert theory.effective_dimension(run) == pytest.approx(2)
    nominal = math.log(2 * 1.25**2) / math.log(1.5 * 1.25)
    assert theory.effective_dimension(run, 0.5) == pytest.approx(nominal)
    collapsed = run_of((1000, 1000, 0), (1500, 1000 / 1.5**14, 0), (2500, 1, 0))
    assert theory.effective_dimension(collapsed) == pytest.approx(14)


def test_a_run_has_about_the_dimension_of_its_model():
    move = MetropolisHastings("independent", num_steps=3)
    pf = make_filter(KnownNoise(12), rejuvenator=move, surrogate=False, start_rows=100)
    posterior = pf.fit(line_rows(3000, 12))
    # A stretch's length has a relative sd near √(2 / d); the mean runs up to a fifth low.
    error = Z * math.sqrt(2 / 12 / posterior.history[-1].rejuvenations)
    assert 0.8 - error < theory.effective_dimension(posterior) / 12 < 1 + error


def test_what_the_theory_does_not_cover_is_refused():
    with raises(ValueError, "not-textbook"):
        theory.effective_dimension(make_filter(KnownNoise()).fit(line_rows(5000)))
    with raises(ValueError, "no-steps"):
        theory.effective_dimension(run_of())
    with raises(ValueError, "run-too-short"):
        theory.effective_dimension(run_of((1000, 1000, 0)))
    with raises(ValueError, "out-of-range", "ess_threshold"):
        theory.rejuvenation_schedule(10, 100, 2, 100)
    with raises(ValueError, "out-of-range", "start_rows"):
        theory.forecast_ess(1000, 100, 10, 2)
    with raises(ValueError, "out-of-range", saying="dimension"):
        theory.forecast_ess(1000, 10, 100, 0)

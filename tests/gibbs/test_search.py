import numpy as np
import pytest
from scipy.signal import lfilter

from tests.latent_models import Blurred, make_chains
from tests.support import Z
from torchsmc.gibbs.search import Search, smoothed, time_from_sweeps
from torchsmc.rejuvenators import batch_search
from torchsmc.rejuvenators.batch_search import Costs
from torchsmc.results.diagnostics import integrated_time


def test_objective_is_equation_13():
    times, costs = {1: 500.0, 10: 60.0, 100: 10.0}, Costs(row=2, draw=10)
    assert batch_search.objective(times, costs) == {1: 6000, 10: 1800, 100: 2100}
    assert batch_search.best_size(times, costs) == 10


def test_grid_goes_down_as_far_as_rows_cost_anything():
    assert batch_search.grid(1200, Costs(1, 100)) == [1200, 300, 75, 19]
    assert batch_search.grid(8, Costs(1, 1e-3)) == [8, 2, 1, 1 / 4, 1 / 16]
    assert batch_search.grid(8, Costs(1, 1e3)) == [8]


def test_a_faint_drift_is_seen_where_single_draws_hide_it():
    random, per_sweep, rho = np.random.default_rng(0), 1024, 1 - 1 / 1024
    shocks = random.normal(size=(1, 3, 410 * per_sweep)) * (0.001 * (1 - rho**2)) ** 0.5
    draws = lfilter([1], [1, -rho], shocks)[..., 10 * per_sweep :]
    draws += random.normal(size=draws.shape)
    true = (1 + 0.001 * (1 + rho) / (1 - rho)) / 1.001
    sweeps = draws.reshape(1, 3, -1, per_sweep)
    found = per_sweep * time_from_sweeps(sweeps.mean(3), sweeps.var(3), per_sweep)
    assert abs(np.log(found / true)) < Z * (12 * 1.7 / 1200) ** 0.5
    assert integrated_time(draws)[0] < true / 2


def test_times_match_the_gaussian_law(device):
    model, blocks = Blurred(1.0).to(device), np.array([1, 4])
    chains = make_chains(model, model.rows(400), 60)
    chains.advance(1, 400, 30)
    search = Search([400, 100], (1, 1), num_sweeps=200)
    while not search.is_done:
        search.step(chains)
    law = 1 / blocks + model.rho / (1 - model.rho) * (1 + 1 / blocks)
    assert np.abs(np.log(search.times / law)).max() < Z * (12 * 3 / 12_000) ** 0.5


def test_noise_gives_way_to_the_curve_and_evidence_does_not():
    blocks, times = [1, 4, 16], [8.0, 12.0, 9.0]
    assert smoothed(blocks, times, 10**7) == pytest.approx(times, rel=1e-3)
    noisy = smoothed(blocks, times, 50)
    assert noisy == sorted(noisy, reverse=True)

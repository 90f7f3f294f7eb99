"""Every model and sampler keeps to CUDA's rules, in torch's deterministic mode."""

import pytest
import torch

from tests.devices.cases import CASES, LONG, formula_fit
from tests.support import Z
from torchsmc.runtime import repeatable

pytestmark = pytest.mark.filterwarnings("ignore")  # so few particles and rows raise many doubts


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.long] * (name in LONG)) for name in CASES]
)
def test_it_fits_and_answers(name, cuda):
    posterior = CASES[name](cuda)
    assert posterior.model.device.type == "cuda"
    assert all(each.is_cuda and each.isfinite().all() for each in posterior.draws.values())


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("count ~ x", {"family": "poisson", "num_particles": 400}),
        pytest.param("y ~ x", {"family": "student", "num_particles": 400}, marks=pytest.mark.long),
        pytest.param("flag ~ x + (x | shop)", {"num_draws": 50}, marks=pytest.mark.long),
        pytest.param("flag ~ x + (1 | shop)", {"sampler": "filter"}, marks=pytest.mark.long),
    ],
)
def test_one_seed_gives_one_posterior_and_it_is_the_cpus(formula, options, cuda):
    one, again, on_cpu = (formula_fit(formula, own, **options) for own in (cuda, cuda, "cpu"))
    for name, mean in on_cpu.mean.items():
        assert torch.equal(one.draws[name], again.draws[name])
        error = one.mcse[name].cpu().hypot(on_cpu.mcse[name])
        assert ((one.mean[name].cpu() - mean).abs() < Z * error).all()


@pytest.mark.parametrize("length", [1, 2, 7, 8])
def test_the_stand_ins_give_what_torch_does(length, cuda):
    values = torch.arange(4.0 * length).sin().double().view(length, 4)
    values[0, 1], values[-1, 2], values[length // 2, 3] = torch.nan, torch.inf, -torch.inf
    for dim in (0, 1, -1):
        found = repeatable.median(values.to(cuda), dim), repeatable.cumsum(values.to(cuda), dim)
        expected = values.median(dim).values, values.cumsum(dim)
        torch.testing.assert_close([each.cpu() for each in found], list(expected), equal_nan=True)

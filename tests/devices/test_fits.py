"""Every model and sampler keeps to CUDA's rules, in torch's deterministic mode."""

import pytest
import torch

from tests.devices.cases import CASES, LONG, formula_fit, local_level
from tests.forms.random_forms import form_of, form_rows, plain_sum
from tests.state_space.cases import walk
from tests.support import KnownNoise, Z, line_rows, make_filter
from torchsmc.forms.form import Columns, Shared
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


@pytest.mark.parametrize("num_rows", [4000, 100_000])
def test_float32_rows_far_from_zero_keep_their_digits(num_rows, cuda):
    z = ("div", ("sub", "c0", "p0"), "p1")
    form = form_of(("sub", ("mul", ("mul", z, z), -0.5), ("log", "p1")), (Shared(0), Shared(1)), 2)
    generator = torch.Generator().manual_seed(0)
    column = 1e5 + 0.9 * torch.randn(num_rows, generator=generator)
    points = torch.tensor([1e5, 0.9]).double() + 0.01 * torch.randn(4, 2, generator=generator)
    found = form_rows(form, Columns((column.to(cuda),), (), ())).total(points.to(cuda))[0]
    assert (found.cpu() - plain_sum(form, points, Columns((column,), (), ()))).abs().max() < 2e-3


@pytest.mark.parametrize(
    ("name", "options"), [("LDA", {}), ("infinite classes", {"batch_size": 5})]
)
def test_a_built_in_models_chains_are_the_cpus(name, options, cuda):
    on_gpu, on_cpu = (CASES[f"{name}, chains"](own, **options) for own in (cuda, "cpu"))
    assert on_gpu.draws.keys() == on_cpu.draws.keys()
    assert all(torch.equal(draws.cpu(), on_cpu.draws[k]) for k, draws in on_gpu.draws.items())


@pytest.mark.parametrize("is_series", [False, True])
def test_a_posterior_follows_its_model_to_another_device(is_series, cuda):
    model, rows = (local_level(), walk(300)) if is_series else (KnownNoise(), line_rows(50))
    posterior = make_filter(model, 64).fit(rows)

    def answers():
        if is_series:
            return posterior.smoothed(rows).mean, posterior.forecast(2, 5)
        return posterior.log_predictive(rows), posterior.loo(rows, progress=False).pointwise

    before = answers()
    model.to(cuda)
    after = answers()
    assert all(each.is_cuda for each in after)
    torch.testing.assert_close(after[0].cpu(), before[0], rtol=1e-4, atol=1e-4)

"""How often the host launches a kernel or waits for the GPU, and what it sends there."""

import numpy as np
import pytest
import torch

import torchsmc
from tests.devices.cases import SHORT_CHAINS, regressed
from tests.devices.pretend_cuda import CUDA, pretend_cuda
from tests.support import KnownNoise, line_rows, logistic_rows, make_filter
from torchsmc import models
from torchsmc.data.batch import count_bytes, take, to_device
from torchsmc.density.rows import Rows
from torchsmc.forms import design
from torchsmc.kernels.compiler import torch_twins
from torchsmc.multilevel.sweeps import Sweeps

pytestmark = pytest.mark.filterwarnings("ignore")


def table(num_rows=200, num_groups=20):
    random, shop = np.random.default_rng(0), np.arange(num_rows) % num_groups
    x, _, noise = random.normal(size=(3, num_rows))
    y = x + random.normal(size=num_groups)[shop] + noise
    heavy = x + np.random.default_rng(1).standard_t(4, num_rows)
    return {"x": x, "y": y, "flag": y > 0, "shop": shop.astype(str), "heavy": heavy}


# Each bound on launches is a fifth of what the first release made, or less.
@pytest.mark.parametrize(
    ("formula", "options", "launches", "waits"),
    [
        ("heavy ~ x", {"family": "student"}, 13_900, 900),
        ("flag ~ x + (1 | shop)", {}, 16_000, 300),
        pytest.param("y ~ x + (x | shop)", {}, 35_000, 350, marks=pytest.mark.long),
        pytest.param(
            "flag ~ x + (1 | shop)",
            {"sampler": "filter", "num_particles": 64},
            113_000,
            840,
            marks=pytest.mark.long,
        ),
    ],
)
def test_a_whole_fit(formula, options, launches, waits, gpu):
    torchsmc.regress(formula, table(), device=CUDA, seed=0, progress=False, **options)
    print(f"{gpu.launches=}, {gpu.replayed=}, {gpu.waits.total()=}")  # for the manual
    assert gpu.launches < launches and gpu.waits.total() < waits
    assert not [place for place in gpu.waits if "no graph" in place]


@pytest.mark.parametrize(
    ("regression", "slopes", "launches", "waits"),
    [
        (models.LinearRegression, [0], 250, 0),
        (models.LogisticRegression, [], 700, 1),
        (models.LogisticRegression, [0], 1200, 1),
        (models.StudentRegression, [], 1500, 3),
    ],
)
def test_one_pass_over_groups(regression, slopes, launches, waits, gpu):
    """The search for the groups' modes has to ask whether it has ended."""
    rows, model = table(), models.MarginalRegression(regression(1), slopes=slopes).to(CUDA)
    groups = model.by_group((rows["x"][:, None], np.arange(200) % 20, 1.0 * rows["flag"]))
    batch = model._prepare({name: part.to(CUDA) for name, part in groups.items()})
    theta = to_device(torchsmc.Posterior.from_prior(model, 8, seed=0).draws, CUDA)
    with gpu.counting() as counts:
        values = model.log_prob(theta, batch)
    assert values.isfinite().all()
    assert counts.launches < launches and counts.waits.total() <= waits


def waits_within(owner, method, gpu, monkeypatch):
    """Gives a list that gets each call's waits, apart from the one check of a new graph."""
    found, inner = [], getattr(owner, method)

    def counted(*arguments, **options):
        with gpu.counting() as counts:
            result = inner(*arguments, **options)
        found.append([at for at in counts.waits if not at.startswith("runtime/replay")])
        return result

    monkeypatch.setattr(owner, method, counted)
    return found


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("count ~ x + (1 | shop) + (1 | shop:side)", "poisson"),
        *(
            pytest.param(*case, marks=pytest.mark.long)
            for case in [
                ("y ~ x + (x + z | shop)", "student"),
                ("grade ~ x + (1 | shop)", "ordinal"),
                ("count ~ x + (x || shop)", "negative-binomial"),
            ]
        ),
    ],
)
def test_no_wait_inside_a_sweep_of_the_chains(formula, family, gpu, monkeypatch):
    sweeps = waits_within(Sweeps, "take", gpu, monkeypatch)
    regressed(formula, CUDA, family=family, **SHORT_CHAINS)
    assert sweeps == [[]] * 16


def sparse_logistic(num_rows=2000, width=100):
    generator = torch.Generator().manual_seed(0)
    x = (torch.rand(num_rows, width, generator=generator) < 0.03).float()
    return models.LogisticRegression(width), (x.to_sparse_csr(), logistic_rows(num_rows)[1])


@pytest.mark.parametrize("is_sparse", [False, True])
def test_no_wait_inside_a_sweep_of_the_filter(is_sparse, gpu, monkeypatch):
    sweeps = waits_within(Rows, "log_prob", gpu, monkeypatch)
    model, rows = sparse_logistic() if is_sparse else (KnownNoise(), line_rows(50))
    make_filter(model.to(CUDA), 64).fit(rows)
    assert sweeps and not any(sweeps)
    assert not gpu.names["to_dense"] or not is_sparse


def test_sparse_products_are_the_dense_ones(monkeypatch):
    monkeypatch.setattr(design, "_CELLS", 50)
    x = sparse_logistic(60, 40)[1][0]
    first, second = torch.arange(120.0).double().sin().view(2, 60)
    beta, factor = first[:41], torch.arange(41.0**2).double().cos().view(41, 41).tril()
    dense = torch.nn.functional.pad(x.to_dense().double(), (0, 1), value=1.0)
    with torch_twins():
        found = *design.moments(x, None, first, second), *design.predictors(x, beta, factor)
    expected = (
        first @ dense,
        dense.T * second @ dense,
        dense @ beta,
        (dense @ factor).square().sum(1),
    )
    torch.testing.assert_close(found, expected)


@pytest.mark.parametrize("fits", [True, False])
def test_rows_go_to_the_gpu_once_if_they_fit(fits):
    rows = logistic_rows(1500)
    with pretend_cuda(count_bytes(rows) * (100 if fits else 1)) as gpu:
        pf = make_filter(models.LogisticRegression(3).to(CUDA), 64, surrogate=False)
        posterior = pf.fit(rows)
    passes = gpu.bytes_sent / count_bytes(rows)
    assert posterior.accesses > 3 * 1500
    assert 1 <= passes < 1.1 if fits else passes > 3


def test_rows_that_stay_are_the_rows_that_were_absorbed():
    """A resumed fit reads the old rows in another order, and then adds to them."""
    rows, draws = logistic_rows(60), []
    for memory in (1, 2**30):
        with pretend_cuda(memory):
            pf = make_filter(models.LogisticRegression(3).to(CUDA), 32, surrogate=False)
            pf.fit(take(rows, slice(30)))
            draws.append(pf.fit(rows).draws["beta"].cpu())
    torch.testing.assert_close(*draws, rtol=1e-4, atol=1e-4)

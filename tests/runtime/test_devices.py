"""What can be known about other devices without one."""

import contextlib
import ctypes
from functools import partial
from pathlib import Path

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode

import torchsmc
from experiments.common import make_parser
from tests.models.glm.families import LAWS, simulate
from tests.support import KnownNoise, assert_matches, line_rows, logistic_rows, make_filter
from torchsmc import models
from torchsmc.core import evaluation
from torchsmc.core.latent import sample_statistics
from torchsmc.core.space import Space
from torchsmc.data.batch import map_batch
from torchsmc.kernels.compiler import torch_twins
from torchsmc.models.glm.base import GeneralizedLinearModel
from torchsmc.rejuvenators import AdaptiveBatchGibbs, KernelShrinkage, MetropolisHastings
from torchsmc.runtime import rng
from torchsmc.runtime.supports import validation

CODES = torch.randint(2, (2100, 4), generator=rng.make_generator(0, "cpu"))
BINARY = logistic_rows(2100, 2)
MODELS = {
    "user's": (KnownNoise, line_rows(2100)),
    "logistic": (lambda: models.LogisticRegression(2), BINARY),
    "probit": (lambda: models.ProbitRegression(2), BINARY),
    "Poisson": (lambda: models.PoissonRegression(2), BINARY),
    "linear": (lambda: models.LinearRegression(2), line_rows(2100)),
    **{
        name: (partial(law.make, 2), tuple(map(torch.from_numpy, simulate(name, 2100, 2))))
        for name, law in LAWS.items()
    },
    "sparse": (lambda: models.SparseLogisticRegression(2, hierarchical=True), BINARY),
    "probit lasso": (lambda: models.BayesianLasso(2, "probit"), BINARY),
    "linear lasso": (lambda: models.BayesianLasso(2, "identity"), line_rows(2100)),
    "Markov": (lambda: models.MarkovMixture(2, 2), CODES),
    "classes": (
        lambda: models.LatentClassMixture([2, 2, 3, None], 2, mean=0, scale=1),
        CODES * 1.0,
    ),
    "Gaussians": (
        lambda: models.GaussianMixture(2, max_components=3, mean=0, scale=1),
        line_rows(2100, 3)[0][:, 1:],
    ),
}
LATENT = [name for name, (make, _) in MODELS.items() if isinstance(make(), torchsmc.LatentModel)]
SHORT_MOVE = MetropolisHastings(max_steps=3)
RUNS = [
    *((name, SHORT_MOVE, 30 if name in ("classes", "Gaussians") else 2100) for name in MODELS),
    *((name, AdaptiveBatchGibbs(10, num_steps=2), 30) for name in LATENT),
    *((name, KernelShrinkage(), 1200) for name in ("logistic", "Markov")),
    *(
        ("sparse", MetropolisHastings(p, num_steps=2), 30)
        for p in ("mixture", "hmc", "within_gibbs")
    ),
]


def first_rows(rows, count):
    return rows[:count] if isinstance(rows, torch.Tensor) else tuple(part[:count] for part in rows)


@pytest.mark.long  # tests/devices has the same models on a pretend GPU
@pytest.mark.filterwarnings("ignore::torchsmc.errors.InferenceWarning")
@pytest.mark.parametrize(("name", "rejuvenator", "num_rows"), RUNS)
def test_every_tensor_is_made_on_the_models_device(name, rejuvenator, num_rows, tmp_path):
    """Under a meta default, a tensor made without a device has no values and fails."""
    model, rows = MODELS[name][0](), first_rows(MODELS[name][1], num_rows)
    with torch.device("meta"), torch_twins():
        pf = make_filter(model, 48, rejuvenator=rejuvenator, checkpoint=tmp_path / "run.pt")
        posterior = pf.fit(rows)
        assert pf.load(tmp_path / "run.pt").verify(rows).exact
        assert posterior.log_predictive(rows).isfinite().all()
        assert posterior.predict(rows[0] if isinstance(rows, tuple) else rows).isfinite().all()
        assert all(draws.is_cpu for draws in posterior.sample(3).values())
        assert f"{num_rows:,} rows" in posterior.summary()


def test_compiled_path_and_loaders_ignore_the_default_device(tmp_path):
    loader = torch.utils.data.DataLoader(torch.utils.data.TensorDataset(*BINARY), 64, shuffle=True)
    model = models.LogisticRegression(2)
    with torch.device("meta"):
        assert make_filter(model, 100, log_dir=tmp_path).fit(loader).exact


def test_torch_twin_gives_the_kernels_posterior():
    from tests.smc.test_surrogate import newton_answer

    rows = logistic_rows(20_000)
    with torch_twins():
        posterior = make_filter(models.LogisticRegression(3, intercept=False)).fit(rows)
    assert_matches(posterior, newton_answer(*rows))


@pytest.fixture
def fake_cuda():
    """Fake tensors refuse mixed devices, and any read of a value, which would be a host sync."""
    with contextlib.ExitStack() as stack:
        if not torch.backends.cuda.is_built():
            # A CPU build has no CUDA device guard, which indexing needs: lend it meta's no-op.
            library = Path(torch.__file__).parent / "lib/libc10.so"
            if not library.exists():
                pytest.skip("needs Linux or a CUDA build of torch")
            name, cuda, meta = "_ZN3c104impl26device_guard_impl_registryE", 1, 14
            guards = (ctypes.c_void_p * (meta + 1)).in_dll(ctypes.CDLL(str(library)), name)
            stack.callback(guards.__setitem__, cuda, guards[cuda])
            guards[cuda] = guards[meta]
        stack.enter_context(torch.no_grad())
        stack.enter_context(validation(False))
        yield FakeTensorMode(allow_non_fake_inputs=True)


@pytest.mark.parametrize("name", MODELS)
def test_hot_functions_run_on_fake_cuda_tensors(name, fake_cuda):
    model, rows, count = MODELS[name][0](), MODELS[name][1], 20_000  # enough for several tiles
    space = Space(model)
    if isinstance(model, GeneralizedLinearModel):  # its formula's constants are real CPU tensors
        with torch_twins():
            model.likelihood_gradient(space.constrain(space.landmarks(1)), rows)
    with fake_cuda:
        model.to("cuda:0")
        batch = model._prepare(map_batch(lambda part: part.to("cuda:0"), rows))
        theta = {
            name: torch.empty(count, *block.shape, dtype=torch.float64, device="cuda:0")
            for name, block in space.blocks.items()
        }
        sums = [model.log_prior(theta), evaluation.log_likelihood(model, theta, batch)]
        if isinstance(model, GeneralizedLinearModel):
            sums += model.row_sums(model.coefficients(theta), batch, None, with_gradient=True)
        if name in LATENT:
            sums += sample_statistics(model, theta, batch, FakeGenerator()).values()
        assert all(s.is_cuda and s.dtype == torch.float64 and len(s) == count for s in sums)


class FakeGenerator(torch.Generator):
    device = torch.device("cuda:0")


@pytest.mark.skipif(torch.cuda.is_available(), reason="there is a GPU")
def test_cuda_without_a_gpu_is_a_clear_error(capsys):
    with pytest.raises(SystemExit):
        make_parser(None, "any", 1, "rows").parse_args(["--device", "cuda"])
    assert "no CUDA GPU" in capsys.readouterr().err

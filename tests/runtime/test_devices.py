"""The default device, and the code that other devices run. See also tests/devices."""

import pytest
import torch

from experiments.common import make_parser
from tests.support import assert_matches, logistic_rows, make_filter
from torchsmc import models
from torchsmc.kernels.compiler import torch_twins


def test_compiled_path_and_loaders_ignore_the_default_device(tmp_path):
    rows = logistic_rows(2100, 2)
    loader = torch.utils.data.DataLoader(torch.utils.data.TensorDataset(*rows), 64, shuffle=True)
    model = models.LogisticRegression(2)
    with torch.device("meta"):
        assert make_filter(model, 100, log_dir=tmp_path).fit(loader).exact


def test_torch_twin_gives_the_kernels_posterior():
    from tests.smc.test_surrogate import newton_answer

    rows = logistic_rows(20_000)
    with torch_twins():
        posterior = make_filter(models.LogisticRegression(3, intercept=False)).fit(rows)
    assert_matches(posterior, newton_answer(*rows))


@pytest.mark.skipif(torch.cuda.is_available(), reason="there is a GPU")
def test_cuda_without_a_gpu_is_a_clear_error(capsys):
    with pytest.raises(SystemExit):
        make_parser(None, "any", 1, "rows").parse_args(["--device", "cuda"])
    assert "no CUDA GPU" in capsys.readouterr().err

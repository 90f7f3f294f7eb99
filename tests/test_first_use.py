"""What only a fresh process can show. They share one, since importing torch takes seconds."""

import subprocess
import sys

SCIPY_ROWS_RAISE_NO_WARNING = """
import scipy.sparse, torchsmc.data.batch
torchsmc.data.batch.as_batch(scipy.sparse.eye(3))
"""
A_SMALL_FIT_NEEDS_NO_MACHINE_CODE = """
import numba, torch, torchsmc
def refuse(*_):
    raise AssertionError("a kernel was loaded")
numba.core.dispatcher.Dispatcher.compile = refuse
x = torch.linspace(-1, 1, 30)[:, None]
model = torchsmc.models.BayesianLasso(1, "identity")
torchsmc.ParticleFilter(model, seed=0, progress=False).fit((x, (9 * x[:, 0]).sin()))
"""
A_TRACED_FIT_LEAVES_THE_SLOW_IMPORTS_ALONE = """
import sys, torch, torchsmc
x = torch.linspace(-1, 1, 30)[:, None]
class Logistic(torchsmc.Model):
    def log_prob(self, theta, batch):
        return torch.distributions.Bernoulli(logits=theta["b"] @ batch[0].T).log_prob(batch[1])
model = Logistic({"b": torch.distributions.Normal(torch.zeros(1), 1.0)})
rows = x, (9 * x[:, 0]).sin().gt(0).float()
assert "Traced" in torchsmc.ParticleFilter(model, seed=0, progress=False).fit(rows).info["method"]
assert not {"sympy", "torch._dynamo"} & set(sys.modules)
"""


def test_first_use_neither_warns_nor_compiles():
    program = SCIPY_ROWS_RAISE_NO_WARNING + A_TRACED_FIT_LEAVES_THE_SLOW_IMPORTS_ALONE
    program += A_SMALL_FIT_NEEDS_NO_MACHINE_CODE
    subprocess.run([sys.executable, "-W", "error::UserWarning", "-c", program], check=True)

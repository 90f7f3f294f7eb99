"""The Bayesian lasso's compiled chain."""

import math

import numpy as np
import torch
from torch import Tensor

from torchsmc.core.model import Theta
from torchsmc.core.protocols import Chain, ChainState
from torchsmc.kernels import random
from torchsmc.kernels.lasso import Hyperparameters, advance_chain, laid_out

# Small tables mix slowest and sweep in no time, so their draws are about this far apart.
# More gives a higher ESS for a longer wait. A judgement.
_DRAW_NANOSECONDS = 30_000


class LassoChain(Chain):
    """`products` is [X 1 y]'[X 1 y]. A linear chain needs no more, and gets no rows in `x`."""

    def __init__(
        self,
        rows: tuple[Tensor, Tensor],
        products: Tensor,
        hyper: Hyperparameters,
        fixed_lam: float | None,
        names: list[str],
        seed: int,
    ) -> None:
        self._rows = laid_out(*rows)
        self._hyper, self._names, size = hyper, names, len(products) - 2
        self._products, self._state = products.numpy().copy(), random.make_state(seed, 0)
        self.num_rows = round(self._products[size, size])
        self.costs = (0.0 if hyper.is_linear else 12 + size / 2, 100 + 40 * size + size**3 / 20)
        sweep = self.num_rows * self.costs[0] + self.costs[1]
        self.sweeps_per_draw = max(1, min(int(_DRAW_NANOSECONDS / sweep), 20))
        self._latents, self._position = np.zeros(len(rows[1])), 0
        # The start is far wider than the posterior but on the rows' scale, unlike a prior draw.
        noise = np.array([random.normal(self._state) for _ in range(size + 3)])
        sizes = np.sqrt(self._products.diagonal() / self.num_rows)
        sigma = sizes[-1] if hyper.is_linear else 1.0
        self._theta = np.ones(size + 3)
        self._theta[:-2] = sigma * noise[:-2] / np.where(sizes > 0, sizes, 1)[:-1] / size**0.5
        self._theta[size] *= hyper.intercept_scale > 0
        self._theta[-2:] = sigma, fixed_lam or math.exp(noise[-1])
        if not hyper.is_linear:
            self._products[-1] = 0
            self.advance(1, self.num_rows, global_draws=0)  # draws the latents

    def advance(self, num_draws: int, rows: int, global_draws: int = 1, thin: int = 1) -> Theta:
        draws = np.empty((num_draws, len(self._theta)))
        arrays = (self._state, self._rows, self._latents, self._theta, self._products)
        plan = (rows, global_draws, thin)
        self._position = advance_chain(*arrays, self._hyper, self._position, plan, draws)
        columns: dict[str, slice | int] = {
            "beta": slice(-3),
            "intercept": -3,
            "sigma": -2,
            "lam": -1,
        }
        return {name: torch.from_numpy(draws[:, columns[name]].copy()) for name in self._names}

    def state(self) -> ChainState:
        arrays = {"random": self._state, "theta": self._theta, "latents": self._latents}
        return {**arrays, "cross": self._products[-1], "position": self._position}

    def restore(self, state: ChainState) -> None:
        self._state[:], self._position = state["random"], state["position"]
        self._theta[:], self._latents[:] = state["theta"], state["latents"]
        self._products[-1] = state["cross"]

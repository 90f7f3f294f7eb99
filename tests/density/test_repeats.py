import numpy as np
import pytest
import torch
from torch.distributions import Normal

import torchsmc
from torchsmc.core.space import Space
from torchsmc.data.ledger import Ledger
from torchsmc.density.repeats import without_repeats
from torchsmc.density.rows import Context, Rows
from torchsmc.runtime.ranks import Ranks


class Gappy(torchsmc.Model):
    def log_prob(self, theta, batch):
        y = batch["y"].nan_to_num(7.0).sum(1) + batch["id"] % 2
        return Normal(theta["mean"][:, None], 1.0).log_prob(y)


@pytest.mark.parametrize("seed", range(6))
def test_merged_rows_have_the_same_likelihood(seed):
    random = np.random.default_rng(seed)
    # Float64 cannot tell these large ids apart.
    ids = random.integers(2, size=300) + (2**60 if seed % 2 else 0)
    batch = {
        "y": torch.tensor(random.choice([0.0, 1.5, np.nan], (300, 2))),
        "id": torch.tensor(ids),
    }
    context = Context(Space(Gappy({"mean": Normal(0.0, 1.0)})), Ledger(), Ranks())
    rows = Rows.holding(context, [batch], 0)
    merged, positions = without_repeats(rows), torch.tensor(random.normal(size=(5, 1)))
    assert merged.num_rows == 300 if seed % 2 else merged.num_rows <= 18
    torch.testing.assert_close(
        merged.log_prob_and_gradient(positions), rows.log_prob_and_gradient(positions)
    )

"""`check` after its own remedy for overdispersed trials."""

import numpy as np
import pytest

import torchsmc


@pytest.mark.parametrize(("bend", "kinds"), [(0.0, []), (0.3, ["curve"])])
def test_an_effect_for_each_row_neither_makes_nor_hides_a_curve(bend, kinds):
    random = np.random.default_rng(0)
    x, own = random.normal(size=(2, 3000))
    successes = random.binomial(30, 1 / (1 + np.exp(2 - x - bend * x**2 - 1.5 * own)))
    rows = {"x": x, "row": np.arange(3000), "s": successes, "f": 30 - successes}
    fit = torchsmc.regress("cbind(s, f) ~ x + (1 | row)", rows, seed=0, progress=False)
    assert [finding.kind for finding in fit.check(rows, progress=False).findings][:1] == kinds

"""R's spellings mean what they do in R, or warn."""

import numpy as np
import pandas as pd
import pytest

from tests.support import warns
from torchsmc import regress
from torchsmc.data import TableDataset
from torchsmc.regression.design import design_of

RNG = np.random.default_rng(0)
ROWS = {"g": RNG.choice([4, 6, 8], 60), "k": RNG.integers(3, size=60), "y": RNG.normal(size=60)}


@pytest.mark.parametrize("sign", [1, -1])
def test_a_knot_on_an_end_moves_an_eighth_of_the_way_to_the_next(sign):
    x = sign * np.r_[np.zeros(40), np.arange(1.0, 62)]
    table = TableDataset({"x": x, "y": np.sin(x)}, formula="y ~ bs(x, df=6)")
    knots = sorted(sign * knot for knot in design_of(table).features[0].basis.knots)
    assert (knots, len(table.names)) == ([0, 11 / 8, 11, 36, 61], 6)


@pytest.mark.parametrize(
    ("term", "reference"),
    [
        ("relevel(factor(g), ref=2)", "6"),
        ("relevel(factor(g), ref=8)", "8"),
        ('relevel(factor(k), ref="2")', "2"),
        ("C(k, ref=2)", "2"),
    ],
)
@pytest.mark.filterwarnings("error")
def test_reference_levels(term, reference):
    table = TableDataset(ROWS, formula=f"y ~ {term}")
    assert list(design_of(table).references().values()) == [reference]


def test_a_number_in_relevel_is_a_place_even_if_a_level_has_that_name():
    with warns(UserWarning, "level-by-place", "k"):
        assert design_of(TableDataset(ROWS, formula="y ~ relevel(factor(k), 2)")).references() == {
            "k": "1"
        }


def test_an_ordered_term_warns_of_its_contrasts():
    with warns(UserWarning, "differs-from-r", "g"):
        TableDataset(ROWS, formula="y ~ ordered(g)")


@pytest.mark.parametrize(
    ("term", "differs"),
    [
        ("bs(x, df=4) + z", True),
        ("scale(x) + z", True),
        ("poly(z, 2)", False),
        ("poly(x, 2, raw=T) + z", False),
    ],
)
def test_a_basis_warns_if_other_columns_cost_it_rows(term, differs):
    rows = {"x": np.arange(60.0), "z": np.where(ROWS["k"], ROWS["y"] ** 2, np.nan), "y": ROWS["y"]}
    with pytest.warns(UserWarning) as caught:
        TableDataset(rows, formula=f"y ~ {term}")
    assert ("differs-from-r" in [each.message.kind for each in caught]) == differs


@pytest.mark.parametrize("unused", [0, 1, 3])
def test_an_unused_ordinal_class_keeps_its_place(unused):
    scale, codes = (
        ["never", "rarely", "often", "always"],
        np.delete(range(4), unused)[np.arange(300) % 3],
    )
    survey = pd.DataFrame({"answer": pd.Categorical.from_codes(codes, scale, ordered=True)})
    with warns(UserWarning, "unused-class", "answer"):
        fit = regress("answer ~ 1", survey, seed=0, progress=False)
    assert fit.classes == scale
    assert fit.predict(survey)[0].numpy() == pytest.approx(
        np.bincount(codes, minlength=4) / 300, abs=0.02
    )

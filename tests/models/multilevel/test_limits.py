import pytest

from tests.support import raises
from torchsmc import DataError, GibbsSampler, Posterior
from torchsmc.models import GroupEffects, LinearRegression, MarginalRegression, MultilevelRegression

WIDE = GroupEffects(2, range(49))


@pytest.mark.parametrize(
    ("num_features", "groups", "error", "kind"),
    [
        (1, {f"g{k}": 2 for k in range(101)}, DataError, "too-many-groupings"),
        (49, dict.fromkeys("abcd", WIDE), DataError, "too-many-scales"),
        (1, {"id": 10**12}, MemoryError, "too-large"),
        (
            2000,
            {"id": GroupEffects(10**6, range(2000), correlated=False)},
            MemoryError,
            "too-large",
        ),
    ],
)
def test_a_fit_is_refused_before_any_row_is_read(num_features, groups, error, kind):
    with raises(error, kind):
        GibbsSampler(MultilevelRegression(LinearRegression(num_features), groups))


def test_independent_effects_count_once_each():
    groups = dict.fromkeys("abcd", GroupEffects(2, range(49), correlated=False))
    with raises(DataError, "no-rows"):
        GibbsSampler(MultilevelRegression(LinearRegression(49), groups), progress=False).fit([])


def test_a_stored_model_beyond_the_limits_opens(tmp_path):
    model = MultilevelRegression(LinearRegression(1), {f"g{k}": 2 for k in range(101)})
    Posterior.from_prior(model, 4, seed=0).save(tmp_path / "prior.pt")
    assert "g100_sd" in Posterior.load(tmp_path / "prior.pt", model).mean


def test_a_marginal_model_with_thousands_of_slopes_is_refused():
    with raises(DataError, "too-many-scales"):
        MarginalRegression(LinearRegression(10_000), slopes=range(10_000))

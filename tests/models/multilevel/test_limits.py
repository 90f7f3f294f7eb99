"""A model that is too large is refused as it is made."""

from tests.support import raises
from torchsmc import DataError
from torchsmc.models import GroupEffects, LinearRegression, MarginalRegression, MultilevelRegression


def test_too_many_groupings():
    assert len(MultilevelRegression(LinearRegression(1), {f"g{k}": 2 for k in range(100)}).groups)
    with raises(DataError, "too-many-groupings", "groups"):
        MultilevelRegression(LinearRegression(1), {f"g{k}": 2 for k in range(101)})


def test_sds_and_correlations_are_counted_over_all_groupings():
    wide, regression = GroupEffects(2, range(49)), LinearRegression(49)
    with raises(DataError, "too-many-scales", "groups"):
        MultilevelRegression(regression, dict.fromkeys("abcd", wide))
    with raises(DataError, "too-many-scales", "groups"):
        MarginalRegression(LinearRegression(10_000), slopes=range(10_000))
    independent = GroupEffects(2, range(49), correlated=False)
    assert (
        "d_cor" not in MultilevelRegression(regression, dict.fromkeys("abcd", independent)).priors
    )


def test_levels_times_effects_must_fit_in_memory():
    with raises(MemoryError, "too-large", "groups"):
        MultilevelRegression(LinearRegression(1), {"id": 10**12})
    with raises(MemoryError, "too-large", "groups"):
        effects = GroupEffects(10**6, range(2000), correlated=False)
        MultilevelRegression(LinearRegression(2000), {"id": effects})

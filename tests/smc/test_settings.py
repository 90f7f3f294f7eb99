from tests.support import make_filter, raises
from torchsmc.models import MultinomialRegression


def test_a_hessian_that_cannot_fit_is_refused_at_once():
    with raises(MemoryError, "too-large"):
        make_filter(MultinomialRegression(1000, 300), 8)

import math

import pytest
import torch

from tests.support import KnownNoise, raises
from torchsmc import CheckpointError, Model, Posterior
from torchsmc.results.parts import Parts
from torchsmc.results.posterior import assemble


def posterior(**parts):
    generator = torch.Generator().manual_seed(0)
    beta, noise = torch.randn(2, 400, 2, generator=generator, dtype=torch.float64)
    is_even = "num_chains" in parts
    log_weights = (noise[:, 0] * (not is_even)).log_softmax(0)
    return assemble(Parts(KnownNoise(), {"beta": beta}, log_weights, num_rows=9, **parts))


@pytest.mark.parametrize("parts", [{"inflation": 3.0}, {"num_chains": 4}])
def test_an_affine_map_scales_every_summary(parts):
    source = posterior(info={"sample_error": 0.1}, **parts)
    before = source.draws["beta"].clone()
    mapped = source.map(lambda theta: {"line": theta["beta"].mul_(3).add_(1)})
    assert torch.equal(source.draws["beta"], before)
    assert torch.allclose(mapped.mean["line"], 3 * source.mean["beta"] + 1)
    assert torch.allclose(mapped.mcse["line"], 3 * source.mcse["beta"])
    assert torch.allclose(mapped.quantile(0.9)["line"], 3 * source.quantile(0.9)["beta"] + 1)
    assert mapped.ess == pytest.approx(source.ess) and "line[1]" in mapped.summary()
    if source.num_chains:
        assert torch.allclose(mapped.r_hat["line"], source.r_hat["beta"], atol=1e-3)


def test_a_condition_gives_its_weighted_probability():
    source = posterior()
    chance = source.map(lambda theta: {"up": theta["beta"][:, 0] > 0}).mean["up"]
    expected = source.log_weights.exp()[source.draws["beta"][:, 0] > 0].sum()
    assert math.isclose(chance, expected)


def test_it_is_saved_and_exported_without_a_model(tmp_path):
    source, path = posterior(num_chains=4), tmp_path / "mapped.pt"
    mapped = source.map(lambda theta: {"sum": theta["beta"].sum(1)})
    mapped.save(path)
    for loaded in (Posterior.load(path), Posterior.load(path, source.model)):
        assert loaded.summary() == mapped.summary()
        with raises(NotImplementedError, "mapped-posterior"):
            loaded.predict(torch.zeros(1, 2))
    assert mapped.to_arviz().posterior["sum"].shape == (4, 100)
    source.save(path)
    with raises(TypeError, "no-model"):
        Posterior.load(path)


def test_named_draws_that_were_saved_with_a_bare_model_open():
    source = posterior()
    named = source.map(lambda theta: {"x": theta["beta"][:, 0]})
    earlier = assemble(Parts(Model(source.model.priors), named.draws, named.log_weights))
    loaded = Posterior.from_state_dict(earlier.state_dict(), named.model)
    assert torch.equal(loaded.mean["x"], named.mean["x"])
    with raises(CheckpointError, "other-model"):
        Posterior.from_state_dict(source.state_dict(), named.model)


@pytest.mark.parametrize(
    ("function", "category", "kind"),
    [
        ("beta", TypeError, "wrong-type"),
        (lambda theta: theta["beta"], TypeError, "wrong-type"),
        (lambda theta: {"a": "text"}, TypeError, "wrong-type"),
        (lambda theta: {"a": theta["beta"][0]}, ValueError, "wrong-shape"),
        (lambda theta: {"a": theta["beta"].sum()}, ValueError, "wrong-shape"),
    ],
)
def test_slips_are_named(function, category, kind):
    with raises(category, kind):
        posterior().map(function)

"""Models made of one function, and a comparison of their fast paths with that function."""

import math
from unittest import mock

import torch
from torch.distributions import Dirichlet, LogNormal, Normal

import torchsmc
from torchsmc.core import evaluation
from torchsmc.core.abilities import abilities_of, running
from torchsmc.core.reading import open_stream
from torchsmc.core.space import Space
from torchsmc.data.cursor import Cursor
from torchsmc.density.derivatives import likelihood_gradient
from torchsmc.runtime.ranks import Ranks


class Parts(dict):
    __getattr__ = dict.__getitem__


class Written(torchsmc.Model):
    """Its `a` and `s` get an axis for the rows. Inner axes have the records' own sizes."""

    def __init__(self, function):
        priors = {
            "a": Normal(0.0, 1.0),
            "s": LogNormal(0.0, 1.0),
            "b": Normal(torch.zeros(5), 1.0),
            "z": Normal(torch.zeros(7), 1.0),
            "w": Normal(torch.zeros(3, 5), 1.0),
            "u": Normal(torch.zeros(7, 5), 1.0),
            "p": Dirichlet(torch.ones(3)),
        }
        super().__init__(priors)
        self.function = function

    def log_prob(self, theta, batch):
        columns = {name: theta[name][:, None] for name in "as"}
        return self.function(Parts(theta | columns), Parts(batch))


def rows(count=60, seed=0, dtype=torch.float32):
    generator = torch.Generator().manual_seed(seed)
    x = torch.randn(count, 5, generator=generator, dtype=dtype)
    y, share = (draw(count, generator=generator, dtype=dtype) for draw in (torch.randn, torch.rand))
    g, h, k = (torch.randint(size, (count,), generator=generator) for size in (7, 5, 3))
    made = {"positive": y.exp(), "flag": (y > 0).to(dtype), "n": k.to(dtype), "share": share}
    return {"x": x, "y": y, "g": g, "h": h, "k": k, **made}


def opened(model, data):
    """Within `running`."""
    open_stream(data, model, Cursor(), 0, Ranks())
    return abilities_of(model)


def why_untraced(model, data):
    with running(model):
        abilities = opened(model, data)
    assert (abilities.form is None) == bool(abilities.why_untraced)
    return abilities.why_untraced


def assert_traced(model, data, others):
    """Values and gradients agree on other rows and particles than the trace has seen."""
    with running(model):
        abilities = opened(model, data)
        form = abilities.form
        assert form, abilities.why_untraced
        space, batch = Space(model), evaluation.prepared(model, others)
        positions = (1.7 * space.landmarks(4)).requires_grad_()
        with torch.enable_grad():
            theta = evaluation.in_working_dtype(model, space.constrain(positions), batch)
            plain = evaluation.checked_log_prob(model, theta, batch)
            (expected,) = torch.autograd.grad(plain.sum(), positions)
        tolerance, possible = (
            2000 * torch.finfo(theta[next(iter(theta))].dtype).eps,
            plain.isfinite().all(1),
        )
        traced = form.log_prob(form.coefficients(theta), form.columns(batch))
        torch.testing.assert_close(traced, plain, rtol=tolerance, atol=tolerance)
        # The kernels have their own tests, and their twin in torch needs no compiling.
        with mock.patch("torchsmc.forms.sums.compiled_for", return_value=False):
            sums, slopes = likelihood_gradient(space, positions.detach(), [batch])
        assert torch.equal(sums.isfinite(), possible) and possible.any()
        size = max(1, float(expected[possible].abs().max()))
        torch.testing.assert_close(
            slopes[possible], expected[possible], rtol=0, atol=tolerance * size
        )
        doubled = form.coefficients(space.constrain(positions))
        assert doubled.dtype == torch.float64
        torch.testing.assert_close(doubled.float(), form.coefficients(theta).float())
    return form


class Mean(torchsmc.Model):
    """Each number in a row is normal, with an sd of 1, about a multiple of the parameter."""

    def __init__(self):
        super().__init__({"mu": Normal(0.0, 1.0)})
        self.register_buffer("gains", torch.ones(2), persistent=False)

    def log_prob(self, theta, batch):
        y, kind = batch
        return Normal(theta["mu"][:, None, None] * self.gains[kind, None], 1).log_prob(y).sum(-1)


def numbers(count, width=1, kind=0, dtype=torch.float32):
    y = 1 + torch.randn(count, width, generator=torch.Generator().manual_seed(count), dtype=dtype)
    return y, torch.full((count,), kind)


def assert_right(posterior, *parts):
    """Each part is some rows and their gain."""
    precision = 1 + sum(y.numel() * gain**2 for (y, _), gain in parts)
    mean = sum(float(y.sum()) * gain for (y, _), gain in parts) / precision
    sd = 1 / math.sqrt(precision)
    assert abs(float(posterior.mean["mu"]) - mean) < 4.5 * sd / math.sqrt(400)
    assert abs(float(posterior.stddev["mu"]) / sd - 1) < 4.5 / math.sqrt(800)

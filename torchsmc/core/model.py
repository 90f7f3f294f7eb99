"""The base class of all models."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import reduce
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from torchsmc.core import priors as prior_tools
from torchsmc.data.batch import Batch, leaves, map_batch, refuse_nonfinite, split
from torchsmc.errors import ArgumentError, ArgumentTypeError, UnsupportedError, brief
from torchsmc.problems import Problem
from torchsmc.runtime.memory import tile_cells

#: Parameters by name, each `[particles, ...]`.
Theta = dict[str, Tensor]
#: Numbers, strings and lists of them.
Settings = dict[str, Any]
#: Whatever a user's module returns.
Output = Any

# Particles × rows in one call of `log_prob`. Smaller tiles pay torch's overhead more often.
CPU_TILE = 2**18


def tile_budget(device: torch.device) -> int:
    return tile_cells(device, CPU_TILE)


def count_particles(theta: Theta) -> int:
    return next(iter(theta.values())).shape[0]


class Model(nn.Module):
    """Priors, and a log-probability over particles × rows.

    Subclasses write `log_prob`. A hierarchical model also overrides `log_prior` and
    `sample_prior`; its `priors` then give only the shape and support of each parameter.

    Args:
        priors: A continuous `torch.distributions` object for each parameter. Its shape is the
            parameter's, and every method gets the parameter with the particles on a new axis 0.

    Example:
        >>> import torch, torchsmc
        >>> from torch.distributions import Beta, Bernoulli
        >>> class Coin(torchsmc.Model):
        ...     def log_prob(self, theta, flips):
        ...         return Bernoulli(theta["p"][:, None]).log_prob(flips)
        >>> pf = torchsmc.ParticleFilter(Coin({"p": Beta(1.0, 1.0)}), seed=0, progress=False)
        >>> posterior = pf.fit(torch.tensor([1.0] * 69 + [0.0] * 29))
        >>> print(f"{posterior.mean['p']:.1f}")
        0.7
    """

    #: Numbers that `log_prob` holds for each particle and row. Tiles shrink by this factor.
    tile_cost: int = 1
    #: Parameters that `log_prob` ignores, so that moving them needs no rows.
    _hyperparameters: tuple[str, ...] = ()
    #: Whether the filter's default move is Gibbs, as Metropolis-Hastings mixes too slowly.
    _prefers_gibbs: bool = False
    #: Whether rows may be sparse.
    _takes_sparse: bool = True
    #: Whether a frame's categories of text may stand in a matrix of rows, as their codes.
    _takes_codes: bool = False
    #: Where a trial has shown that a user's changes leave what the library assumes of its class.
    _findings: frozenset[str] = frozenset()
    #: Entries of `priors` that only give a shape, or a standardised law, to a built-in `log_prior`.
    _derived_priors: tuple[str, ...] = ()
    _replaced_earlier: frozenset[str] = frozenset()
    _anchor: Tensor

    def __init__(self, priors: Mapping[str, Distribution]) -> None:
        super().__init__()
        if not priors:
            raise ArgumentError(
                "a model needs at least one prior", kind="no-priors", parameter="priors"
            )
        for name, prior in priors.items():
            if not isinstance(prior, Distribution):
                raise ArgumentTypeError(
                    f"the prior of {name!r} is not a torch Distribution: {brief(repr(prior))}",
                    kind="not-a-prior",
                    parameter=name,
                )
            if prior.support is None or prior.support.is_discrete:
                raise ArgumentError(
                    f"the prior of {name!r} is discrete",
                    kind="discrete-prior",
                    parameter=name,
                    remedy="Sum it out in log_prob",
                )
        tensors = [tensor for prior in priors.values() for tensor in prior_tools.tensors_of(prior)]
        dtype = reduce(torch.promote_types, (t.dtype for t in tensors), torch.float32)
        device = next((t.device for t in tensors if t.device.type != "cpu"), torch.device("cpu"))
        self.register_buffer("_anchor", torch.empty(0, dtype=dtype, device=device), False)
        #: The categories of text columns, as the first frame that was read by name had them.
        self._frame_categories: dict[str, list[str]] = {}
        #: The order of the columns in each frame with which a fit began.
        self._frame_orders: list[list[str]] = []
        self.priors = self._placed_priors = dict(priors)
        self._place_priors()

    @staticmethod
    def from_module(
        module: nn.Module,
        log_prob: Callable[[Output, Batch], Tensor],
        prior: Distribution | Mapping[str, Distribution],
        *,
        parameters: str | Sequence[str] | None = None,
        predict: Callable[[Output], Tensor] | None = None,
        simulate: Callable[[Output], Tensor] | None = None,
    ) -> "Model":
        """A model of all or some of a module's parameters, under their own names.

        Batches are `(x, y)`, or `(x1, x2, ..., y)` for a module with several inputs. A dict's keys
        go to the arguments of `forward` and `log_prob` that have their names: see docs/data.md. The
        module is copied, and runs in `eval` mode under `torch.func.vmap`, on its device and in its
        precision.

        Args:
            module: The parameters that are not chosen keep their present values.
            log_prob: Takes `module(x)` for one particle, and `y`. Returns `[rows]`.
            prior: One for every entry of the chosen parameters. Or a dict, which chooses them by
                name, and whose priors broadcast to their shapes.
            parameters: Names of parameters, or of layers for all of theirs. The default is all.
            predict: Turns `module(x)` into what `Posterior.predict` averages, as `torch.sigmoid`
                does. The default is the output itself.
            simulate: Draws a new `y` from `module(x)`, for `Posterior.simulate` and intervals.

        Example:
            >>> import torch, torchsmc
            >>> from torch.distributions import Normal
            >>> net = torch.nn.Sequential(torch.nn.Tanh(), torch.nn.Linear(2, 1))
            >>> def log_prob(output, y):
            ...     return Normal(output[:, 0], 0.1).log_prob(y)
            >>> model = torchsmc.Model.from_module(net, log_prob, Normal(0.0, 2.0), parameters="1")
            >>> x = torch.linspace(-2, 2, 200).reshape(2, -1).T
            >>> pf = torchsmc.ParticleFilter(model, seed=0, progress=False)
            >>> {name: mean.shape for name, mean in pf.fit((x, x[:, 0].tanh())).mean.items()}
            {'1.weight': torch.Size([1, 2]), '1.bias': torch.Size([1])}
        """
        from torchsmc.core.modules import ModuleModel  # it subclasses this class

        return ModuleModel(module, log_prob, prior, parameters, predict, simulate)

    @property
    def device(self) -> torch.device:
        return self._anchor.device

    @property
    def dtype(self) -> torch.dtype:
        """The least precision of `log_prob`'s inputs. Float64 rows raise it."""
        return self._anchor.dtype

    def log_prob(self, theta: Theta, batch: Batch) -> Tensor:
        """The log-likelihood of each row under each particle: `[particles, rows]`."""
        raise UnsupportedError(
            f"{type(self).__name__} must define log_prob(theta, batch)",
            kind="undefined-method",
            parameter="log_prob",
        )

    def forward(self, theta: Theta, batch: Batch) -> Tensor:
        return self.log_prob(theta, batch)

    def log_prior(self, theta: Theta) -> Tensor:
        """The normalised log prior density of each particle: `[particles]`."""
        terms = (prior.log_prob(theta[name]) for name, prior in self.priors.items())
        return reduce(torch.add, (term.reshape(len(term), -1).sum(1) for term in terms))

    def sample_prior(self, num_particles: int) -> Theta:
        """Draws from the prior. Use the global RNG: samplers seed it and then restore it."""
        return {name: prior_tools.sample(p, num_particles) for name, p in self.priors.items()}

    def predict(self, theta: Theta, x: Batch) -> Tensor:
        """What `Posterior.predict` averages: `[particles, rows, ...]`."""
        raise UnsupportedError(
            f"{type(self).__name__} does not define predict(theta, x)",
            kind="undefined-method",
            parameter="predict",
        )

    def simulate(self, theta: Theta, x: Batch) -> Tensor:
        """New outcomes, `[particles, rows, ...]`. Use the global RNG, as in `sample_prior`."""
        raise UnsupportedError(
            f"{type(self).__name__} does not define simulate(theta, x), which draws a new outcome "
            "for each particle and row. See docs/prediction.md",
            kind="undefined-method",
            parameter="simulate",
        )

    def check(self, batch: Batch) -> None:
        """Refuse bad rows. Called once on each row, as the user gave it."""
        refuse_nonfinite(batch)

    # The rest is not public, and is reached through `abilities_of`. See also `protocols.py`.

    def _as_data(self, data: object) -> object:
        """Turn forms of data that only this model knows into batches."""
        return data

    def _prepare(self, batch: Batch) -> Batch:
        """Checked rows, cast for `log_prob`. Runs on every read, so it is cheap and idempotent."""
        dtype = self._working_dtype(batch)
        return map_batch(lambda x: x.to(dtype) if x.is_floating_point() else x, batch)

    def _simulate_mean(self, theta: Theta, x: Batch) -> Tensor:
        """`predict`, but with a draw of what it averages over, such as a new group's effects."""
        return self.predict(theta, x)

    def _averages(
        self, theta: Theta, weights: Tensor, tiles: Iterable[Batch]
    ) -> Iterator[Tensor] | None:
        """Each tile's posterior mean of `predict`, if its draws cannot simply be averaged."""
        return None

    def _warnings(self, theta: Theta, log_weights: Tensor, num_rows: int) -> Sequence[Problem]:
        """Reasons of the model's own to doubt a finished posterior."""
        return []

    def _start_values(self) -> Mapping[str, Tensor]:
        """Values of the model's own, near which a fit looks first."""
        return {}

    def _settings(self) -> Settings:
        """Numbers and strings beyond priors and buffers that a checkpoint must match."""
        return {}

    def _working_dtype(self, batch: Batch) -> torch.dtype:
        floats = (leaf.dtype for leaf in leaves(batch) if leaf.is_floating_point())
        return reduce(torch.promote_types, floats, torch.promote_types(self.dtype, torch.float32))

    def _tiles(self, num_particles: int, batch: Batch) -> Iterator[Batch]:
        budget = tile_budget(self.device)
        rows = max(1, budget // (num_particles * self.tile_cost))
        return split(batch, rows - rows % 16 if rows > 16 else rows)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        super()._apply(fn, recurse)
        self._place_priors()
        return self

    def _place_priors(self) -> None:
        # Priors are cheap, so they stay float64 whatever the precision of the likelihood.
        def place(tensor: Tensor) -> Tensor:
            dtype = torch.float64 if tensor.is_floating_point() else tensor.dtype
            with torch.inference_mode(False):  # autograd refuses a tensor that was made in it
                return tensor.detach().to(self.device, dtype, copy=tensor.is_inference())

        self._replaced_earlier = self._replaced_priors()
        self.priors = {name: prior_tools.map_tensors(place, p) for name, p in self.priors.items()}
        self._placed_priors = dict(self.priors)

    def _replaced_priors(self) -> frozenset[str]:
        """The entries of `priors` that have changed since the model was built."""
        now, placed = self.priors, self._placed_priors
        changed = {name for name in (*now, *placed) if now.get(name) is not placed.get(name)}
        return self._replaced_earlier | changed

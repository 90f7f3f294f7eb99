"""Regressions that switch by a hidden Markov chain."""

from collections.abc import Mapping

import torch
from torch import Tensor
from torch.distributions import Dirichlet, Distribution, LogNormal, StudentT

from torchsmc.core.abilities import abilities_of
from torchsmc.core.arguments import one_of, whole_number
from torchsmc.core.labels import Ordered, Relabellings
from torchsmc.core.model import Settings, Theta
from torchsmc.core.overrides import is_custom
from torchsmc.core.sequence import SequenceModel
from torchsmc.core.stepping import Belief, Hindsight
from torchsmc.data.batch import Batch
from torchsmc.data.series import outcome_of
from torchsmc.errors import ArgumentError, RowError, brief
from torchsmc.families import family_name, family_type, names
from torchsmc.families.parameters import IDENTITY, LOG, scalar
from torchsmc.models.glm.priors import DEFAULT_PRIOR, broadcast
from torchsmc.models.series.rows import check_rows, known, x_and_y
from torchsmc.problems import did_you_mean
from torchsmc.runtime import repeatable
from torchsmc.runtime.rng import TINY

# For a parameter in the outcome's units. The second falls off fast enough towards zero that no
# state shrinks onto one row. Judgements.
_WIDE_PRIOR = StudentT(scalar(3.0), scalar(0.0), scalar(50.0))
_SCALE_PRIOR = LogNormal(scalar(0.0), scalar(2.5))


class HiddenMarkov(SequenceModel, Ordered):
    """Each row follows the regression of its hidden state, and the states are a Markov chain.

    `transitions[i, j]` is the chance of going from state i to j, and the first state is uniform.
    Each state has its own `intercept`, `beta` and any parameters of the family, such as `sigma`.
    States are in the order of their intercepts, and the evidence counts all their labellings.
    Where intercepts overlap and another parameter tells the states apart, their means decide.
    `filtered` and `smoothed` give each row's chance of each state.

    Args:
        num_states: At least 1.
        family: A family of regression whose outcome is one number.
        num_features: With any, the rows are `(x, y)`.
        priors: By name, the prior of `intercept`, `beta` or a parameter of the family, which
            serves every state. Intercepts are on the scale of the family's link.
        concentration: Of the Dirichlet prior of each row of `transitions`.
        stickiness: What is added to that on the diagonal.

    Example:
        >>> import torch, torchsmc
        >>> noise = torch.randn(300, generator=torch.Generator().manual_seed(0))
        >>> y = torch.tensor([0.0, 5.0, 0.0]).repeat_interleave(100) + noise
        >>> model = torchsmc.models.HiddenMarkov(2)
        >>> posterior = torchsmc.ParticleFilter(model, 300, seed=0, progress=False).fit(y)
        >>> posterior.smoothed(y).mean[[50, 150]].argmax(1)
        tensor([0, 1])
    """

    def __init__(
        self,
        num_states: int,
        family: str = "linear",
        num_features: int = 0,
        *,
        priors: Mapping[str, Distribution] | None = None,
        concentration: float = 1.0,
        stickiness: float = 0.0,
    ) -> None:
        count = whole_number("num_states", num_states, 1, 64)
        num_features = whole_number("num_features", num_features, 0)
        usable = [name for name in names() if family_type(name).target in ("number", "binary")]
        kind = family_type(one_of("family", family_name(str(family)), *usable))()
        located = _WIDE_PRIOR if kind.has_units else DEFAULT_PRIOR
        chosen: dict[str, Distribution] = {"intercept": located}
        chosen |= {"beta": located} if num_features else {}
        chosen |= {
            p.name: _SCALE_PRIOR if p.has_units else p.prior or located for p in kind.constants
        }
        for name, prior in (priors or {}).items():
            if name not in chosen:
                cause = f"priors names {brief(repr(name))}, and may name {list(chosen)}"
                remedy = did_you_mean(name, chosen)
                raise ArgumentError(
                    cause, kind="unknown-parameter", parameter="priors", remedy=remedy
                )
            chosen[name] = prior
        if not (concentration > 0 and stickiness >= 0):
            cause = "concentration must be positive, and stickiness at least 0"
            raise ArgumentError(cause, kind="out-of-range", parameter="concentration")
        counts = concentration + stickiness * torch.eye(count, dtype=torch.float64, device="cpu")
        super().__init__({
            **({"transitions": Dirichlet(counts)} if count > 1 else {}),
            **{name: _for_all(name, prior, count, num_features) for name, prior in chosen.items()},
        })  # fmt: skip
        self.num_states, self.num_features, self.family = count, num_features, kind

    def check(self, batch: Batch) -> None:
        y = check_rows(batch, self.num_features, 1)[:, 0]
        places = (~y.isnan()).nonzero()[:, 0]
        try:
            self.family.check(y[places])
        except RowError as error:
            raise RowError(int(places[error.row]), error.cause) from None

    def start(self, theta: Theta, row: Batch) -> Tensor:
        """The state is the chance of each hidden one, before the row is seen."""
        return torch.full_like(theta["intercept"], 1 / self.num_states)

    def step(self, theta: Theta, state: Tensor, row: Batch) -> tuple[Tensor, Tensor]:
        joint, log_scale = self._joint(theta, state, row)
        total = joint.sum(1)
        after = (joint[..., None] * _transitions(theta)).sum(1) / total[:, None]
        return after, log_scale + total.log()

    def draw(self, theta: Theta, state: Tensor, row: Batch) -> Tensor:
        below = repeatable.cumsum(state, 1)[:, :-1]
        hidden = (below <= torch.rand_like(state[:, :1])).sum(1, keepdim=True)
        arguments = (each.gather(1, hidden)[:, 0] for each in self._arguments(theta, row))
        return self.family.simulate(*arguments).view_as(outcome_of(row))

    def _arguments(self, theta: Theta, row: Batch) -> list[Tensor]:
        """The family's, each `[rows, states]`."""
        eta = theta["intercept"]
        if self.num_features:
            eta = eta + (theta["beta"] * known(x_and_y(row)[0])[:, None]).sum(2)
        return [eta, *(theta[name] for name in self.family.extra_names)]

    def _joint(self, theta: Theta, state: Tensor, row: Batch) -> tuple[Tensor, Tensor]:
        """The density of each hidden state and the row, and the log of its scale."""
        y, (eta, *extras) = x_and_y(row)[1], self._arguments(theta, row)
        seen = y.where(~y.isnan(), 1.0)  # a gap's density is dropped
        logs = self.family.log_density(eta, seen, *extras).masked_fill(y.isnan(), 0.0)
        top = logs.amax(1, keepdim=True)
        return state * (logs - top).exp(), (top + self.family.log_constant(seen))[:, 0]

    def _hindsight(self) -> Hindsight:
        return _Chances(self)

    def _guesses(self, theta: Theta, rows: Batch) -> Theta | None:
        """States that mostly persist, with intercepts at random quantiles of the outcomes."""
        y, link, guess = x_and_y(rows)[1], self.family.link, dict(theta)
        if link not in (IDENTITY, LOG) or len(y := y[~y.isnan()]) < 2:
            return None
        values = y if link is IDENTITY else (y + 0.1 * y.mean()).log()
        noise = torch.randn_like(theta["intercept"]) * (0.1 * values.std())
        guess["intercept"] = (
            (values.quantile(torch.rand_like(noise).flatten()).view_as(noise) + noise)
            .sort(1)
            .values
        )
        for own in self.family.constants:
            size = values.std() / self.num_states if own.has_units else theta[own.name].median()
            guess[own.name] = (
                size * (0.5 * torch.randn_like(noise)).exp() if own.link is LOG else theta[own.name]
            )
        if self.num_features:
            guess["beta"] = torch.zeros_like(theta["beta"])
        if self.num_states > 1:
            guess["transitions"] = (theta["transitions"] + torch.ones_like(noise).diag_embed()) / 2
        return guess

    def _ordering(self) -> tuple[str, Relabellings] | None:
        is_changed = any(is_custom(self, name) for name in ("start", "step", "log_prior"))
        if is_changed or "priors" in abilities_of(self).departures:
            return None  # which may tell the states apart
        axes = {name: [1, 2] if name == "transitions" else [1] for name in self.priors}
        return "intercept", Relabellings(axes)

    def _settings(self) -> Settings:
        return {"family": self.family.name}


class _Chances:
    def __init__(self, model: HiddenMarkov) -> None:
        self._joint = model._joint

    def filtered(self, theta: Theta, state: Batch, row: Batch) -> Belief:
        joint = self._joint(theta, state, row)[0]
        return Belief(joint / joint.sum(1, keepdim=True))

    def backward(self, theta: Theta, filtered: Belief) -> tuple[Belief, Tensor]:
        pairs = filtered.mean[..., None] * _transitions(theta)
        gain = pairs / pairs.sum(1, keepdim=True).clamp_min(TINY)
        return Belief(torch.zeros_like(filtered.mean)), gain

    def reported(self, theta: Theta, belief: Belief) -> tuple[Tensor, None]:
        return belief.mean, None


def _transitions(theta: Theta) -> Tensor:
    return (
        theta["transitions"]
        if "transitions" in theta
        else torch.ones_like(theta["intercept"])[..., None]
    )


def _for_all(name: str, prior: Distribution, count: int, num_features: int) -> Distribution:
    if not isinstance(prior, Distribution):  # `Model` refuses it
        return prior
    label = f"priors[{name!r}]"
    if name == "beta":
        return broadcast(label, broadcast(label, prior, (num_features,)), (count, num_features))
    return broadcast(label, prior, ()).expand(torch.Size([count]))

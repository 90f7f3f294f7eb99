"""The terms that move with time. Each is a block of a linear Gaussian model's hidden state."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchsmc.core.model import Theta
from torchsmc.models.series.kalman import stationary_covariance
from torchsmc.regression.distributions import Prior
from torchsmc.regression.formula import calls
from torchsmc.regression.formula.syntax import FormulaError, Node

# They draw any season of up to 13 steps in full, and the broad shape of a longer one.
_USUAL_HARMONICS = 6
# A filter's work grows as the square of its states, and the wait for its code beyond that.
MAX_STATES = 64
# On a series' own scale, which is about that of its changes. A level or the noise can be all of a
# change, while slopes and seasons mostly last for dozens of steps. Rows may say otherwise.
QUICK: Prior = ("HalfStudentT", 3.0, 1.0)
SLOW: Prior = ("HalfStudentT", 3.0, 0.1)


class Block(NamedTuple):
    """For m states. The matrices are `[particles or 1, m, m]`."""

    transition: Tensor
    noise: Tensor
    first_covariance: Tensor
    #: `[m]`: what the term adds to the outcome.
    loads: list[float]


@dataclass(frozen=True)
class Motion:
    """Plain data, which is saved."""

    #: "level", "trend", "season", "arma", or "intercept" for each series' own.
    kind: str
    label: str
    #: A season's.
    period: float = 0.0
    harmonics: Sequence[int] = ()
    #: The orders of an ARMA.
    ar: int = 0
    ma: int = 0

    @property
    def sds(self) -> dict[str, Prior]:
        """Those of its steps, by their lines in the summary, with their default priors."""
        return {
            "level": {"sd(level)": QUICK},
            "trend": {"sd(level)": QUICK, "sd(slope)": SLOW},
            "season": {f"sd({self.label})": SLOW},
        }.get(self.kind, {})

    @property
    def first_sd(self) -> str:
        """The line for the sd of its first slope or waves, which many series can show."""
        names = {"trend": "sd(first slope)", "season": f"sd(first {self.label})"}
        return names.get(self.kind, "")

    @property
    def has_level(self) -> bool:
        return self.kind in ("level", "trend", "intercept")

    @property
    def size(self) -> int:
        if self.kind == "season":
            return sum(1 + (2 * k != self.period) for k in self.harmonics)
        return {"trend": 2, "arma": max(self.ar, self.ma + 1)}.get(self.kind, 1)

    def block(self, theta: Theta, spread: float, level_sd: float) -> Block:
        """A first level has the sd `level_sd`, and a first slope or wave `first_sd` or `spread`."""
        sigma = theta["sigma"]
        if self.kind == "arma":
            return _arma(*coefficients_of(theta), sigma, self.size)
        variances = [theta[name].square() for name in self.sds] or [torch.zeros_like(sigma)]
        first = theta.get(self.first_sd, sigma.new_full((1,), spread))
        if self.kind == "season":
            turns = [_turn(k / self.period, sigma) for k in self.harmonics]
            transition, firsts = torch.block_diag(*turns), [first] * self.size
            loads = [float(not k) for turn in turns for k in range(len(turn))]
        else:
            transition = sigma.new_ones(self.size, self.size).triu()
            firsts = [torch.full_like(first, level_sd), first][: self.size]
            loads = [1.0, 0.0][: self.size]
        noise = torch.stack(variances, 1).expand(-1, self.size).diag_embed()
        return Block(transition[None], noise, torch.stack(firsts, 1).square().diag_embed(), loads)


def _turn(share: float, like: Tensor) -> Tensor:
    """By that share of a circle. A wave of two steps needs only one state."""
    cos, sin = (round(f(math.tau * share), 15) for f in (math.cos, math.sin))
    return like.new_tensor([[-1.0]] if share == 0.5 else [[cos, sin], [-sin, cos]])


def coefficients_of(theta: Theta) -> tuple[Tensor, Tensor]:
    """An ARMA's, `[particles, order]` each. Its parameters are partial autocorrelations, so every
    value is stationary and invertible (Jones, 1987).
    """
    none = theta["sigma"].new_zeros(len(theta["sigma"]), 0)
    return _from_partials(theta.get("ar", none)), -_from_partials(theta.get("ma", none))


def _from_partials(partials: Tensor) -> Tensor:
    found = partials[:, :0]
    for last in partials.split(1, 1) if partials.shape[1] else ():
        found = torch.cat([found - last * found.flip(1), last], 1)
    return found


def _arma(ar: Tensor, ma: Tensor, sigma: Tensor, size: int) -> Block:
    """In Harvey's form, whose first state is the error itself."""
    transition = sigma.new_ones(size - 1).diag(1).repeat(len(sigma), 1, 1)
    transition[:, : ar.shape[1], 0] = ar
    shocks = sigma.new_zeros(len(sigma), size)
    shocks[:, 0], shocks[:, 1 : 1 + ma.shape[1]] = sigma, sigma[:, None] * ma
    noise = shocks[:, :, None] * shocks[:, None]
    loads = [1.0] + [0.0] * (size - 1)
    return Block(transition, noise, stationary_covariance(transition, noise), loads)


def motions_in(nodes: Sequence[Node]) -> list[Motion]:
    """From a formula's calls. A trend has a level of its own, so it takes the place of one."""
    found: list[Motion] = []
    for node in nodes:
        motion = _parsed(node, found)
        if any(each.kind == motion.kind != "season" for each in found):
            raise FormulaError(f"a formula may have one {motion.kind}()", node.at)
        found.append(motion)
        if (size := sum(each.size for each in found)) > MAX_STATES:
            cause = f"these terms need {size} states, and the limit is {MAX_STATES}"
            raise FormulaError(f"{cause}. Each harmonic takes two", node.at)
    has_trend = any(each.kind == "trend" for each in found)
    return [each for each in found if not (has_trend and each.kind == "level")]


def _parsed(node: Node, earlier: Sequence[Motion]) -> Motion:
    if node.value == "season":
        return _season(node, earlier)
    if node.value == "arma":
        given = calls.arguments(node, ["p", "q"], required=0)
        p, q = (calls.whole(given[k], 0, MAX_STATES) if k in given else 0 for k in "pq")
        if not p + q:
            raise FormulaError("arma() needs an order above 0, as in arma(1, 0)", node.at)
        return Motion("arma", f"arma({p}, {q})", ar=p, ma=q)
    if node.operands:
        raise FormulaError(f"{node.value}() takes nothing", node.operands[0].at)
    return Motion(node.value, f"{node.value}()")


def _season(node: Node, earlier: Sequence[Motion]) -> Motion:
    given = calls.arguments(node, ["period", "harmonics"])
    if (period := _period(given["period"])) < 2:
        raise FormulaError("a period counts steps, and is at least 2", given["period"].at)
    most = math.floor(period / 2)
    count = min(most, _USUAL_HARMONICS)
    if "harmonics" in given:
        count = calls.whole(given["harmonics"], 1, min(most, MAX_STATES))
    # Two waves of one length could not be told apart.
    taken = [k / each.period for each in earlier for k in each.harmonics]
    own = [k for k in range(1, count + 1) if not any(math.isclose(k / period, f) for f in taken)]
    if not own or any(each.period == period for each in earlier):
        raise FormulaError("an earlier season has this one's waves already", node.at)
    return Motion("season", f"season({period:.6g})", period, own)


def _period(node: Node) -> float:
    """Such as 12, 24 * 7 or 365.25 / 7."""
    node = node.unwrapped()
    if node.kind not in ("*", "/"):
        return calls.number(node)
    left, right = map(_period, node.operands)
    period = left * right if node.kind == "*" else left / right if right else math.inf
    if not math.isfinite(period):
        raise FormulaError("this period is not a finite number", node.at)
    return period

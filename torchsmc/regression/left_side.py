"""From the left side of a formula and its options, to a family and the parts of the target."""

from dataclasses import dataclass, replace
from typing import NamedTuple

from torchsmc import families
from torchsmc.errors import ArgumentError
from torchsmc.families.base import Family
from torchsmc.families.ranges import forbids_zero
from torchsmc.problems import did_you_mean, option
from torchsmc.regression.compile import Compiler, Draft
from torchsmc.regression.formula import calls
from torchsmc.regression.formula.arithmetic import Expression
from torchsmc.regression.formula.syntax import FormulaError, Node
from torchsmc.regression.variables import OPEN_END, Variable
from torchsmc.tables.cells import readings
from torchsmc.tables.options import Request

_TYPES = ("right", "left", "interval", "interval2")


class Choice(NamedTuple):
    """The arguments of `family_type`."""

    family: str
    link: str | None = None
    addition: str | None = None

    @property
    def kind(self) -> type[Family]:
        return families.family_type(*self)


def named_family(request: Request) -> str | None:
    """What the options say, which is nothing if the target is to decide."""
    _refuse_unknown("link", request.link, list(families.LINKS))
    if request.family is None:
        return None
    family = families.family_name(str(request.family))
    _refuse_unknown("family", family, families.names())
    if request.positive is not None and _target_kind(family) != "binary":
        cause = f"{option('positive')} is for logistic and probit fits, not {family}"
        raise ArgumentError(cause, kind="conflict", parameter="positive")
    return family


def choose(family: str, link: str | None, addition: str | None = None) -> Choice:
    """With no link if it is the family's own."""
    kind = families.family_type(family)
    own = kind.parameters[0].link
    assert own
    if link in (None, own.name) or (family, link) == ("ordinal", "logit"):
        return Choice(family, None, addition)
    if (family, link) == ("logistic", "probit"):
        return Choice("probit")
    allowed = () if addition and addition.startswith("se") else kind.other_links
    if link not in allowed:
        has = f"Its links are {', '.join([own.name, *allowed])}" if allowed else "Leave it out"
        cause = f"this {family} fit cannot have {option('link', link)}"
        raise ArgumentError(cause, kind="conflict", parameter="link", remedy=has)
    return Choice(family, link, addition)


@dataclass
class LeftSide:
    node: Node
    compiler: Compiler
    request: Request
    #: The column that `weights` names.
    weights: Node | None
    #: Whether a pass over the rows has shown the target to be a share of the weights.
    is_proportion: bool = False

    def read(self) -> tuple[Choice | None, dict[str, Draft]]:
        """There is no choice yet if it depends on whether the target has two values."""
        family, addition, roles = self._parts(named_family(self.request))
        if self.weights and not (self._takes_weights(family) and "companion" in roles):
            roles["weights"] = self.compiler.number(self.weights)
        if family is None and self.request.link:
            family = "linear" if self.request.link in ("identity", "log") else "logistic"
        return choose(family, self._link(family), addition) if family else None, roles

    def _link(self, family: str) -> str | None:
        """A probit fit of trials is a binomial one with that link."""
        is_probit = named_family(self.request) == "probit" and family == "binomial"
        return "probit" if is_probit and not self.request.link else self.request.link

    def _takes_weights(self, family: str | None) -> bool:
        return _target_kind(family) == "trials" and not self.node.is_call("cbind")

    def _parts(self, family: str | None) -> tuple[str | None, str | None, dict[str, Draft]]:
        left, compiler = self.node, self.compiler
        if left.is_call("Surv"):
            return self._censored(family or "weibull")
        if left.kind == "|" and left.operands[1].is_call("se"):
            return self._measured(family or "linear")
        if left.is_call("cbind"):
            if _target_kind(family) not in (None, "trials"):
                cause = f"cbind() is for the binomial family, or the beta-binomial, not {family}"
                raise FormulaError(cause, left.at)
            found = calls.arguments(left, names := ["successes", "failures"], required=2)
            target, companion = (compiler.number(found[name]) for name in names)
            return family or "binomial", None, {"target": target, "companion": companion}
        if self.is_proportion or family == "beta-binomial":
            return (
                "beta-binomial" if family == "beta-binomial" else "binomial",
                None,
                self._shares(),
            )
        if _target_kind(family) == "survival":  # with no censoring
            return family, None, {"target": compiler.number(left), "companion": _always()}
        # As in R, a binomial row is otherwise one trial.
        family, target = self._single("logistic" if family == "binomial" else family)
        return family, None, {"target": target}

    def _single(self, family: str | None) -> tuple[str | None, Draft]:
        left, compiler, positive = self.node, self.compiler, self.request.positive
        if family is None and left.is_call("ordered") and positive is None:
            family = "ordinal"
        if family and _target_kind(family) in ("ranks", "classes"):
            return family, self._classes(family)
        if positive is None and not compiler.is_categorical(left):
            return family, compiler.number(left)
        target = compiler.factor(left, is_binary_target=True)
        assert target.factor
        is_ordinal = target.factor.is_ranked and len(target.factor.order) > 2
        if is_ordinal and family is None and positive is None:
            return "ordinal", self._classes("ordinal")
        return family, target

    def _classes(self, family: str) -> Draft:
        target = self.compiler.factor(self.node)
        if _target_kind(family) == "ranks" and (factor := target.factor):
            if factor.reference is not None:
                raise FormulaError(
                    "an ordinal target has no reference. levels=[...] sets its order", self.node.at
                )
            # pandas sorts unordered categories as text, with "10" before "2".
            if not factor.is_ranked and all(map(readings, factor.order)):
                factor.order = []
        return target

    def _shares(self) -> dict[str, Draft]:
        if self.weights is None:
            raise FormulaError(
                "a beta-binomial fit needs each row's trials. Write cbind(successes, failures), or "
                f"give a proportion and name the trials with {option('weights')}",
                self.node.at,
            )
        share, trials = (self.compiler.number(own).variable for own in (self.node, self.weights))
        successes = "successes", share.expression, trials.expression
        name, failures = f"{share.name} * {trials.name}", ("+", trials.expression, ("-", successes))
        return {
            "target": _computed(name, successes, share, trials),
            "companion": _computed(f"{trials.name} - {name}", failures, share, trials),
        }

    def _measured(self, family: str) -> tuple[str, str, dict[str, Draft]]:
        estimate, call = self.node.operands
        found = calls.arguments(call, ["x", "sigma"])
        addition = "se-and-sigma" if "sigma" in found and calls.number(found["sigma"]) else "se"
        _require(family, addition, call)
        parts = (self.compiler.number(own.unwrapped()) for own in (estimate, found["x"]))
        return family, addition, dict(zip(("target", "companion"), parts, strict=True))

    def _censored(self, family: str) -> tuple[str, str | None, dict[str, Draft]]:
        found = calls.arguments(self.node, ["time", "time2", "event", "type"])
        given = found.pop("type", Node("text", "right"))
        if given.kind != "text" or given.value not in _TYPES:
            cause = f"the type is one of {', '.join(map(repr, _TYPES))}"
            raise FormulaError(cause, given.at)
        if len(found) != (3 if given.value == "interval" else 2):
            raise FormulaError(
                'write Surv(time, event), Surv(time, event, type="left"), '
                'Surv(lower, upper, type="interval2") or Surv(time, time2, event, type="interval")',
                self.node.at,
            )
        addition = f"{given.value.removesuffix('2')}-censored"
        _require(family, addition, self.node)
        order = (found[name] for name in ("time", "time2", "event") if name in found)
        time, *others = (self.compiler.number(node).variable for node in order)
        if given.value.startswith("interval"):
            return family, addition, self._intervals(family, time, *others)
        is_own = _target_kind(family) == "survival" and given.value == "right"
        roles = {"target": Draft(time), "companion": Draft(others[0])}
        return family, None if is_own else addition, roles

    def _intervals(
        self, family: str, lower: Variable, upper: Variable, event: Variable | None = None
    ) -> dict[str, Draft]:
        start, end = lower.expression, _open_ended(upper.expression)
        if event is None:
            start = _open_ended(start)
            if forbids_zero(families.family_type(family)):
                start = "open at zero", start
            event = _computed("event", ("event of ends", start, end), lower, upper).variable
            name = f"{lower.name} to {upper.name}"
            target = _computed(name, ("first end", start, end), lower, upper)
        else:
            target = Draft(lower)
        name, width = f"{upper.name} - {lower.name}", ("width", event.expression, start, end)
        roles = {"target": target, "companion": Draft(event)}
        return roles | {"width": _computed(name, width, lower, upper, event)}


def _target_kind(family: str | None) -> str | None:
    return family and families.family_type(family).target


def _refuse_unknown(name: str, given: str | None, known: list[str]) -> None:
    if given is not None and given not in known:
        cause = f"the {name} must be one of {known}, got {given!r}"
        remedy = did_you_mean(str(given), known)
        raise ArgumentError(cause, kind="unknown-choice", parameter=name, remedy=remedy)


def _require(family: str, addition: str, call: Node) -> None:
    if addition not in families.family_type(family).additions:
        able = [
            name for name in families.names() if addition in families.family_type(name).additions
        ]
        cause = f"{call.value}() is for the {' or '.join(able)} family, not {family}"
        raise FormulaError(cause, call.at)


def _always() -> Draft:
    return Draft(Variable("event", ("number", 1.0)))


def _computed(name: str, expression: Expression, *parts: Variable) -> Draft:
    types = {column: own for part in parts for column, own in part.types.items()}
    return Draft(replace(parts[0], name=name, expression=expression, types=types))


def _open_ended(expression: Expression) -> Expression:
    """With columns in which a missing or infinite cell costs no row."""
    operation, *operands = expression
    if operation == "column":
        return ("column", operands[0], OPEN_END) if operands[1] == "number" else expression
    return operation, *(_open_ended(own) if isinstance(own, tuple) else own for own in operands)

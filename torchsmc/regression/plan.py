"""What to read from a table, from a formula or from the flags that stand for one."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from torchsmc import families
from torchsmc.errors import DataError
from torchsmc.problems import Problem, did_you_mean, option
from torchsmc.regression.coding import Coding, count_regressors
from torchsmc.regression.compile import Draft
from torchsmc.regression.formula.syntax import FormulaError, Node, parse
from torchsmc.regression.formula.terms import groupings_in
from torchsmc.regression.groups.blocks import EffectBlock
from torchsmc.regression.left_side import Choice
from torchsmc.regression.schema import check_width
from torchsmc.regression.terms.basis import bases
from torchsmc.regression.terms.coefficients import Predictor
from torchsmc.regression.variables import Variable
from torchsmc.tables.cells import fold, show
from torchsmc.tables.options import Request
from torchsmc.tables.refusals import Refusals

Notes = list[Problem]


@dataclass
class Plan:
    #: None until the rows show whether the target has two values.
    choice: Choice | None
    roles: dict[str, Draft]
    features: list[Draft]
    predictors: list[Predictor]
    #: Whether the formula has terms, and would have none if all its columns were left out.
    needs_a_column: bool
    #: The variables that group the rows, and those of them that each grouping combines.
    factors: list[Draft]
    groupings: list[list[int]]
    blocks: list[EffectBlock]

    @property
    def drafts(self) -> list[Draft]:
        """In the order that they are read."""
        return [*self.roles.values(), *self.features, *self.factors]


def sides(request: Request) -> list[Node]:
    """`--target y --features a,b` is `y ~ a + b`, and `--target y` alone is `y ~ .`."""
    if request.formula is not None:
        try:
            return parse(request.formula)
        except FormulaError as error:
            raise error.pointing_into(request.formula) from None
    features = tuple(Node("name", name) for name in request.features or ())
    right = Node(".") if request.features is None else Node("+", None, features)
    return [Node("name", request.target), right]


def columns_in(request: Request) -> list[str]:
    target, *others = sides(request)
    return names_in([target, *others[::2]])


def count_groupings(formula: str | None) -> int:
    """At least: `a/b` counts as one, since only the columns can settle what terms there are."""
    written = groupings_in(sides(Request(formula))[1]) if formula is not None else []
    return len({frozenset(map(fold, names_in([node]))) for node in written})


def has_one_plain_predictor(formula: str | None) -> bool:
    _, right, *later = sides(Request(formula))
    shrunk = [name for name, kind in bases().items() if kind.is_shrunk]
    return not (later or any(node.is_call(*shrunk) for node in right.walk()))


def names_in(nodes: Iterable[Node]) -> list[str]:
    return list(dict.fromkeys(n.value for node in nodes for n in node.walk() if n.kind == "name"))


def check_plan_width(
    features: Sequence[Variable],
    predictors: Sequence[Predictor],
    limit: int,
    refusals: Refusals,
) -> None:
    """Each term's coefficients count against the column of its widest variable."""
    widths: dict[str, int] = {}
    terms = [
        pair
        for p in predictors
        for own in [p.products + p.others]
        for pair in zip(own, count_regressors(features, own, p.intercept), strict=True)
    ]
    for term, width in terms:
        widest = max(
            (features[i] for i in term),
            key=lambda v: len(v.levels or ()) or (v.basis.size if v.basis else 1),
        )
        widths[widest.columns[0]] = widths.get(widest.columns[0], 0) + width
    check_width(widths, limit, refusals, {v.name for v in features if v.levels})


def check_predicted(
    choice: Choice, predictors: Sequence[Predictor], features: Sequence[Variable] = ()
) -> list[Predictor]:
    """In the order of the family's parameters. Given `features`, their intercepts are checked."""
    allowed = {p.name: p for p in choice.kind.parameters[1:] if p.link}
    first, *later = predictors
    for predictor in later:
        if (name := predictor.parameter) not in allowed:
            has = f"It has {show(allowed)}" if allowed else f"Choose another {option('family')}"
            if name == "zero":
                kinds = (kind + choice.family for kind in ("zero-inflated-", "hurdle-"))
                able = [option("family", kind) for kind in kinds if kind in families.names()]
                has = f"Use {' or '.join(able)}" if able else has
            has = "Write se(error, sigma=TRUE)" if choice.addition == "se" else has
            raise DataError(
                f"a {choice.family} fit has no parameter {name!r} that can have terms",
                kind="unknown-parameter",
                parameter=name,
                remedy=did_you_mean(name, allowed) or has,
            )
        coding = Coding(features, predictor.products, predictor.intercept) if features else None
        if coding and allowed[name].has_units and not coding.constant.any():
            cause = f"{name} has the target's units, so its terms need an intercept"
            raise DataError(cause, kind="no-intercept", parameter=name)
    return [first, *sorted(later, key=lambda predictor: list(allowed).index(predictor.parameter))]

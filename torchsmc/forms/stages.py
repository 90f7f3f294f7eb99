"""A formula cut by what its terms vary with, so that each is computed as seldom as it can be."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache, reduce
from itertools import chain
from operator import add, mul

from torchsmc.forms.form import Predictor, Shared
from torchsmc.forms.formula import Formula, Step
from torchsmc.forms.program import Program
from torchsmc.forms.slopes import differentiable, slopes
from torchsmc.forms.terms import Graph, Term, Varies, needed_for, rewritten
from torchsmc.kernels.row_sums import Plan


class Stages:
    """A row's log density is `inner`, plus a term of the row alone and one of the particle alone.

    `inner` is of the `varying` predictors, of some `lifted` terms of the shared coefficients, and
    of some `derived` terms of the row's numbers.
    """

    def __init__(self, formula: Formula, predictors: tuple[Predictor, ...]) -> None:
        self._given = formula, predictors
        graph = self.graph = Graph()
        first = {each: place for place, each in reversed(list(enumerate(predictors)))}

        def leaf(step: Step) -> Term:
            if step.operation == "column":
                return graph.leaf("column", int(step.number), Varies.BY_ROW)
            own = predictors[int(step.number)]
            varies = Varies.BY_PARTICLE if isinstance(own, Shared) else Varies.BY_BOTH
            return graph.leaf("predictor", first[own], varies)

        #: The whole, simplified.
        self.density = graph.read(formula, leaf)
        parts = _sums_by_variation(differentiable(self.density))
        inner, self.of_particle = parts[Varies.BY_BOTH], parts[Varies.BY_PARTICLE]
        of_row = parts[Varies.BY_ROW] + parts[Varies.NEVER]

        inside = [term for term in needed_for([inner]) if term.varies == Varies.BY_BOTH]
        edge = dict.fromkeys(argument for term in inside for argument in term.arguments)
        self.etas = [term for term in inside if term.operation == "predictor"]
        self.lifted = [term for term in edge if term.varies == Varies.BY_PARTICLE]
        derived = [term for term in edge if term.varies == Varies.BY_ROW]
        # Inputs stand for them, so that no rule can reach through to what they are made of.
        inputs = {
            term: graph.leaf("input", term.place, term.varies) for term in self.lifted + derived
        }
        #: The predictors and the lifted terms, and then the derived ones, as `inner` has them.
        self.variables = [*self.etas, *(inputs[term] for term in self.lifted)]
        self.derived = [inputs[term] for term in derived]
        (self.inner,) = rewritten([inner], lambda term, *_: inputs.get(term))
        self.shared = _leaves([*self.lifted, self.of_particle])
        rows_alone = {term: inputs[term] for term in derived}
        #: All but the row's own term, of the `etas`, the `shared` coefficients and `derived`.
        (self.whole,) = rewritten([inner + self.of_particle], lambda term, *_: rows_alone.get(term))
        self.varying = tuple(predictors[int(term.number)] for term in self.etas)
        #: The places of the shared coefficients.
        self.starts = tuple(predictors[int(term.number)].start for term in self.shared)

        columns = _leaves([*derived, of_row])
        #: From the numbers at `column_places`, to the derived terms and then the row's own.
        self.of_rows = Program.of(columns, [*derived, of_row])
        self.column_places = [int(term.number) for term in columns]
        self._plans: dict[bool, Plan] = {}

    @cached_property
    def needs_float64(self) -> bool:
        """Log gamma functions come as differences that cancel."""
        terms = needed_for([self.density])
        return any(t.operation == "lgamma" and t.varies == Varies.BY_BOTH for t in terms)

    def copy(self) -> "Stages":
        """To add terms to. In a shared graph their order, and so the rounding, would depend on
        what was asked for earlier, or by another thread.
        """
        return Stages(*self._given)

    def plan(self, with_gradient: bool) -> Plan:
        """Its last column is the rows' weights."""
        if with_gradient not in self._plans:
            self._plans[with_gradient] = _plan_for_sums(self.copy(), with_gradient)
        return self._plans[with_gradient]

    @cached_property
    def plan_for_each(self) -> Plan:
        """It keeps each row's value, less the row's own term, and takes no weights."""
        own = self.copy()
        last, count = own.spare(2, Varies.BY_PARTICLE)
        return Plan(
            own.varying,
            own.starts,
            len(own.lifted) + 1,
            len(own.derived),
            with_gradient=False,
            before=Program.of(own.shared, [*own.lifted, own.of_particle]),
            row=Program.of([*own.variables, last, *own.derived], [own.inner + last]),
            after=Program.of([*own.shared, count], [count]),
            keeps_rows=True,
        )

    def spare(self, count: int, varies: Varies) -> list[Term]:
        """Further inputs for a program."""
        return [self.graph.leaf(f"spare {varies.value}", k, varies) for k in range(count)]


stages_of = lru_cache(maxsize=256)(Stages)


def _plan_for_sums(stages: Stages, with_gradient: bool) -> Plan:
    (weight,), shared = stages.spare(1, Varies.BY_ROW), stages.shared
    sums = stages.spare(1 + len(stages.lifted) * with_gradient, Varies.BY_PARTICLE)
    # The rows' weight, and the sums of their slopes, multiply terms that may be NaN if unused.
    pairs = zip(sums, [stages.of_particle, *stages.lifted], strict=False)
    products = [total.if_equal(0, 0, total * term) for total, term in pairs]
    row, after = [stages.inner * weight], products[:1]
    if with_gradient:
        row += slopes(row[0], stages.variables)
        after += slopes(reduce(add, products), shared)
    return Plan(
        stages.varying,
        stages.starts,
        len(stages.lifted),
        len(stages.derived) + 1,
        with_gradient,
        before=Program.of(shared, stages.lifted),
        row=Program.of([*stages.variables, *stages.derived, weight], row),
        after=Program.of([*shared, *sums], after),
    )


def _leaves(results: Sequence[Term]) -> list[Term]:
    return [term for term in needed_for(results) if term.operation in ("predictor", "column")]


def _sums_by_variation(result: Term) -> dict[Varies, Term]:
    """Its addends, summed by what they vary with."""
    sums = dict.fromkeys(map(Varies, range(4)), result.graph.constant(0))
    waiting = [(_regrouped(result), 1.0)]
    while waiting:
        term, scale = waiting.pop()
        match term.operation if term.varies == Varies.BY_BOTH else "", term.arguments:
            case "add" | "sub", (a, b):
                waiting += [(b, scale if term.operation == "add" else -scale), (a, scale)]
            case "neg", (a,):
                waiting.append((a, -scale))
            case "mul", (a, b) if b.operation == "constant" and _is_sum(a):
                waiting.append((a, scale * b.number))
            case "if_less" | "if_equal", (a, b, then, otherwise) if (
                scale > 0 and (then.is_number(-math.inf) or otherwise.is_number(-math.inf))
            ) and not (then.operation == otherwise.operation == "constant"):
                # A guard on the support: NaN is as impossible as -inf.
                kept = otherwise if then.is_number(-math.inf) else then
                sides = (0 if side is kept else side for side in (then, otherwise))
                waiting += [(term.graph.apply(term.operation, a, b, *sides), scale), (kept, scale)]
            case _:
                sums[term.varies] += term * scale
    return sums


def _regrouped(result: Term) -> Term:
    """With the parts of each sum and product grouped by what they vary with."""
    terms = needed_for([result])
    uses = Counter(argument for term in terms for argument in term.arguments)
    # For each sum or product, its parts so far. One that is used once joins another of its kind.
    parts: dict[Term, list[Term]] = {}
    new: dict[Term, Term] = {}

    def whole(term: Term) -> Term:
        if term not in new:
            new[term] = _grouped(add if _is_sum(term) else mul, parts[term])
        return new[term]

    def opened(term: Term, outer: Term) -> list[Term]:
        joins = term in parts and uses[term] == 1 and _is_sum(term) == _is_sum(outer)
        return parts[term] if joins else [whole(term)]

    for term in terms:
        if term.varies != Varies.BY_BOTH or not term.arguments:
            new[term] = term
        elif _is_sum(term) or term.operation == "mul":
            *first, last = (opened(each, term) for each in term.arguments)
            last = [-each for each in last] if term.operation in ("sub", "neg") else last
            parts[term] = [*chain(*first), *last]
        else:
            new[term] = term.graph.apply(term.operation, *map(whole, term.arguments))
    return whole(result)


def _is_sum(term: Term) -> bool:
    return term.operation in ("add", "sub", "neg")


def _grouped(join: Callable[[Term, Term], Term], parts: Sequence[Term]) -> Term:
    """Those of the particle alone, and those of the row alone, are joined first."""
    kinds = {part.varies for part in parts}
    host = Varies.BY_PARTICLE if Varies.BY_PARTICLE in kinds else Varies.BY_ROW
    groups = (
        [part for part in parts if (part.varies or host) == varies]
        for varies in (Varies.BY_ROW, Varies.BY_PARTICLE, Varies.BY_BOTH)
    )
    return reduce(join, (reduce(join, group) for group in groups if group))

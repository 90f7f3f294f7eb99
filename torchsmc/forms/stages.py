"""A formula cut by what its terms vary with, so that each is computed as seldom as it can be."""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, lru_cache, reduce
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
        self._plans: dict[tuple[bool, bool], Plan] = {}

    @cached_property
    def needs_float64(self) -> bool:
        """Log gamma functions come as differences that cancel."""
        terms = needed_for([self.density])
        return any(t.operation == "lgamma" and t.varies == Varies.BY_BOTH for t in terms)

    def plan(self, has_weights: bool, with_gradient: bool) -> Plan:
        key = has_weights, with_gradient
        if key not in self._plans:
            self._plans[key] = self._plan(*key)
        return self._plans[key]

    @cached_property
    def plan_for_each(self) -> Plan:
        """It keeps each row's value, less the row's own term, and sums nothing."""
        (last,) = self.spare(1, Varies.BY_PARTICLE)
        return self.plan(False, False)._replace(
            num_lifted=len(self.lifted) + 1,
            keeps_rows=True,
            before=Program.of(self.shared, [*self.lifted, self.of_particle]),
            row=Program.of([*self.variables, last, *self.derived], [self.inner + last]),
        )

    def spare(self, count: int, varies: Varies) -> list[Term]:
        """Further inputs for a program."""
        return [self.graph.leaf(f"spare {varies.value}", k, varies) for k in range(count)]

    def pulled_back(self, count: Term, sums: Sequence[Term]) -> Term:
        """Its slopes in the shared coefficients are those of `count` rows, whose slopes in the
        lifted terms have these sums. A term that no row takes may be NaN.
        """
        pairs = zip([count, *sums], [self.of_particle, *self.lifted], strict=True)
        return reduce(add, (total.if_equal(0, 0, total * term) for total, term in pairs))

    def _plan(self, has_weights: bool, with_gradient: bool) -> Plan:
        weights, variables = self.spare(has_weights, Varies.BY_ROW), self.variables
        row = [reduce(mul, weights, self.inner)]
        count, *sums = self.spare(1 + len(self.lifted) * with_gradient, Varies.BY_PARTICLE)
        after = [count.if_equal(0, 0, count * self.of_particle)]
        if with_gradient:
            row += slopes(row[0], variables)
            after += slopes(self.pulled_back(count, sums), self.shared)
        return Plan(
            self.varying,
            self.starts,
            len(self.lifted),
            len(self.derived) + has_weights,
            with_gradient,
            before=Program.of(self.shared, self.lifted),
            row=Program.of([*variables, *self.derived, *weights], row),
            after=Program.of([*self.shared, count, *sums], after),
        )


stages_of = lru_cache(maxsize=256)(Stages)


def _leaves(results: Sequence[Term]) -> list[Term]:
    return [term for term in needed_for(results) if term.operation in ("predictor", "column")]


def _sums_by_variation(result: Term) -> dict[Varies, Term]:
    """Its addends, summed by what they vary with. Sums and products inside are so grouped too."""
    uses = Counter(argument for term in needed_for([result]) for argument in term.arguments)
    new: dict[Term, Term] = {}

    def is_open(term: Term) -> bool:
        return uses[term] <= 1 and term.varies == Varies.BY_BOTH

    def addends(term: Term) -> Iterator[Term]:
        signs = {"add": (1, 1), "sub": (1, -1), "neg": (-1,)}[term.operation]
        for sign, each in zip(signs, term.arguments, strict=True):
            opens = is_open(each) and _is_sum(each)
            yield from (part * sign for part in (addends(each) if opens else [new[each]]))

    def factors(term: Term) -> Iterator[Term]:
        for each in term.arguments:
            yield from factors(each) if is_open(each) and each.operation == "mul" else [new[each]]

    def regrouped(term: Term, *arguments: Term) -> Term | None:
        new.update(zip(term.arguments, arguments, strict=True))
        if term.varies != Varies.BY_BOTH or term.operation not in ("add", "sub", "mul"):
            return None
        if term.operation == "mul":
            return _grouped(mul, list(factors(term)))
        return _grouped(add, list(addends(term)))

    sums = dict.fromkeys(map(Varies, range(4)), result.graph.constant(0))
    waiting = [(rewritten([result], regrouped)[0], 1.0)]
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

"""A recursion over rows as terms, cut so that each term is computed as seldom as it can be."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchsmc.forms.formula import Step
from torchsmc.forms.program import Program
from torchsmc.forms.slopes import differentiable
from torchsmc.forms.terms import Graph, Term, Varies, needed_for
from torchsmc.kernels import scan


class Leaves:
    """What a recursion's terms are made of."""

    def __init__(self) -> None:
        self.graph = Graph()

    def coefficient(self, place: int) -> Term:
        return self.graph.leaf("coefficient", place, Varies.BY_PARTICLE)

    def column(self, place: int) -> Term:
        return self.graph.leaf("column", place, Varies.BY_ROW)

    def state(self, place: int) -> Term:
        return self.graph.leaf("state", place, Varies.BY_BOTH)

    def read(
        self, program: Program, num_coefficients: int, num_columns: int, size: int
    ) -> list[Term]:
        """The results of a program whose inputs are so many of each kind."""
        terms = [
            *map(self.coefficient, range(num_coefficients)),
            *map(self.column, range(num_columns)),
        ]
        terms += map(self.state, range(size))
        for operation, arguments, number in program.steps:
            if operation == "constant":
                terms.append(self.graph.constant(number))
            else:
                terms.append(self.graph.apply(operation, *(terms[k] for k in arguments)))
        return [terms[place] for place in program.results]


class Recursion:
    """From the `first` state, each row gives a `value` and the state `after` it."""

    def __init__(
        self, leaves: Leaves, first: Sequence[Term], after: Sequence[Term], value: Term
    ) -> None:
        results = [*first, *after, value]
        if any(term.operation == "logsumexp" for term in needed_for(results)):  # lanes have none
            results = list(map(differentiable, results))
        rest, factors = _without_logs(results.pop())
        first, after, values = (
            results[: len(first)],
            results[len(first) :],
            [rest, *factors.values()],
        )
        results += values
        inside = [term for term in needed_for(results) if term.varies == Varies.BY_BOTH]
        edge = dict.fromkeys([*(each for term in inside for each in term.arguments), *results])
        lifted = [term for term in edge if term.varies == Varies.BY_PARTICLE]
        derived = [term for term in edge if term.varies == Varies.BY_ROW]
        shared = [term for term in needed_for(lifted) if term.operation == "coefficient"]
        columns = [term for term in needed_for(derived) if term.operation == "column"]
        step = _storing([*lifted, *derived], after, values)
        self._of_rows = Program.of(columns, derived)
        self._column_places = [int(term.number) for term in columns]
        self.plan = scan.Plan(
            tuple(int(term.number) for term in shared),
            len(derived),
            len(after),
            Program.of(shared, lifted),
            _storing([*lifted, *derived], first, []),
            step,
            tuple(factors),
            len(step.steps),
        )

    def columns(self, numbers: Tensor) -> Tensor:
        """What the loop reads, from the `[rows, ...]` numbers that the leaves name. On the CPU."""
        numbers = numbers.cpu()
        derived = self._of_rows([numbers[:, place] for place in self._column_places], numbers)
        return torch.stack(derived, 1) if derived else numbers[:, :0]

    def run(
        self,
        coefficients: Tensor,
        columns: Tensor,
        starts: Tensor,
        states: Tensor | None,
        wanted: tuple[bool, bool, bool],
    ) -> list[Tensor | None]:
        """As `kernels.scan.scan`, on tensors. The results are on the coefficients' device."""
        first = None if states is None else states.cpu().numpy()
        given = coefficients.cpu().numpy(), columns.numpy(), starts.contiguous().numpy()
        return [
            None if array is None else torch.from_numpy(array).to(coefficients.device)
            for array in scan.scan(self.plan, *given, first, wanted)
        ]


def _without_logs(value: Term) -> tuple[Term, dict[float, Term]]:
    """Its addends that are no logarithms, and by their multiples the arguments of some that are."""
    rest, factors, waiting = value.graph.constant(0), dict[float, Term](), [(value, 1.0)]
    while waiting:
        term, scale = waiting.pop()
        match term.operation if term.varies == Varies.BY_BOTH else "", term.arguments:
            case "add" | "sub", (a, b):
                waiting += [(b, scale if term.operation == "add" else -scale), (a, scale)]
            case "neg", (a,):
                waiting.append((a, -scale))
            case "mul", (a, b) if b.operation == "constant":
                waiting.append((a, scale * b.number))
            case "log", (a,) if scale not in factors:
                factors[scale] = a
            case _:
                rest += term * scale
    return rest, factors


def _storing(inputs: Sequence[Term], state: Sequence[Term], results: Sequence[Term]) -> Program:
    """It stores each number of the state as soon as it can, so that few are live at once."""
    places, steps = {term: place for place, term in enumerate(inputs)}, list[Step]()

    def place_of(wanted: Term) -> int:
        waiting = [wanted]
        while waiting:
            if (term := waiting[-1]) in places:
                waiting.pop()
            elif missing := [each for each in term.arguments if each not in places]:
                waiting += missing[::-1]
            else:
                name = "load" if term.operation == "state" else term.operation
                steps.append(Step(name, tuple(places[a] for a in term.arguments), term.number))
                places[term] = len(inputs) + len(steps) - 1
        return places[wanted]

    found = tuple(map(place_of, results))
    for number, term in enumerate(state):
        steps.append(Step("store", (place_of(term),), number))
    return Program(tuple(steps), found)

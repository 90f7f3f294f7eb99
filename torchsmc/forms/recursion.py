"""A recursion over rows as terms, cut so that each term is computed as seldom as it can be."""

from collections.abc import Sequence

import torch
from torch import Tensor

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
        results = [*first, value, *after]
        if any(term.operation == "logsumexp" for term in needed_for(results)):  # lanes have none
            results = list(map(differentiable, results))
        inside = [term for term in needed_for(results) if term.varies == Varies.BY_BOTH]
        edge = dict.fromkeys([*(each for term in inside for each in term.arguments), *results])
        lifted = [term for term in edge if term.varies == Varies.BY_PARTICLE]
        derived = [term for term in edge if term.varies == Varies.BY_ROW]
        shared = [term for term in needed_for(lifted) if term.operation == "coefficient"]
        columns = [term for term in needed_for(derived) if term.operation == "column"]
        inputs = [*lifted, *derived]
        step = Program.of([*inputs, *map(leaves.state, range(len(after)))], results[len(first) :])
        self._of_rows = Program.of(columns, derived)
        self._column_places = [int(term.number) for term in columns]
        self.plan = scan.Plan(
            tuple(int(term.number) for term in shared),
            len(derived),
            len(after),
            Program.of(shared, lifted),
            Program.of(inputs, results[: len(first)]),
            step,
            len(step.steps),
        )

    def columns(self, numbers: Tensor) -> Tensor:
        """What the loop reads, from the `[rows, ...]` numbers that the leaves name."""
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
        """As `kernels.scan.scan`, on tensors."""
        arrays = (tensor.numpy() for tensor in (coefficients, columns, starts.contiguous()))
        found = scan.scan(self.plan, *arrays, None if states is None else states.numpy(), wanted)
        return [None if array is None else torch.from_numpy(array) for array in found]

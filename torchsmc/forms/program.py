"""Terms as straight code with several results, which runs on tensors and on lanes."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import cast

from torch import Tensor

from torchsmc.forms.formula import OPERATIONS, Step
from torchsmc.forms.terms import Term, needed_for
from torchsmc.kernels.lanes import Lanes
from torchsmc.kernels.values import Value, Values

_ON_LANES: dict[str, Callable[..., object]] = {
    **OPERATIONS,
    "exp": Lanes.exp_to_zero,
    "decay": Lanes.exp,
    "if_equal": lambda a, b, then, otherwise: a.equals(b).select(then, otherwise),
}


@dataclass(frozen=True)
class Program:
    """Its inputs take the first places, and its steps the next."""

    steps: tuple[Step, ...]
    results: tuple[int, ...]

    @staticmethod
    def of(inputs: Sequence[Term], results: Sequence[Term]) -> "Program":
        terms = needed_for(results, inputs)
        places = {term: place for place, term in enumerate([*inputs, *terms])}
        steps = (Step(t.operation, tuple(places[a] for a in t.arguments), t.number) for t in terms)
        return Program(tuple(steps), tuple(places[term] for term in results))

    def __call__(
        self, inputs: Values, like: Value, own: Mapping[str, Callable[..., object]] | None = None
    ) -> list[Value]:
        """Constants are made `like` that. `own` has a caller's operations, such as random draws,
        and each takes its step's number first.
        """
        operations = OPERATIONS if isinstance(like, Tensor) else _ON_LANES
        plain = _plain_constants(self, len(inputs)) if isinstance(like, Tensor) else ()
        values = dict(enumerate(inputs))
        for place, (operation, arguments, number) in enumerate(self.steps, len(inputs)):
            if place in plain:
                values[place] = cast(Value, number)
            elif operation == "constant":
                values[place] = like.new_full((), number)
            elif own and operation in own:
                given = (values[k] for k in arguments)
                values[place] = cast(Value, own[operation](int(number), *given))
            else:
                values[place] = cast(Value, operations[operation](*(values[k] for k in arguments)))
            for spent in self._last_uses[place - len(inputs)]:
                del values[spent]
        return [values[place] for place in self.results]

    def __hash__(self) -> int:
        return self._hash

    @cached_property
    def _hash(self) -> int:
        return hash((self.steps, self.results))

    @cached_property
    def _last_uses(self) -> list[set[int]]:
        """For each step, the values that nothing later needs."""
        seen, spent = set(self.results), []
        for step in reversed(self.steps):
            spent.append(set(step.arguments) - seen)
            seen.update(step.arguments)
        return spent[::-1]


@lru_cache(maxsize=1024)
def _plain_constants(program: Program, num_inputs: int) -> set[int]:
    """The places of those that only meet a tensor in arithmetic, and so need not be tensors."""
    places = enumerate(program.steps, num_inputs)
    constants = {place for place, step in places if step.operation == "constant"}
    plain = constants - set(program.results)
    for operation, arguments, _ in program.steps:
        if operation not in ("add", "sub", "mul", "div") or constants.issuperset(arguments):
            plain -= set(arguments)
        elif operation == "div":  # torch would multiply by a reciprocal, which rounds twice
            plain.discard(arguments[0])
    return plain

"""Fewer predictors for the same density: what is linear moves out of the formula.

A sum that was written term by term becomes a product, and `tau * z[:, g]` a pick from `tau * z`.
The likelihood is far nearer to a quadratic in those, and a scale then costs nothing for each row.
"""

from collections import Counter
from collections.abc import Callable

import numpy as np
import torch

from torchsmc.tracing.graph import Side
from torchsmc.tracing.reductions import collected, total
from torchsmc.tracing.scalars import Dot, Ids, Lookup, Operation, Pool, Vector

_SCALINGS: dict[str, Callable[..., object]] = {"mul": torch.mul, "div": torch.div}
# A shorter sum would not repay joining its columns. Not sensitive.
_LEAST_TERMS = 4


def reachable(pool: Pool, *results: int) -> list[int]:
    """The scalars that they are made of, each after its own."""
    seen, waiting = set(results), list(results)
    while waiting:
        if isinstance(owner := pool.owner(waiting.pop()), Operation):
            waiting += set(owner.arguments) - seen
            seen.update(owner.arguments)
    return sorted(seen)


def with_few_predictors(pool: Pool, result: int) -> int:
    return _with_scales_moved(pool, _with_sums_collected(pool, result))


def _calls(pool: Pool, result: int) -> tuple[dict[int, Operation], Counter[int]]:
    """The operations in order, and how often each scalar is used."""
    scalars = reachable(pool, result)
    calls = {s: owner for s in scalars if isinstance(owner := pool.owner(s), Operation)}
    return calls, Counter(argument for call in calls.values() for argument in call.arguments)


def _with_sums_collected(pool: Pool, result: int) -> int:
    calls, uses = _calls(pool, result)
    sums = {scalar: call.arguments for scalar, call in calls.items() if call.name == "add"}
    inner = {part for parts in sums.values() for part in parts if uses[part] == 1}
    renamed, addends = dict[int, int](), dict[int, list[int]]()
    for scalar, (name, arguments) in calls.items():
        given = tuple(renamed.get(argument, argument) for argument in arguments)
        renamed[scalar] = pool.term(Operation(name, given))
        if scalar not in sums:
            continue
        parts = addends.pop(arguments[0], [given[0]]) + addends.pop(arguments[1], [given[1]])
        if scalar in inner:
            addends[scalar] = parts
        elif len(fewer := collected(pool, parts, _LEAST_TERMS)) < len(parts):
            renamed[scalar] = total(pool, fewer)
    return renamed.get(result, result)


def _with_scales_moved(pool: Pool, result: int) -> int:
    calls, uses = _calls(pool, result)
    scaler, renamed = _Scaler(pool, uses), dict[int, int]()
    for scalar, (name, arguments) in calls.items():
        given = tuple(renamed.get(argument, argument) for argument in arguments)
        scaled = scaler.scaled(name, *given) if name in _SCALINGS else None
        if scaled is None and name == "mul":
            scaled = scaler.scaled(name, *given[::-1])
        renamed[scalar] = new = pool.term(Operation(name, given)) if scaled is None else scaled
        uses[new] = uses[scalar] + (uses[new] if new != scalar else 0)
    return renamed.get(result, result)


class _Scaler:
    def __init__(self, pool: Pool, uses: Counter[int]) -> None:
        self._pool, self._uses = pool, uses

    def scaled(self, name: str, scalar: int, scale: int) -> int | None:
        """None unless the scalar is linear in coefficients that can take the scale."""
        pool = self._pool
        if pool.side(scale) != Side.PARAMETERS and not isinstance(pool.owner(scale), Lookup):
            return None
        leaves = self._leaves(scalar)
        if leaves is None or all(pool.side(leaf) == Side.PARAMETERS for leaf in leaves):
            return None
        if isinstance(by := pool.owner(scale), Lookup):
            owners = map(pool.owner, leaves)
            if not all(isinstance(o, Lookup) and o.levels is by.levels for o in owners):
                return None
            return self._rebuilt(name, scalar, by.coefficients.ids)
        return self._rebuilt(name, scalar, np.array([scale]))

    def _linear_parts(self, call: Operation) -> tuple[int, ...]:
        """The places of the arguments in which it is linear."""
        if call.name in ("add", "sub", "neg"):
            return tuple(range(len(call.arguments)))
        is_known = [not self._pool.side(each) & Side.PARAMETERS for each in call.arguments]
        if call.name in _SCALINGS and is_known[1]:
            return (0,)
        return (1,) if call.name == "mul" and is_known[0] else ()

    def _leaves(self, scalar: int) -> list[int] | None:
        leaves, waiting = [], [scalar]
        while waiting:
            owner = self._pool.owner(scalar := waiting.pop())
            if self._pool.side(scalar) == Side.PARAMETERS:
                leaves.append(scalar)
            elif self._uses[scalar] > 1:  # it would be needed with the scale and without
                return None
            elif isinstance(owner, Dot | Lookup):
                leaves.append(scalar)
            elif isinstance(owner, Operation) and (parts := self._linear_parts(owner)):
                waiting += (owner.arguments[place] for place in parts)
            else:
                return None
        return leaves

    def _rebuilt(self, name: str, scalar: int, scales: Ids) -> int:
        pool, owner = self._pool, self._pool.owner(scalar)
        if isinstance(owner, Operation):
            given = list(owner.arguments)
            for place in self._linear_parts(owner):
                given[place] = self._rebuilt(name, given[place], scales)
            return pool.term(Operation(owner.name, tuple(given)))
        if isinstance(owner, Dot | Lookup):
            ids = pool.derive(_SCALINGS[name], owner.coefficients.ids, scales)
            return pool.term(owner._replace(coefficients=Vector.of(ids)))
        return int(pool.derive(_SCALINGS[name], np.array([scalar]), scales)[0])

"""Which parts of a batch go to a user's module, and which to the `log_prob` of its output."""

import inspect
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import NamedTuple

from torch import Tensor

from torchsmc.data.batch import Batch
from torchsmc.errors import DataError, brief
from torchsmc.runtime.records import fields_of

#: An argument of this name gets the whole of a dict, unless that has such a key.
_WHOLE = "batch"
_WRONG_FORM = TypeError, AttributeError, LookupError, ValueError


class Call(NamedTuple):
    args: tuple[Batch, ...]
    kwargs: dict[str, Batch]


class Arguments(NamedTuple):
    """Those of a function that a batch can fill."""

    positional: tuple[str, ...] = ()
    keyword_only: tuple[str, ...] = ()
    takes_more: bool = True
    takes_any_keyword: bool = False

    @staticmethod
    def of(function: Callable[..., object], skip: int = 0) -> "Arguments":
        try:
            listed = list(inspect.signature(function).parameters.values())
        except (TypeError, ValueError):  # torch's own functions have no signature
            return Arguments()
        kinds = {each.kind for each in listed}
        return Arguments(
            tuple(each.name for each in listed if each.kind <= each.POSITIONAL_OR_KEYWORD)[skip:],
            tuple(each.name for each in listed if each.kind == each.KEYWORD_ONLY),
            inspect.Parameter.VAR_POSITIONAL in kinds,
            inspect.Parameter.VAR_KEYWORD in kinds,
        )

    def can_take(self, count: int) -> bool:
        return self.takes_more or count <= len(self.positional)

    def named_in(self, columns: Mapping[str, Batch], usual: str) -> dict[str | None, str]:
        """The key that fills each argument, or under None the first, which may take `usual`."""
        first, names = self.positional[:1], (*self.positional[1:], *self.keyword_only)
        keys: dict[str | None, str] = {name: name for name in names if name in columns}
        if first and first[0] in columns:
            keys[None] = first[0]
        elif usual in columns and usual not in keys and first != (_WHOLE,):
            keys[None] = usual
        return keys


class Router(NamedTuple):
    module: Arguments
    #: After the output.
    log_prob: Arguments

    def split(self, batch: Batch) -> tuple[Call, Call]:
        """The arguments of the module, and those of `log_prob` after the output."""
        if self._goes_by_name(batch):
            inputs, outcome = self._by_name(batch)
            if outcome is None:
                raise self._refusal(batch)
            return inputs, outcome
        if not isinstance(batch, tuple | list) or len(batch) < 2:
            raise DataError(
                "a module's model takes batches (x, y), (x1, x2, ..., y), or dicts",
                kind="batch-form",
            )
        inputs = self.by_position(batch[0] if len(batch) == 2 else tuple(batch[:-1]))
        return inputs, Call((batch[-1],), {})

    def by_position(self, x: Batch) -> Call:
        """A tuple holds several arguments, unless it has fields and the module takes just one."""
        is_record = fields_of(x) is not None and not self.module.can_take(len(x))
        return Call(tuple(x) if isinstance(x, tuple) and not is_record else (x,), {})

    def predict(self, x: Batch, call: Callable[[Call], Tensor]) -> Tensor:
        """Named parts may be the one x of `(x, y)`, or a batch with or without its outcome."""
        fields = fields_of(x)
        if not fields and not isinstance(x, Mapping):
            return call(self.by_position(x))
        # By position, an outcome could pass for an optional argument.
        if fields and (self._is_out_of_place(fields) or fields[-1] in self._outcome_keys(x)):
            with suppress(*_WRONG_FORM):
                return call(self._by_name(x)[0])
        try:
            return call(self.by_position(x))
        except _WRONG_FORM:
            return call(self._by_name(x)[0])

    def _outcome_keys(self, batch: Batch) -> set[str]:
        return set(self.log_prob.named_in(_as_dict(batch), "y").values())

    def _goes_by_name(self, batch: Batch) -> bool:
        if (fields := fields_of(batch)) is None:
            return isinstance(batch, Mapping)
        is_first = fields[-1] == "x" and "y" in fields
        fits = self.module.can_take(len(fields) - 1) and not self._is_out_of_place(fields)
        takes_more = len(self._outcome_keys(batch)) > 1
        return is_first or takes_more or not fits

    def _is_out_of_place(self, fields: tuple[str, ...]) -> bool:
        places = enumerate(self.module.positional)
        return any(name in fields and fields.index(name) != place for place, name in places)

    def _by_name(self, batch: Batch) -> tuple[Call, Call | None]:
        """The second is None if nothing is left for `log_prob`."""
        columns = _as_dict(batch)
        of_module = self.module.named_in(columns, "x")
        of_log_prob = self.log_prob.named_in(columns, "y")
        taken = {*of_module.values(), *of_log_prob.values()}
        rest = {key: part for key, part in columns.items() if key not in taken}
        inputs, outcome = _call(of_module, columns), _call(of_log_prob, columns)
        if self.module.positional[:1] == (_WHOLE,) and not inputs.args:
            inputs = inputs._replace(args=(batch,))
        if self.log_prob.positional[:1] == (_WHOLE,) and not outcome.args:
            outcome = outcome._replace(args=(batch,))
        others = (next(iter(rest.values())) if len(rest) == 1 else rest,) if rest else ()
        takes_only_keywords = not self.module.positional and (
            self.module.keyword_only or self.module.takes_any_keyword
        )
        has_outcome = bool(outcome.args or (outcome.kwargs and not self.log_prob.positional))
        if not inputs.args and not takes_only_keywords:
            if not others or (not has_outcome and len(rest) > 1 and not inputs.kwargs):
                raise self._refusal(batch)
            return inputs._replace(args=others), outcome if has_outcome else None
        if not has_outcome:
            return inputs, outcome._replace(args=others) if others else None
        if self.module.takes_any_keyword:
            inputs.kwargs.update(rest)
        return inputs, outcome

    def _refusal(self, batch: Batch) -> DataError:
        return DataError(
            f"the batch has {brief(list(_as_dict(batch)))}, the module takes "
            f"{list(self.module.positional)} and log_prob {list(self.log_prob.positional)}, so it "
            "is not clear which goes where",
            kind="batch-form",
            remedy='Name the parts as those arguments are named, or "x" and "y"',
        )


def _as_dict(batch: Batch) -> Mapping[str, Batch]:
    fields = fields_of(batch)
    return batch if fields is None else dict(zip(fields, batch, strict=True))


def _call(keys: Mapping[str | None, str], columns: Mapping[str, Batch]) -> Call:
    first = (columns[keys[None]],) if None in keys else ()
    return Call(first, {name: columns[key] for name, key in keys.items() if name is not None})

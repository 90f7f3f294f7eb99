"""Named tuples: keeping their class as their parts change, and in files that hold no code."""

import dataclasses
from collections import namedtuple
from collections.abc import Iterable, Iterator, Mapping
from functools import cache
from typing import Any

# Saved files hold this key.
_MARK = "torchsmc.record"


def fields_of(value: object) -> tuple[str, ...] | None:
    """None unless it is a named tuple."""
    return getattr(type(value), "_fields", None) if isinstance(value, tuple) else None


def like(original: object, parts: Iterable[object]) -> tuple[Any, ...]:
    """A tuple of `parts`, of the original's class if that has fields."""
    kind: Any = type(original)
    return tuple(parts) if fields_of(original) is None else tuple.__new__(kind, parts)


def from_dataclass(value: Any) -> Any:
    """A dataclass as a named tuple of its fields. A stream, a dataset or all else as it is."""
    has_items = any(hasattr(type(value), name) for name in ("__iter__", "__getitem__", "__array__"))
    if has_items or not hasattr(type(value), "__dataclass_fields__"):
        return value
    parts = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    return named(type(value).__name__, parts)


def named(name: str, parts: Mapping[str, object]) -> tuple[Any, ...]:
    return _stand_in(name, tuple(parts))(*parts.values())


def packed(value: Any) -> Any:
    """With each named tuple inside it as plain data."""
    if isinstance(value, Mapping):
        return {key: packed(part) for key, part in value.items()}
    if not isinstance(value, tuple | list):
        return value
    parts, kind = list(map(packed, value)), type(value)
    if (fields := fields_of(value)) is not None:
        return {_MARK: (kind.__module__, kind.__qualname__, fields), "parts": parts}
    return parts if isinstance(value, list) else tuple(parts)


def unpacked(value: Any) -> Any:
    if isinstance(value, Mapping) and _MARK in value:
        return tuple.__new__(_class_of(*value[_MARK]), map(unpacked, value["parts"]))
    if isinstance(value, Mapping):
        return {key: unpacked(part) for key, part in value.items()}
    if not isinstance(value, tuple | list):
        return value
    parts = list(map(unpacked, value))
    return parts if isinstance(value, list) else like(value, parts)


def _class_of(module: str, name: str, fields: tuple[str, ...]) -> type[tuple[Any, ...]]:
    """The user's own class, with its methods, if it has been defined. Nothing is imported."""
    alike = [
        kind
        for kind in _subclasses(tuple)
        if (kind.__qualname__, getattr(kind, "_fields", None)) == (name, fields)
    ]
    # A script's classes are in `__main__`, and elsewhere once it is imported.
    alike = [kind for kind in alike if kind.__module__ == module] or alike
    return alike[-1] if alike else _stand_in(name.rpartition(".")[2], fields)


def _subclasses(kind: type) -> Iterator[type]:
    each: type
    for each in type.__subclasses__(kind):
        yield each
        yield from _subclasses(each)


@cache
def _stand_in(name: str, fields: tuple[str, ...]) -> Any:
    return namedtuple(name if name.isidentifier() else "Rows", fields, rename=True)

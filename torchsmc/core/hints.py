"""Errors, and notes on torch's, that say what in a user's rows or code is the likely cause."""

import re
from collections.abc import Callable

from torchsmc.data.batch import Batch, leaves
from torchsmc.data.sparse import is_sparse
from torchsmc.data.text import places_of_text
from torchsmc.errors import ArgumentError, UnsupportedError, brief

_ABOUT_TYPES = re.compile(r"dtype|scalar type|result type|'(Long|Int|Short|Byte|Bool)'|bool tensor")
_ABOUT_SHAPES = re.compile(r"size|shape|broadcast|dimension")


def undefined(model: object, method: str, arguments: str, result: str) -> UnsupportedError:
    cause = f"{type(model).__name__} must define {method}({arguments}), which gives {result}"
    return UnsupportedError(cause, kind="undefined-method", parameter=method)


def wrong_result(model: object, method: str, wanted: str, got: object) -> ArgumentError:
    cause = f"{type(model).__name__}.{method} must return {wanted}, got {brief(got)}"
    return ArgumentError(cause, kind="wrong-shape", parameter=method)


def hinted(method: Callable[..., Batch], *arguments: Batch) -> Batch:
    """Call a method of a series' model, whose last argument is the row."""
    try:
        return method(*arguments)
    except Exception as error:
        add_hints(error, arguments[-1], is_series=True)
        raise


def add_hints(error: Exception, batch: Batch = (), is_series: bool = False) -> None:
    message, tensors, hints = str(error), leaves(batch), []
    if re.search("Boolean value of Tensor|converted to (Python s|S)calar", message):
        hints.append(
            "a tensor holds all particles and rows at once, so Python's `if`, `max` and `math` "
            "cannot take it: use torch.where(condition, a, b) and torch's own functions"
        )
    if any(map(is_sparse, tensors)) and re.search("[Ss]parse|view|stride|storage", message):
        hints.append(
            "sparse rows come as a CSR tensor, which has little more than products, such as "
            "`beta @ x.T`. They come a few at a time, so `x.to_dense()` allows the rest"
        )
    elif _ABOUT_TYPES.search(message):
        if whole := sorted({str(x.dtype) for x in tensors if not x.is_floating_point()}):
            hints.append(
                f"integer and bool rows keep their type, here {', '.join(whole)}, so that they "
                "can index: for arithmetic, pass them as floats or cast them, as in `y.float()`"
            )
        if is_series and re.search("[Dd]ouble|float64", message):
            hints.append(
                "a series is always computed in float64: make constants with dtype=torch.float64, "
                "and call model.double() for its buffers and layers"
            )
        elif re.search("[Dd]ouble|float64", message):
            hints.append(
                "float64 rows, as NumPy's are, make the parameters float64: call model.double() "
                "for its buffers and layers, or pass float32 rows"
            )
    if _ABOUT_SHAPES.search(message) and any(x.shape[1:] == (1,) for x in tensors):
        other = "the parameters' one axis" if is_series else "[particles, rows]"
        hints.append(
            f"a target of shape [rows, 1] does not broadcast against {other}: pass it with shape "
            "[rows], or use `y.squeeze(-1)`"
        )
    if isinstance(error, KeyError) and isinstance(batch, dict):
        hints.append(f"the rows have only these columns of numbers: {brief(list(batch))}")
    if places := places_of_text(batch):
        hints.append(
            f"text is left out of a batch, so its part {', '.join(places)} is only an empty "
            "placeholder: give what the model needs as numbers"
        )
    for hint in hints:
        if (note := f"Hint: {hint}.") not in getattr(error, "__notes__", ()):
            error.add_note(note)

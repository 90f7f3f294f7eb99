"""Which parts of a model are the user's code, and which are still the library's.

Samplers learn this from `abilities_of`.
"""

from collections.abc import Callable
from functools import lru_cache

from torchsmc.core.model import Model

DENSITIES = ("log_prob", "log_prior", "priors")
#: The same, but an override counts only once `try_agreement` has seen it give other values.
DENSITY_VALUES = ("likelihood", "prior", "priors")
CONDITIONALS = ("sample_latents", "statistics", "sample_globals")
_REPLACEABLE = (
    *("log_prob", "log_prior", "sample_prior", "predict", "simulate"),
    *(*CONDITIONALS, "update_latents", "recorded"),
)
_BASES = Model.__mro__


def changed_parts(model: Model) -> frozenset[str]:
    """What is not the library's in a model, or in a model inside it: methods, and findings."""
    parts = {name for name in _REPLACEABLE if is_custom(model, name)} | model._findings
    if model._has_new_priors():
        parts.add("priors")
    if _replaces_a_helper(model):
        parts.add("log_prob")
    inner = (changed_parts(child) for child in model.children() if isinstance(child, Model))
    return frozenset(parts).union(*inner)


def is_defined(model: Model, method: str) -> bool:
    """Whether anyone, the library included, has replaced the base class's method."""
    for base in reversed(type(model).__mro__):
        if method in vars(base) and _is_ours(base.__module__):
            return method in vars(model) or getattr(type(model), method) is not vars(base)[method]
    return False


def is_newer(model: Model, method: str, other: str) -> bool:
    """Whether a method is defined nearer to the instance than another is."""
    holders = map(vars, [model, *type(model).__mro__])
    return other not in next(names for names in holders if method in names or other in names)


def is_custom(model: object, method: str) -> bool:
    """Whether a user's code replaces the method: in a subclass, a mixin, a patch or an instance."""
    if method in vars(model):
        return True
    for owner in type(model).__mro__:
        if (function := vars(owner).get(method)) is not None:
            # `functools.wraps` copies a function's `__module__`, but not its globals.
            home = getattr(function, "__globals__", {}).get("__name__", "")
            return not (_is_ours(owner.__module__) and _is_ours(home))
    return False


def built_in(model: Model, method: str) -> Callable[..., object]:
    """The method as it was before a user replaced it. It takes the model as its first argument."""
    owners = (owner for owner in type(model).__mro__ if _is_ours(owner.__module__))
    return next(vars(owner)[method] for owner in owners if method in vars(owner))


def without_overrides(model: Model) -> Model:
    """A model of the library's own class, which shares this one's state."""
    kind = next(k for k in type(model).__mro__ if issubclass(k, Model) and _is_ours(k.__module__))
    twin = object.__new__(kind)
    vars(twin).update(
        {k: v for k, v in vars(model).items() if not callable(getattr(kind, k, None))}
    )
    twin._modules = {
        name: without_overrides(inner) if isinstance(inner, Model) else inner
        for name, inner in model._modules.items()
    }
    return twin


def _replaces_a_helper(model: Model) -> bool:
    """A built-in `log_prob` is made of private methods, which a kernel would bypass too."""
    mro = type(model).__mro__
    helpers = _helpers(mro)
    holders = [model, *(owner for owner in mro if not _is_ours(owner.__module__))]
    return not all(helpers.isdisjoint(vars(holder)) for holder in holders if holder not in _BASES)


@lru_cache(maxsize=64)
def _helpers(mro: tuple[type, ...]) -> frozenset[str]:
    return frozenset(
        name
        for owner in mro
        if _is_ours(owner.__module__)
        for name, value in vars(owner).items()
        if name.startswith("_") and callable(value) and not hasattr(Model, name)
    )


def _is_ours(module: str) -> bool:
    return module.startswith("torchsmc.")

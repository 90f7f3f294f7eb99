"""Which parts of a model are the user's code, and which are still the library's.

Samplers learn this from `abilities_of`.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

from torchsmc.core.model import Model

DENSITIES = ("log_prob", "log_prior", "priors")
#: The same, but an override counts only once `try_agreement` has seen it give other values.
DENSITY_VALUES = ("likelihood", "prior", "priors")
CONDITIONALS = ("sample_latents", "statistics", "sample_globals")
_REPLACEABLE = frozenset({
    "log_prob", "log_prior", "sample_prior", "predict", "simulate", "check", *CONDITIONALS,
    "update_latents", "recorded", "_as_data", "_warnings",
})  # fmt: skip
_BASES = Model.__mro__
# Their methods are only defaults. They go by name, as `latent.py` imports this module.
_DEFAULTS = ("torchsmc.core.model.Model", "torchsmc.core.latent.LatentModel")


class Changes(NamedTuple):
    #: The methods in which anyone, the library included, has replaced the base class's.
    defined: frozenset[str]
    #: Those that are a user's code.
    users: frozenset[str]
    #: What is not the library's in the model, or in a model inside it: methods, and findings.
    departures: frozenset[str]


def changes_in(model: Model) -> Changes:
    users = vars(model).keys() & _REPLACEABLE
    defined, unseen = set(users), _REPLACEABLE - users
    for owner in type(model).__mro__:
        if names := vars(owner).keys() & unseen:
            unseen -= names
            users |= {name for name in names if _is_users(owner, name)}
            # A subclass may put a default back.
            defined |= {name for name in names if not _is_default(vars(owner)[name])}
    parts = users | model._findings
    if model._replaced_priors():
        parts.add("priors")
    if _replaces_a_helper(model):
        parts.add("log_prob")
    inner = (changes_in(child).departures for child in model.children() if isinstance(child, Model))
    return Changes(frozenset(defined), frozenset(users), frozenset(parts).union(*inner))


def is_newer(model: Model, method: str, other: str) -> bool:
    """Whether a method is defined nearer to the instance than another is."""
    holders = map(vars, [model, *type(model).__mro__])
    return other not in next(names for names in holders if method in names or other in names)


def is_custom(model: object, method: str) -> bool:
    """Whether a user's code replaces the method: in a subclass, a mixin, a patch or an instance."""
    if method in vars(model):
        return True
    owners = (owner for owner in type(model).__mro__ if method in vars(owner))
    return (owner := next(owners, None)) is not None and _is_users(owner, method)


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


def _is_default(method: object) -> bool:
    owner = getattr(method, "__qualname__", "").rpartition(".")[0]
    return f"{getattr(method, '__globals__', {}).get('__name__')}.{owner}" in _DEFAULTS


def _is_users(owner: type, method: str) -> bool:
    # `functools.wraps` copies a function's `__module__`, but not its globals.
    home = getattr(vars(owner)[method], "__globals__", {}).get("__name__", "")
    return not (_is_ours(owner.__module__) and _is_ours(home))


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

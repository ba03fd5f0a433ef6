"""The setting `effect`, for a DGP whose class has none: a multiplier of its whole truth.

It is added by a subclass, so that no user's class loses a name that it has for something else.
"""

import threading
from collections.abc import Callable, Mapping
from functools import cache, wraps
from typing import Any

from pydantic import Field

from dgps.base import DGP
from dgps.settings import InputError, Settings

_calls = threading.local()


class _Multiplier(Settings):
    effect: float = Field(ge=-100, le=100)


def _multiplied(method: Callable[..., Any]) -> Callable[..., Any]:
    """These methods call each other, so only the outermost call is multiplied."""

    @wraps(method)
    def scaled(self: Any, *arguments: Any, **named: Any) -> Any:
        if getattr(_calls, "is_inside", False):
            return method(self, *arguments, **named)
        _calls.is_inside = True
        try:
            return self.effect * method(self, *arguments, **named)
        finally:
            _calls.is_inside = False

    return scaled


def _reduced(dgp: Any, _: int) -> tuple[Any, ...]:
    return with_effect, (unscaled(dgp), dgp.effect)


@cache
def _scaled_class(base: type[DGP]) -> type[DGP]:
    truths = (name for name in ("surface", "surface_of", "curve") if hasattr(base, name))
    namespace: dict[str, Any] = {name: _multiplied(getattr(base, name)) for name in truths}
    namespace |= {"__module__": __name__, "__doc__": base.__doc__, "__reduce_ex__": _reduced}
    namespace |= {"__annotations__": {"effect": float}, "effect": 1.0}
    return type(base.__name__, (base,), namespace)


def _recast(dgp: DGP, cls: type[DGP]) -> DGP:
    """A copy that keeps any private attributes."""
    copy = dgp.model_copy()
    object.__setattr__(copy, "__class__", cls)
    return copy


def is_scaled(dgp: object) -> bool:
    return type(dgp).__module__ == __name__


def with_effect(dgp: DGP, effect: Any) -> DGP:
    """A DGP that has no setting `effect`, with its truth multiplied by this one."""
    if hasattr(dgp, "effect"):
        raise InputError("'effect' cannot multiply its truth, since it has that name in use.")
    scaled = _recast(dgp, _scaled_class(type(dgp)))
    vars(scaled)["effect"] = _Multiplier(effect=effect).effect
    return scaled


def unscaled(dgp: DGP) -> DGP:
    """The DGP without a multiplier from `with_effect`."""
    if not is_scaled(dgp):
        return dgp
    plain = _recast(dgp, type(dgp).__mro__[1])
    del vars(plain)["effect"]
    plain.__pydantic_fields_set__.discard("effect")
    return plain


def make_dgp(cls: Any, settings: Mapping[str, Any]) -> DGP:
    """An object of this class. Any class takes the setting `effect`."""
    if "effect" not in settings or "effect" in cls.model_fields:
        return cls(**settings)
    others = {key: value for key, value in settings.items() if key != "effect"}
    return with_effect(cls(**others), settings["effect"])

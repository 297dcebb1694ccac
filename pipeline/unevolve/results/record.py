"""Frozen records that go to and from JSON, and whose fields each declare how blinding treats them."""

import dataclasses
import math
import types
import typing
from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, Self, TypeVar, dataclass_transform

import numpy as np

T = TypeVar("T")
#: A setting, a check, or an error that does not depend on the estimate.
Shown = Annotated[T, "shown"]
#: An estimate, to which blinding adds an offset.
Moved = Annotated[T, "moved"]
#: What follows from the estimates, and so is computed again from the blinded ones.
Derived = Annotated[T, "derived"]
#: What would give the estimates away. A blinded record has None, and its JSON lacks the key.
Withheld = Annotated[T, "withheld"]

Array = np.ndarray
Json = dict[str, Any]
#: The default of a field that only some kinds of run have. A default of None leaves its key out of the JSON.
ABSENT: Any = None


def default(value: Any) -> Any:
    """A default that is written to the JSON even if it is None, and that may be an array."""
    return dataclasses.field(default_factory=lambda: value)


@dataclass_transform(kw_only_default=True, frozen_default=True, eq_default=False)
class Record:
    """Subclasses are dataclasses, and a field that declares no treatment is an error on import."""

    _declared: ClassVar[list[tuple[dataclasses.Field, Any, str]]]

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True, kw_only=True, eq=False)(cls)
        cls._declared = []
        for field in dataclasses.fields(cls):  # type: ignore[arg-type]
            if typing.get_origin(field.type) is not Annotated:
                raise TypeError(f"{cls.__name__}.{field.name} must be Shown, Moved, Derived or Withheld")
            kind, treatment = typing.get_args(field.type)
            cls._declared.append((field, kind, treatment))

    @classmethod
    def from_json(cls, content: Mapping[str, Any]) -> Self:
        """A key that an earlier release or blinding left out gives its field's default, or else None."""
        values = {}
        for field, kind, _ in cls._declared:
            if field.name in content:
                values[field.name] = _decoded(kind, content[field.name])
            elif field.default is field.default_factory is dataclasses.MISSING:
                values[field.name] = None
        return cls(**values)

    def to_json(self) -> Json:
        return {
            field.name: plain(value)
            for field, _, treatment in self._declared
            if (value := getattr(self, field.name)) is not None
            or not (field.default is None or treatment == "withheld")
        }

    def replace(self, **changes: Any) -> Self:
        return type(self)(**vars(self) | changes)

    def with_blinded(self, **blinded: Any) -> Self:
        """With what is withheld removed. Each moved or derived field that is set needs a `blinded` value."""
        for field, _, treatment in self._declared:
            value = getattr(self, field.name)
            if treatment == "withheld":
                blinded[field.name] = None
            elif treatment == "shown":
                blinded[field.name] = _shown(value)
            elif value is not None and field.name not in blinded:
                raise TypeError(f"{type(self).__name__}.{field.name} is {treatment}, and was not blinded")
        return self.replace(**blinded)


def _shown(value: Any) -> Any:
    """A record within a shown field still goes by its own declarations."""
    if isinstance(value, dict):
        return {name: _shown(item) for name, item in value.items()}
    if isinstance(value, list):
        return [_shown(item) for item in value]
    return value.with_blinded() if isinstance(value, Record) else value


def _decoded(kind: Any, value: Any) -> Any:
    origin, arguments = typing.get_origin(kind), typing.get_args(kind)
    if value is None:
        return math.nan if kind in (float, float | str) else None
    if origin in (types.UnionType, typing.Union):
        return _decoded(arguments[0], value)
    if origin is dict:
        return {name: _decoded(arguments[1], item) for name, item in value.items()}
    if origin is list:
        return [_decoded(arguments[0], item) for item in value]
    if kind is Array:
        array = np.array(value)
        return array.astype(float) if array.dtype == object else array
    return kind.from_json(value) if isinstance(kind, type) and issubclass(kind, Record) else value


def plain(value: Any) -> Any:
    """`value` as strict JSON would hold it: lists for arrays, and None for what is not finite."""
    if isinstance(value, Record):
        return value.to_json()
    if isinstance(value, np.ndarray | np.generic):
        if value.dtype.kind in "biuf" and np.isfinite(value).all():
            return value.tolist()  # far quicker than a look at each number
        value = value.tolist()
    if isinstance(value, Mapping):
        return {name: plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value

"""Settings that are declared once. The declaration gives the check, the TOML key, the flag and the saved value.

The command line reads the declarations before it knows of any work, so a module that holds some imports no NumPy.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from copy import copy
from dataclasses import dataclass, field, fields
from typing import Any, ClassVar, Self

from bayes_spfa._basics.errors import InputError, suggestion

#: Given a setting's name and value, it returns the value in its one form, or raises `InputError`.
Check = Callable[[str, Any], Any]


@dataclass(frozen=True)
class Setting:
    check: Check | None
    help: str
    #: How the command line takes it: as a ``str``, ``float`` or ``bool``; as a ``list`` by repeating the flag; as a
    #: ``dict`` by the inside of a TOML inline table; or with None not at all.
    flag: type | None = str
    default: Any = None
    role: str = ""  # by which `Settings.declared` selects


def setting(
    check: Check | None, help: str, flag: type | None = str, default: Any = None, role: str = ""
) -> Any:
    """A field of a `Settings` class. Its check must leave a checked value as it is."""
    declaration = Setting(check, help, flag, default, role)
    return field(default_factory=lambda: copy(default), metadata={"setting": declaration})


@dataclass(frozen=True)
class Settings:
    """The base of a frozen dataclass whose fields are made by `setting`. Equal settings compare equal."""

    SECTION: ClassVar[str]  # of a specification

    def __post_init__(self) -> None:
        for name, declaration in self.declared().items():
            if declaration.check and (value := getattr(self, name)) is not None:
                self._set(name, declaration.check(name, value))

    def _set(self, name: str, value: Any) -> None:
        """For ``__post_init__`` alone, as the object is frozen."""
        object.__setattr__(self, name, value)

    @classmethod
    def declared(cls, *roles: str) -> dict[str, Setting]:
        """The settings by name: all, or those that have one of the roles."""
        declarations = {entry.name: entry.metadata["setting"] for entry in fields(cls)}
        return {name: entry for name, entry in declarations.items() if not roles or entry.role in roles}

    @classmethod
    def from_keys(cls, keys: Mapping[str, Any]) -> Self:
        """Build from keywords, of which None means the default."""
        check_keys(keys, list(cls.declared()), f"{cls.SECTION} key")
        return cls(**{name: value for name, value in keys.items() if value is not None})

    def to_dict(self) -> dict[str, Any]:
        """The keys that are not at their default, as plain JSON values that `from_keys` reads back."""
        return {
            name: plain(value)
            for name, declaration in self.declared().items()
            if (value := getattr(self, name)) != declaration.default
        }


def check_keys(keys: Iterable[str], valid: list[str], what: str) -> None:
    for name in keys:
        if name not in valid:
            raise InputError(
                f"Unknown {what} {name!r}.{suggestion(str(name), valid)} Valid: {', '.join(valid)}."
            )


def plain(value: Any) -> Any:
    """As JSON holds it: with lists for tuples, and text for keys."""
    if isinstance(value, dict):
        return {str(name): plain(entry) for name, entry in value.items()}
    return list(map(plain, value)) if isinstance(value, tuple | list) else value


def with_tuples(value: Any) -> Any:
    """The way back from JSON's lists."""
    if isinstance(value, dict):
        return {name: with_tuples(entry) for name, entry in value.items()}
    return tuple(map(with_tuples, value)) if isinstance(value, list) else value

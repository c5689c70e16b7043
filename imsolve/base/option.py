"""How an option is declared: its keyword, its flag, its check and its help, in one place.

The command line is built from these declarations, so nothing here imports torch until a value is checked.
"""

from __future__ import annotations

import argparse
import difflib
import enum
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple, Self

#: A number beyond this, or a length below its inverse, comes from a damaged header or a slip.
LARGEST_NUMBER = 1e15


class Kind(NamedTuple):
    """The values that an option takes."""

    #: Takes a value and the option's name. It returns the value in its usual form, or raises a ValueError.
    check: Callable[[Any, str], Any]
    #: The keywords for argparse's `add_argument`.
    parsing: Mapping[str, Any]
    is_numeric: bool = False


class Effect(enum.Enum):
    """How much of a plan depends on an option."""

    #: Nothing that is found depends on it, so a record with another value of it keeps its findings.
    NONE = enum.auto()
    #: Findings depend on it, but still fit the grid. A sweep holds them, so that its panels compare.
    VALUES = enum.auto()
    #: It changes the grid or the amount of data, so even a sweep plans each value anew.
    SCALE = enum.auto()


@dataclass(frozen=True)
class Option:
    kind: Kind
    help: str = ""
    metavar: str | tuple[str, ...] | None = None
    default: Any = None
    effect: Effect = Effect.VALUES
    #: The conditions of `ct/survey/unused_options.py` without which it changes nothing.
    needs: tuple[str, ...] = ()
    #: Its flags, if they are not its keyword with hyphens. An option with no help has no flag.
    flags: tuple[str, ...] = ()
    #: It is a length to this power, and is converted with the unit.
    length_power: int = 0


@dataclass(frozen=True, eq=False)
class Declared:
    """A frozen set of values, in which None means that a value is not stated."""

    @classmethod
    def among(cls, values: Mapping[str, Any]) -> Self:
        """Return those of these checked values that are its own."""
        return cls(**{one.name: values.get(one.name) for one in fields(cls)})

    @classmethod
    def options(cls) -> dict[str, Option]:
        """Return the options that its fields declare, by their keywords."""
        return {one.name: one.metadata["option"] for one in fields(cls)}

    def stated(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if value is not None}


def declare(kind: Kind, help: str = "", metavar: Any = None, **more: Any) -> Any:
    """Return a field of a `Declared` that is also a keyword, and a flag if it has a line of help."""
    return field(default=None, metadata={"option": Option(kind, help, metavar, **more)})


def flag_of(name: str, option: Option) -> str:
    return option.flags[0] if option.flags else "--" + name.replace("_", "-")


def unknown_key(key: str, known: Iterable[str]) -> ValueError:
    names = list(known)
    close = difflib.get_close_matches(key.lower().replace("-", "_"), names, 1)
    hint = f"did you mean {close[0]!r}?" if close else f"the keys are {', '.join(names)}"
    return ValueError(f"{key!r} is not a known key; {hint}")


def number_or_word(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def checked_number(value: Any, name: str, above: float = -math.inf, at_least: float = -math.inf) -> float:
    from .arguments import finite_number

    checked = finite_number(value, name, above=above, at_least=at_least)
    if abs(checked) > LARGEST_NUMBER or (above == 0 and checked < 1 / LARGEST_NUMBER):
        raise ValueError(f"{name} is {checked:g}, which no scan can have")
    return checked


def checked_whole(value: Any, name: str, at_least: int = 1) -> int:
    from .arguments import whole_number

    return whole_number(value, name, at_least)


def number(*, above: float = -math.inf, at_least: float = -math.inf, or_auto: bool = False) -> Kind:
    def check(value: Any, name: str) -> float | str:
        if or_auto and isinstance(value, str) and value == "auto":
            return value
        return checked_number(value, f"{name}, unless it is auto," if or_auto else name, above, at_least)

    return Kind(check, {"type": number_or_word if or_auto else float}, is_numeric=True)


def whole(at_least: int = 1) -> Kind:
    return Kind(lambda value, name: checked_whole(value, name, at_least), {"type": int}, is_numeric=True)


def choice(*choices: str, **other_names: str) -> Kind:
    """Take one of the `choices`. Each keyword is another name for one of them."""

    def check(value: Any, name: str) -> str:
        from .arguments import one_of

        word = value.strip().lower() if isinstance(value, str) else value
        word = one_of(word, name, (*choices, *other_names))
        return other_names.get(word, word)

    return Kind(check, {"choices": (*choices, *other_names)})


def _checked_text(value: Any, name: str) -> str:
    if not isinstance(value, str) or not value.strip():
        raise ValueError(f"{name} must be a word in quotes, not {value!r}")
    return value


def _checked_switch(value: Any, name: str) -> bool:
    if value not in (True, False):
        raise ValueError(f"{name} must be true or false, not {value!r}")
    return bool(value)


TEXT = Kind(_checked_text, {})
#: A flag that has a second one with `--no-` before it.
SWITCH = Kind(_checked_switch, {"action": argparse.BooleanOptionalAction})
FLAG = Kind(_checked_switch, {"action": "store_true"})
POSITIVE = number(above=0)
DEVICE = Kind(lambda value, name: str(value), {})
DEVICE_HELP = "cpu (the default), cuda, cuda:N or mps; auto takes CUDA if there is one"


@dataclass(frozen=True, kw_only=True)
class MemoryOptions(Declared):
    memory_limit: float | None = declare(
        POSITIVE, "the most memory that the job may take (default: half of the machine's)", "GB"
    )


@dataclass(frozen=True, kw_only=True)
class OutputOptions(Declared):
    """The options of every command that writes an image."""

    overwrite: bool | None = declare(FLAG, "replace files that imsolve did not write, or that were changed")
    quiet: bool | None = declare(FLAG, "print only warnings and errors")
    strict: bool | None = declare(FLAG, "write the result, but exit with status 3 if there was a warning")

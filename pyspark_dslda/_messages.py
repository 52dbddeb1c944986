"""Notes and errors as a template and its fields, which each interface words in its own terms.

    raise ValueError(Message("{rows:,} rows are too few. Set {@refine=True}.", rows=rows))
    notes.append(Message("Column {name!r} is constant.", code="constant", name=name))

A template is that of `str.format`, and never holds a user's text. `{@name}` and `{@name=literal}`
name an option by its Param. A field may be another message, such as `option(name, value)`.
"""

import ast
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from string import Formatter
from typing import Any


@dataclass(frozen=True)
class Interface:
    """How a user sets options. `spell` takes a Param's name, and its value or None."""

    name: str
    spell: Callable[[str, Any], str]


def keywords(name: str, renamed: Mapping[str, str]) -> Interface:
    """An interface of keyword arguments, of which those in `renamed` are not named as Params."""

    def spell(param: str, value: Any) -> str:
        return (
            renamed.get(param, param) if value is None or param in renamed else f"{param}={value!r}"
        )

    return Interface(name, spell)


PARAMS = keywords("params", {})


class Message(str):
    """It reads as a string, in the terms of Params. `code` says which kind of note it is."""

    template: str
    code: str
    fields: dict[str, Any]

    def __new__(cls, template: str, /, code: str = "", **fields: Any) -> "Message":
        return _message(template, code, {name: _plain(value) for name, value in fields.items()})

    def __reduce__(self) -> tuple[Any, ...]:
        return _message, (self.template, self.code, self.fields, str(self))


def option(name: str, value: Any = None) -> Message:
    """An option whose name or value is known only at run time."""
    return Message("", code="option", name=name, value=value)


def by_interface(otherwise: str = "", **texts: str) -> Message:
    """Advice that not every interface can take: `by_interface(flags="; pass --transpose")`."""
    return Message("", code="by_interface", otherwise=otherwise, **texts)


def joined(between: str, parts: Iterable[str], code: str = "") -> Message:
    """`between.join(parts)`. That and `+` would give a plain string, which no interface words."""
    fields = {f"part{at}": part for at, part in enumerate(parts)}
    template = "{between}".join(f"{{{name}}}" for name in fields)
    return Message(template, code=code, between=between, **fields)


def code_of(note: str) -> str:
    """Models of earlier releases hold plain strings, which have no code."""
    return note.code if isinstance(note, Message) else ""


def worded(text: str, interface: Interface) -> str:
    """A message keeps its fields, so another interface can word it again."""
    if not isinstance(text, Message):
        return text
    parts = text.template, text.code, text.fields
    return _message(*parts, _render(*parts, interface))


def to_json(text: Any) -> Any:
    if not isinstance(text, Message):
        return text
    fields = {name: to_json(value) for name, value in text.fields.items()}
    return {"code": text.code, "template": text.template, "fields": fields}


def from_json(stored: Any) -> Any:
    if not isinstance(stored, dict):
        return stored
    fields = {name: from_json(value) for name, value in stored["fields"].items()}
    return _message(stored["template"], stored["code"], fields)


def _message(template: str, code: str, fields: dict[str, Any], text: str | None = None) -> Message:
    made = str.__new__(Message, _render(template, code, fields, PARAMS) if text is None else text)
    made.template, made.code, made.fields = template, code, fields
    return made


def _render(template: str, code: str, fields: dict[str, Any], interface: Interface) -> str:
    if code == "option":
        return interface.spell(fields["name"], fields["value"])
    if code == "by_interface":
        return str(worded(fields.get(interface.name, fields["otherwise"]), interface))
    return _Template(interface).vformat(template, (), fields)


class _Template(Formatter):
    def __init__(self, interface: Interface) -> None:
        self._interface = interface

    def get_field(self, field_name: str, args: Any, kwargs: Mapping[str, Any]) -> tuple[Any, str]:
        """Only whole fields: a template may come from a file, and must reach no attribute."""
        if not field_name.startswith("@"):
            return worded(kwargs[field_name], self._interface), field_name
        name, _, literal = field_name[1:].partition("=")
        return self._interface.spell(name, ast.literal_eval(literal or "None")), field_name


def _plain(value: Any) -> Any:
    """As JSON holds it."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, list | tuple):
        return [*map(_plain, value)]
    return value if value is None or isinstance(value, str | int | float) else str(value)

"""Reads YAML into dicts, lists and text, and nothing else; and writes YAML that it reads back the same.

The document is built from the parser's events, so no tag is ever acted on, and aliases are counted before
they are expanded. Scalars stay text, for the schema to convert: `1e-7` is then a number where a number
is wanted, and `no` or `01` a name where a name is wanted.
"""

import copy
import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import yaml

from pfl_sim import limits
from pfl_sim.errors import InputError, quoted
from pfl_sim.validation import KeyPath

_PARSER = getattr(yaml, "CBaseLoader", yaml.BaseLoader)
_NULLS = {"", "~", "null", "Null", "NULL"}
_PLAIN_TAGS = {None, "!", *(f"tag:yaml.org,2002:{name}" for name in ("str", "int", "float", "seq", "map"))}
_MOST_CHARACTERS = 5 * limits.CONFIG_BYTES  # with aliases expanded
# A comment or a quoted value, which stay as they are, or else a whole value between curly quotes.
_QUOTED = re.compile(
    r"""(?<!\S)\#.* | (?:^|(?<=[:-][ ])|(?<=[\[{,])) [ ]{0,200}+
        (?: "(?:[^"\\\n]|\\.)*+" | '[^'\n]*+' | “(?P<inside>[^“”"\n]*+)” (?=[ ]*+(?:$|[]},:\#])) )""",
    re.MULTILINE | re.VERBOSE,
)


@dataclass(frozen=True)
class Document:
    data: Any
    lines: dict[KeyPath, int]


def dotted(path: KeyPath) -> str:
    return ".".join(str(part)[:60] for part in path)


def _without_look_alikes(text: str) -> str:
    """Word processors and web pages turn spaces, minus signs and the quotes around a value into look-alikes."""
    text = text.translate({0xA0: " ", 0x2212: "-"})
    curly = {0x201C: '"', 0x201D: '"'}
    return _QUOTED.sub(lambda found: found[0] if found["inside"] is None else found[0].translate(curly), text)


def to_yaml(data: dict[str, Any]) -> str:
    layout: dict[str, Any] = {"sort_keys": False, "default_flow_style": None, "width": 110}
    text = yaml.safe_dump(data, allow_unicode=True, **layout)
    # Escapes keep what reading would tidy away.
    fragile = re.search("[“”\u00a0\u2212\ufeff]", text) or not unicodedata.is_normalized("NFC", text)
    return yaml.safe_dump(data, **layout) if fragile else text


def parse_yaml(text: str, source: str) -> Document:
    text = _without_look_alikes(text)
    try:
        return _Builder(yaml.parse(text, Loader=_PARSER), source).document()
    except yaml.MarkedYAMLError as error:
        mark = error.problem_mark or error.context_mark
        line = mark.line if mark else 0
        hint = "; indent with spaces, not tabs" if "\t" in "".join(text.split("\n")[line : line + 1]) else ""
        raise InputError(f"{source}, line {line + 1}: not valid YAML: {error.problem}{hint}") from None
    except (yaml.YAMLError, UnicodeError) as error:
        raise InputError(f"{source}: not valid YAML: {str(error).splitlines()[0]}") from None


def _line(event: Any) -> int:
    return int(event.start_mark.line) + 1


class _Anchored(NamedTuple):
    """A value that aliases may repeat, and what each repeat adds to the document."""

    value: Any
    size: int  # in values
    length: int  # in characters
    depth: int


class _Builder:
    def __init__(self, events: Iterator[Any], source: str) -> None:
        self._events, self._source = events, source
        self._lines: dict[KeyPath, int] = {}
        self._anchors: dict[str, _Anchored] = {}
        self._size = self._length = self._deepest = 0

    def document(self) -> Document:
        data = None
        for event in self._events:
            if isinstance(event, yaml.DocumentStartEvent):
                value = self._value(next(self._events), ())
                if data is not None and value is not None:
                    raise self._fault(event, "a second YAML document starts here; a config is one")
                data = value if data is None else data
        return Document(data, self._lines)

    def _fault(self, event: Any, message: str) -> InputError:
        return InputError(f"{self._source}, line {_line(event)}: {message}")

    def _grow(self, event: Any, size: int, length: int, depth: int) -> None:
        self._size, self._deepest = self._size + size, max(self._deepest, depth)
        self._length += length
        if self._length > _MOST_CHARACTERS:
            raise self._fault(event, f"more than the limit of {_MOST_CHARACTERS:,} characters, aliases included")
        if self._size > limits.CONFIG_VALUES:
            raise self._fault(event, f"more than the limit of {limits.CONFIG_VALUES:,} values, aliases included")
        if depth > limits.CONFIG_DEPTH:
            raise self._fault(event, f"nested deeper than the limit of {limits.CONFIG_DEPTH} levels")

    def _value(self, event: Any, path: KeyPath) -> Any:
        self._lines.setdefault(path, _line(event))
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self._anchors:
                raise self._fault(event, f"the alias *{event.anchor} has no finished anchor before it")
            anchored = self._anchors[str(event.anchor)]
            self._grow(event, anchored.size, anchored.length, len(path) + anchored.depth)
            return copy.deepcopy(anchored.value)
        if event.tag not in _PLAIN_TAGS:
            raise self._fault(event, f"{dotted(path)}: the tag {quoted(event.tag)} is not allowed")
        size_before, deepest_before, self._deepest = self._size, self._deepest, 0
        length_before = self._length
        self._grow(event, 1, len(getattr(event, "value", "")), len(path))
        if isinstance(event, yaml.ScalarEvent):
            # In a list it may be a receiver's name, and nothing is never a useful item.
            in_list = bool(path) and isinstance(path[-1], int)
            value: Any = None if not event.style and not in_list and event.value in _NULLS else event.value
        elif isinstance(event, yaml.SequenceStartEvent):
            value = []
            while not isinstance(item := next(self._events), yaml.SequenceEndEvent):
                value.append(self._value(item, (*path, len(value))))
        else:
            value = self._mapping(path)
        if event.anchor:
            size, length = self._size - size_before, self._length - length_before
            self._anchors[event.anchor] = _Anchored(value, size, length, self._deepest - len(path))
        self._deepest = max(self._deepest, deepest_before)
        return value

    def _mapping(self, path: KeyPath) -> dict[str, Any]:
        mapping: dict[str, Any] = {}
        while not isinstance(key := next(self._events), yaml.MappingEndEvent):
            if not isinstance(key, yaml.ScalarEvent):
                raise self._fault(key, "a key should be plain text")
            below = (*path, key.value)
            if key.value in mapping:
                raise self._fault(key, f"{dotted(below)}: the key is repeated from line {self._lines[below]}")
            self._lines[below] = _line(key)
            self._grow(key, 0, len(key.value), len(path))
            mapping[key.value] = self._value(next(self._events), below)
        merged = mapping.pop("<<", [])
        for other in merged if isinstance(merged, list) else [merged]:
            if not isinstance(other, dict):
                raise self._fault(key, f"{dotted(path)}: << should merge a mapping")
            mapping = {**other, **mapping}
        return mapping

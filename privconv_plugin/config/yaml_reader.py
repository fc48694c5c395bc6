"""YAML as plain data in which every scalar is the text that was typed, and has a line number.

YAML 1.1 would read `no` as false, `007` as 7 and `12:30` as 750. Here the models decide what is
a number. No message quotes a value, because it could be a secret.
"""

import codecs
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import yaml

from privconv_plugin.config.block import Keys
from privconv_plugin.config.limits import (
    MAX_BLOCK_KEYS,
    MAX_CONFIG_BYTES,
    MAX_CONFIG_VALUES,
    MAX_NESTING,
)

_PARSER = getattr(yaml, "CBaseLoader", yaml.BaseLoader)
_NULLS = frozenset({"", "~", "null", "Null", "NULL"})
_TAGS = frozenset(
    {None, *(f"tag:yaml.org,2002:{name}" for name in ("str", "int", "float", "map", "seq"))}
)
_CURLY_QUOTES = frozenset("“”„‘’‚")
# Text that is copied from a web page brings these. YAML takes none of them for a space.
_INVISIBLE = "\u00a0\u2007\u202f\u3000\u200b\u2060\ufeff"
_INVISIBLE_AS_LAYOUT = re.compile(rf"(?:^[ -]*|[:,\[{{] *)[{_INVISIBLE}]|[{_INVISIBLE}] *(?::|$)")
_RETYPE = "This line holds a no-break or invisible space. Retype it, or quote text that needs one."
_TOO_DEEP = f"Blocks nest deeper than the limit of {MAX_NESTING}. Flatten them."
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class YamlMapping(dict[str, Any]):
    lines: dict[str, int]


class YamlList(list[Any]):
    lines: list[int]


@dataclass(frozen=True)
class Fault:
    line: int
    keys: Keys
    message: str


class UnreadableError(Exception):
    """A fault past which the file cannot be read."""

    def __init__(self, line: int, message: str) -> None:
        super().__init__(line, message)
        self.fault = Fault(line, (), message)


def read_yaml(content: bytes) -> tuple[Any, list[Fault]]:
    """The one document in `content`, or None, and the keys that it repeats."""
    if len(content) > MAX_CONFIG_BYTES:
        raise UnreadableError(
            1, f"The file is over the limit of {MAX_CONFIG_BYTES >> 20} MiB. Split the stream."
        )
    text = _decode(content)
    builder = _Builder(yaml.parse(text, _PARSER))
    try:
        return builder.document(), builder.repeats
    except yaml.MarkedYAMLError as error:
        raise _syntax_error(error, text) from None
    except yaml.reader.ReaderError as error:
        line = text.count("\n", 0, max(text.find(chr(int(error.character))), 0)) + 1
        raise UnreadableError(line, "This line holds a control character. Remove it.") from None


def _decode(content: bytes) -> str:
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), "utf-8")
    if encoding == "utf-8" and 0 in content[:2]:
        encoding = "utf-16-le" if content[0] else "utf-16-be"
    try:
        return content.decode(encoding).lstrip("\ufeff")
    except UnicodeDecodeError as error:
        # A guessed code page could turn a group's name into one that matches no event.
        line = content[: error.start].decode(encoding, "replace").count("\n") + 1
        raise UnreadableError(line, "This line is not Unicode. Save the file as UTF-8.") from None


def _syntax_error(error: yaml.MarkedYAMLError, text: str) -> UnreadableError:
    line = error.problem_mark.line + 1 if error.problem_mark else 1
    # libyaml looks ahead, and so may meet its own limit first.
    if "nesting depth" in str(error.problem):
        return UnreadableError(line, _TOO_DEEP)
    typed = _text_of(text, line)
    begins = error.context_mark.line + 1 if error.context_mark else line
    for number in (begins, line):
        if _INVISIBLE_AS_LAYOUT.search(_text_of(text, number)):
            return UnreadableError(number, _RETYPE)
    if "\t" in typed[: len(typed) - len(typed.lstrip())]:
        return UnreadableError(line, "This line is indented with a tab. YAML needs spaces.")
    if typed.startswith("```"):
        return UnreadableError(line, "This line is a Markdown code fence. Remove it.")
    begun = f", in what begins on line {begins}" if begins < line else ""
    return UnreadableError(
        line,
        f"This is not valid YAML: {error.problem}{begun}. Check the indentation and brackets, "
        "and put text that holds punctuation in single quotes.",
    )


def _text_of(text: str, line: int) -> str:
    return "".join(text.split("\n", line)[line - 1 : line])


def _line(event: Any) -> int:
    return int(event.start_mark.line) + 1


def _is_plain(event: Any) -> bool:
    """Whether it is a scalar with no quotes and no tag."""
    return type(event) is yaml.ScalarEvent and event.implicit[0]


def _require_as_it_looks(event: Any) -> None:
    """Unquoted text that differs from what it seems to be would match no event."""
    if event.value[:1] in _CURLY_QUOTES:
        raise UnreadableError(
            _line(event), "YAML keeps curly quotes as part of the text. Use straight ones."
        )
    if not event.value.isascii() and _INVISIBLE_AS_LAYOUT.search(event.value):
        raise UnreadableError(_line(event), _RETYPE)


class _Builder:
    """Builds from the parser's events, so that a limit stops the work as soon as it is passed."""

    def __init__(self, events: Iterator[Any]) -> None:
        self.repeats: list[Fault] = []
        self._events = events
        self._anchors: dict[str, tuple[Any, int, int]] = {}
        self._values = 0
        self._characters = 0

    def document(self) -> Any:
        document = None
        for event in self._events:
            if type(event) is yaml.DocumentStartEvent:
                found = self._value(next(self._events), ())
                if found is not None and document is not None:
                    raise UnreadableError(
                        _line(event), "A second document begins. Give each stream its own file."
                    )
                document = document if found is None else found
        return document

    def _value(self, event: Any, keys: Keys) -> Any:
        if _is_plain(event) and event.value in _NULLS:
            self._node(event, keys)
            return None
        return self._node(event, keys)

    def _node(self, event: Any, keys: Keys) -> Any:
        kind, values, characters = type(event), self._values, self._characters
        if kind is yaml.AliasEvent:
            return self._alias(event)
        if event.tag not in _TAGS:
            raise UnreadableError(
                _line(event), "YAML tags are not supported. Quote text that begins with `!`."
            )
        if kind is yaml.ScalarEvent:
            node = event.value
            self._count(event, 1, len(node))
            if _is_plain(event):
                _require_as_it_looks(event)
        elif len(keys) >= MAX_NESTING:
            raise UnreadableError(_line(event), _TOO_DEEP)
        else:
            self._count(event, 1, 0)
            node = self._list(keys) if kind is yaml.SequenceStartEvent else self._mapping(keys)
        if event.anchor:
            self._anchors[event.anchor] = node, self._values - values, self._characters - characters
        return node

    def _alias(self, event: Any) -> Any:
        if event.anchor not in self._anchors:
            raise UnreadableError(
                _line(event),
                "This alias has no finished anchor before it. Quote text that begins with `*`.",
            )
        node, values, characters = self._anchors[event.anchor]
        self._count(event, values, characters)
        return node

    def _count(self, event: Any, values: int, characters: int) -> None:
        self._values += values
        self._characters += characters
        if self._values > MAX_CONFIG_VALUES or self._characters > MAX_CONFIG_BYTES:
            raise UnreadableError(
                _line(event),
                f"With aliases expanded, the file passes the limit of {MAX_CONFIG_VALUES:,} values "
                f"or {MAX_CONFIG_BYTES >> 20} MiB. Split the stream.",
            )

    def _list(self, keys: Keys) -> YamlList:
        items = YamlList()
        items.lines = []
        while type(event := next(self._events)) is not yaml.SequenceEndEvent:
            if _is_plain(event) and event.end_mark.line > event.start_mark.line:
                # YAML would join the lines into one value that matches no event.
                raise UnreadableError(
                    _line(event),
                    "This item runs on into the next line. Add the missing comma or bracket, "
                    "align the dashes, or put it in quotes.",
                )
            items.append(self._node(event, (*keys, len(items))))
            items.lines.append(_line(event))
        return items

    def _mapping(self, keys: Keys) -> YamlMapping:
        mapping = YamlMapping()
        mapping.lines = {}
        merged: list[YamlMapping] | None = None
        count = 0
        while type(event := next(self._events)) is not yaml.MappingEndEvent:
            key, line = self._node(event, (*keys, "?")), _line(event)
            if (count := count + 1) > MAX_BLOCK_KEYS:
                raise UnreadableError(
                    line,
                    f"This block passes the limit of {MAX_BLOCK_KEYS:,} keys. Write tag values as "
                    "a list: `[a, b]`.",
                )
            if not isinstance(key, str):
                raise UnreadableError(
                    line, "A key must be text. Quote text that begins with `{` or `[`."
                )
            value = self._value(next(self._events), (*keys, key))
            if key == "<<" and _is_plain(event):
                parts = value if isinstance(value, list) else [value]
                if merged is not None or not all(isinstance(part, dict) for part in parts):
                    raise UnreadableError(
                        line, "A block takes one merge, of blocks: `<<: *a` or `<<: [*a, *b]`."
                    )
                merged = parts
            elif key in mapping:
                message = f"This key is also on line {mapping.lines[key]}. Keep one of the two."
                self.repeats.append(Fault(line, (*keys, key), message))
            else:
                mapping[key], mapping.lines[key] = value, line
        for part in merged or ():
            for key, value in part.items():
                mapping.setdefault(key, value)
                mapping.lines.setdefault(key, part.lines[key])
        return mapping

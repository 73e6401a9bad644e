"""YAML and JSON files as plain values, without YAML 1.1's surprises.

PyYAML parses; values are built here from its events, so limits apply before the work is done and no tag can
name a Python object.
"""

import math
import os
import re
from collections.abc import Collection, Iterator
from typing import Any

import yaml

from simopt.errors import SimoptError
from simopt.files.text import read_text, undecorated

MAX_BYTES = 1_000_000
MAX_DEPTH = 32
MAX_VALUES = 100_000
"""Counted with every alias expanded."""

_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
_DIGITS = r"[0-9]+(?:_[0-9]+)*"
_NUMBER = re.compile(rf"[-+]?(?:{_DIGITS}(?:\.[0-9]*)?|\.[0-9]+)(?P<exponent>[ed][-+]?[0-9]+)?")
_JSON_COMMENT = re.compile(r"""("(?:[^"\\\n]|\\.)*+"?|'[^'\n]*'?)|(?<![^\s,])(?://.*|/\*[\s\S]*?(?:\*/|\Z))""")
_WORDS = {"": None, "~": None, "null": None, "true": True, "false": False}
_INFINITIES = {".inf": math.inf, "+.inf": math.inf, "-.inf": -math.inf}
_TAGS = {f"tag:yaml.org,2002:{name}" for name in ("str", "int", "float", "bool", "null", "seq", "map")}


def read_config(path: str | os.PathLike[str], verbatim: Collection[str] = ()) -> dict[str, Any]:
    """The mapping in a YAML or JSON file. Keys are always text.

    ``1e4`` and ``1.0D+04`` are the integer 10000, ``010`` is ten, and ``no`` and ``1:30`` are text. Under a
    key in ``verbatim``, in any letter case, a value or the items of a list stay text as written. So do the
    values of a mapping whose key is there as ``key.*``.
    """
    text = undecorated(read_text(path, MAX_BYTES)).replace("\xa0", " ")
    uncommented = _JSON_COMMENT.sub(lambda match: match[1] or "\n" * match[0].count("\n"), text)
    if re.match(r'\s*\{\s*"', uncommented):  # JSON, to which editors allow comments to be added
        text = uncommented
    text = "\n".join(line.rstrip(" \t") for line in text.split("\n"))
    try:
        documents = _Builder(yaml.parse(text, _LOADER), str(path), verbatim).documents()
    except yaml.YAMLError as error:
        raise _syntax_error(error, text, str(path)) from None
    if len(documents) > 1:
        raise SimoptError(f"{path} holds {len(documents)} documents. Remove the --- lines between them.")
    if not documents or not isinstance(documents[0], dict):
        found = f"holds {documents[0]!r:.60}" if documents else "is empty"
        raise SimoptError(f"{path} {found}. It must hold lines of the form `key: value`.")
    return documents[0]


class _Builder:
    def __init__(self, events: Iterator[Any], source: str, verbatim: Collection[str]) -> None:
        self.events, self.source, self.verbatim = events, source, verbatim
        self.count = self.deepest = 0
        self.anchors: dict[str, tuple[Any, int, int]] = {}
        """The value, the count of values in it, and its depth."""

    def documents(self) -> list[Any]:
        values = [self.value(event, 0) for event in self.events if isinstance(event, yaml.NodeEvent)]
        return [value for value in values if value is not None]

    def fault(self, event: Any, text: str) -> SimoptError:
        return SimoptError(f"{self.source}, line {event.start_mark.line + 1}: {text}")

    def grow(self, event: Any, count: int, depth: int) -> None:
        self.count, self.deepest = self.count + count, max(self.deepest, depth)
        if depth > MAX_DEPTH:
            raise self.fault(event, f"the nesting is deeper than the limit of {MAX_DEPTH} levels. Flatten it.")
        if self.count > MAX_VALUES:
            raise self.fault(event, f"over the limit of {MAX_VALUES:,} values, aliases expanded. Use fewer.")

    def value(self, event: Any, depth: int, as_text: bool = False, of_texts: bool = False) -> Any:
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self.anchors:
                raise self.fault(event, f"*{event.anchor} names no finished &anchor. If it is text, quote it.")
            value, count, height = self.anchors[event.anchor]
            self.grow(event, count, depth + height)
            return _copy(value)
        if event.tag is not None and event.tag not in _TAGS:
            raise self.fault(event, f"the tag {event.tag} is not allowed. Write a plain value.")
        before, deepest, self.deepest = self.count, self.deepest, 0
        self.grow(event, 1, depth)
        if isinstance(event, yaml.ScalarEvent):
            quoted = event.tag.endswith("str") if event.tag else bool(event.style)
            value = event.value if quoted or as_text else self.scalar(event)
        elif isinstance(event, yaml.SequenceStartEvent):
            value = [self.value(item, depth + 1, as_text) for item in self.members()]
        else:
            value = self.mapping(depth + 1, of_texts)
        if event.anchor:
            self.anchors[event.anchor] = value, self.count - before, self.deepest - depth
        self.deepest = max(self.deepest, deepest)
        return value

    def members(self) -> Iterator[Any]:
        while not isinstance(event := next(self.events), yaml.CollectionEndEvent):
            yield event

    def mapping(self, depth: int, of_texts: bool) -> dict[str, Any]:
        own: dict[str, Any] = {}
        lines: dict[str, int] = {}
        for event in self.members():
            key = self.value(event, depth, as_text=True)
            if not isinstance(key, str):
                raise self.fault(event, "a key must be a name. Put quotes round text that has braces in it.")
            if key in own:
                raise self.fault(event, f"duplicate key {key!r}, first given on line {lines[key]}. Remove one.")
            lines[key] = event.start_mark.line + 1
            member, word = next(self.events), key.casefold()
            as_text = word in self.verbatim or (of_texts and isinstance(member, yaml.ScalarEvent))
            own[key] = self.value(member, depth, as_text, f"{word}.*" in self.verbatim)
            if key == "<<":
                own[key] = own[key] if isinstance(own[key], list) else [own[key]]
                if not all(isinstance(base, dict) for base in own[key]):
                    raise self.fault(event, "<< merges mappings only. Give it the alias of one.")
        return {key: value for base in reversed(own.pop("<<", [])) for key, value in base.items()} | own

    def scalar(self, event: Any) -> Any:
        word = event.value.lower().replace("−", "-")
        if word in _WORDS or word in _INFINITIES:
            return _INFINITIES.get(word, _WORDS.get(word))
        if word.lstrip("+-") == ".nan":
            raise self.fault(event, f"{event.value} is not a usable value. Give a number.")
        if not (match := _NUMBER.fullmatch(word)):
            return event.value
        number = float(word.replace("d", "e"))
        if math.isinf(number) or len(word) > 400:
            raise self.fault(event, f"{event.value:.40} is too large for a number. Give a smaller one.")
        if match["exponent"]:
            return int(number) if number.is_integer() and abs(number) <= 2**53 else number
        return number if "." in word else int(word)


def _copy(value: Any) -> Any:
    """A copy that shares nothing, not even within itself."""
    if isinstance(value, dict):
        return {key: _copy(item) for key, item in value.items()}
    return [_copy(item) for item in value] if isinstance(value, list) else value


def _syntax_error(error: yaml.YAMLError, text: str, source: str) -> SimoptError:
    if not isinstance(error, yaml.MarkedYAMLError) or error.problem_mark is None:
        control = re.search(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", text)
        number = text.count("\n", 0, control.start() if control else 0) + 1
        return SimoptError(f"{source}, line {number}: {str(error).splitlines()[0]}. Delete that character.")
    lines = text.rstrip("\n").split("\n")
    number = min(error.problem_mark.line + 1, len(lines))
    line, begun = lines[number - 1], error.context_mark.line + 1 if error.context_mark else number
    context = f" ({error.context} from line {begun})" if begun < number else ""
    if "nesting" in str(error.problem):  # some builds of libyaml have a limit of their own
        remedy = f"Keep within the limit of {MAX_DEPTH} levels."
    elif re.match(r" *\t", line) or "'\\t'" in str(error.problem):
        remedy = "YAML does not allow tabs here: indent with spaces."
    elif "\\" in line:
        remedy = "Put text with backslashes in single quotes."
    else:
        remedy = "Check the indentation, the space after each colon, and that brackets and quotes are closed."
        remedy += " Put quotes round text that has braces or colons in it."
    return SimoptError(f"{source}, line {number}: {error.problem}{context}, at {line.strip()!r:.80}. {remedy}")

"""The language of `eligible`, `only_if` and given rules. It is parsed, and never run."""

import re
from dataclasses import dataclass
from functools import cache

from bdtr.runtime.errors import InputError

# A quote opens only at the start of a word, so that Crohn's needs none.
_QUOTED = r"""(?<![^\s=<>(\[,])(?:"[^"]*"|'[^']*'|`[^`]*`)"""
_SIGNS = r">=|<=|==|!=|>|<"
_MEMBERSHIP = r"\s(?:not\s+)?in(?=\s*[(\[])"
_HELP = (
    "Compare a column with a value by ==, !=, <, <=, >, >=, in or not in, and join comparisons "
    'by and and or, as in "age > 60 and status in (ill, worse)".'
)


@dataclass(frozen=True)
class Clause:
    """`== x` is kept as `in (x)`, and `!= x` as `not in (x)`."""

    name: str
    sign: str
    values: tuple[str, ...]


@dataclass(frozen=True)
class Junction:
    needs_all: bool
    parts: tuple["Clause | Junction", ...]


Condition = Clause | Junction


@cache
def parse(text: str) -> Condition:
    """`and` binds more tightly than `or`; brackets group."""
    text = text.strip()
    for word in ("or", "and"):
        if len(parts := _split(text, rf"\s{word}\s")) > 1:
            return Junction(word == "and", tuple(map(parse, parts)))
    if re.fullmatch(r"\(_*\)", _outline(text)):
        return parse(text[1:-1])
    return _comparison(text)


def looks_like_condition(text: str) -> bool:
    return re.search(f".({_SIGNS}|{_MEMBERSHIP}).", text) is not None


def condition_names(text: str) -> tuple[str, ...]:
    """The columns that a condition reads."""

    def names(condition: Condition) -> list[str]:
        if isinstance(condition, Clause):
            return [condition.name]
        return [name for part in condition.parts for name in names(part)]

    return tuple(dict.fromkeys(names(parse(text))))


def _comparison(text: str) -> Clause:
    outline = _outline(text)
    signs = list(re.finditer(f"{_SIGNS}|{_MEMBERSHIP}", outline))
    # A label such as <65 may follow ==, but two comparisons need a word between them.
    is_label = len(signs) == 2 and signs[0][0] in ("==", "!=")
    is_label = is_label and not outline[signs[0].end() : signs[1].start()].strip()
    is_unfinished = re.search(r"^(and|or)\s|\S\s+\S+\s+\S+\s+(and|or)$", outline)
    if is_unfinished or (len(signs) != 1 and not is_label):
        raise InputError(f"{text!r} is not a condition. {_HELP}")
    found = signs[0]
    name, value = _unquoted(text[: found.start()]), text[found.end() :].strip()
    sign = " ".join(found[0].split())
    values = [value]
    if sign.endswith("in"):
        is_list = re.fullmatch(r"\(_*\)|\[_*\]", _outline(value))
        values = _split(value[1:-1].strip().removesuffix(","), ",") if is_list else [""]
    if not name or not all(map(_unquoted, values)):
        raise InputError(f"{text!r} is not a condition. {_HELP}")
    sign = {"==": "in", "!=": "not in"}.get(sign, sign)
    return Clause(name, sign, tuple(map(_unquoted, values)))


def _outline(text: str) -> str:
    """The text with whatever is inside quotes or brackets overwritten."""
    outline, depth = "", 0
    for character in re.sub(_QUOTED, lambda quoted: "_" * len(quoted[0]), text):
        depth -= character in ")]"
        outline += "_" if depth > 0 else character
        depth += character in "(["
    if depth:
        raise InputError(f"{text!r} has a bracket that is not matched.")
    return outline


def _split(text: str, separator: str) -> list[str]:
    cuts = [found.span() for found in re.finditer(separator, _outline(text))]
    edges = [0, *(edge for cut in cuts for edge in cut), len(text)]
    return [text[start:end] for start, end in zip(edges[::2], edges[1::2], strict=True)]


def _unquoted(text: str) -> str:
    text = text.strip()
    return text[1:-1] if re.fullmatch(_QUOTED, text) else text

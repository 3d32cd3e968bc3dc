"""A printed result as HTML, so that a notebook shows just what `print` does, but tidier."""

import re
from collections.abc import Iterator
from html import escape
from itertools import groupby

# The layout of the printed results: their width, and the column where a labelled row's text starts.
WIDTH, TEXT_COLUMN = 100, 15

_CELL = "text-align:left;vertical-align:top;padding:0.15em 1em 0.15em 0"


def as_html(text: str) -> str:
    """Headings, labelled rows, lists and paragraphs. Any other layout is kept as it is."""
    blocks = [(kind, list(lines)) for kind, lines in groupby(_unwrapped(text), _kind)]
    parts = []
    for (kind, lines), (following, _) in zip(blocks, [*blocks[1:], ("blank", [])], strict=True):
        if kind == "row":
            parts.append(f'<table style="margin:0">{"".join(map(_row, lines))}</table>')
        elif kind == "item":
            parts.append(f"<ul>{''.join(f'<li>{_inline(line[4:])}</li>' for line in lines)}</ul>")
        elif kind == "aligned":
            parts.append("<pre>" + escape("\n".join(lines)) + "</pre>")
        elif kind == "text":
            tags = ["p"] * (len(lines) - 1) + ["p" if following == "blank" else "h4"]
            parts += (f"<{t}>{_inline(line)}</{t}>" for t, line in zip(tags, lines, strict=True))
    # The classes keep MathJax from reading a "$" in the user's names as a formula.
    start = '<div class="bdtr tex2jax_ignore mathjax_ignore" style="max-width:60em">'
    return "\n".join([start, *parts, "</div>"])


def _kind(line: str) -> str:
    if not line.strip():
        return "blank"
    if line.startswith("  - "):
        return "item"
    if not line.startswith(" "):
        return "aligned" if "  " in line else "text"
    is_row = (
        re.fullmatch(r"  (\S+( \S+)*)? +", line[:TEXT_COLUMN]) and "  " not in line[TEXT_COLUMN:]
    )
    return "row" if is_row else "aligned"


def _unwrapped(text: str) -> Iterator[str]:
    """A line continues the last if it is indented to suit, and its first word did not fit there."""
    indents = {"text": 0, "item": 4, "row": TEXT_COLUMN}
    whole, *rest = text.split("\n")
    last = whole
    for line in rest:
        words = line.lstrip()
        is_indented = len(line) - len(words) == indents.get(_kind(whole))
        if words and is_indented and len(last) + len(words.split()[0]) >= WIDTH:
            whole += f" {words}"
        else:
            yield whole
            whole = line
        last = line
    yield whole


def _row(line: str) -> str:
    label, text = line[:TEXT_COLUMN].strip(), line[TEXT_COLUMN:]
    return (
        f'<tr><th style="{_CELL};white-space:nowrap;width:7em">{escape(label)}</th>'
        f'<td style="{_CELL};white-space:pre-wrap">{_inline(text)}</td></tr>'
    )


def _inline(text: str) -> str:
    return re.sub(r"`([^`]+)`", r"<code>\1</code>", escape(text))

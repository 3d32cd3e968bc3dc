"""From the bytes of a text file to text."""

import codecs
import re

from bdtr.runtime.errors import InputError

# UTF-32 comes first because its mark starts with UTF-16's.
_BYTE_ORDER_MARKS = (
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
    ((codecs.BOM_UTF8,), "utf-8"),
)
# What Western text seldom holds: a long run of accented letters, or a piece of UTF-8.
_NOT_WINDOWS_1252 = re.compile(rb"[\x80-\xff]{4}|[\xc2\xc3][\x80-\xbf]|[\x81\x8d\x8f\x90\x9d]")


def decode_text(content: bytes, encoding: str | None) -> str:
    encoding = encoding or _marked_encoding(content)
    try:
        text = content.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(f"encoding {encoding!r} is unknown. Try 'utf-8' or 'cp1252'.") from None
    except UnicodeDecodeError as error:
        if encoding:
            raise _undecodable(content, error.start, encoding) from None
        _check_is_text(content.count(b"\0"))
        if foreign := _NOT_WINDOWS_1252.search(content):
            raise _undecodable(content, foreign.start(), "UTF-8 or Windows-1252") from None
        text = content.decode("cp1252")
    _check_is_text(text.count("\0"))
    # Old DOS programs end a file with Ctrl-Z.
    return text.lstrip("\ufeff").rstrip("\x1a")


def _marked_encoding(content: bytes) -> str | None:
    for marks, encoding in _BYTE_ORDER_MARKS:
        if content.startswith(marks):
            return encoding
    # Without a mark, UTF-16 shows in the zero byte of each digit and delimiter.
    start = content[:4096]
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 40:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _check_is_text(zero_bytes: int) -> None:
    if zero_bytes:
        raise InputError(
            "It is damaged, or not a table that bdtr reads (CSV, TSV, Excel, Parquet, .dta, "
            ".sas7bdat, .xpt, .sav, .por, .rds or .RData): it has zero bytes where text should be."
        )


def _undecodable(content: bytes, position: int, encoding: str) -> InputError:
    line = content.count(b"\n", 0, position) + 1
    return InputError(
        f"Line {line} does not read as {encoding}. Save the file as UTF-8, or name its encoding "
        "with the encoding option, such as 'cp1250', 'cp1251' or 'shift_jis'."
    )

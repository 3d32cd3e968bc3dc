"""Decimal commas and grouped thousands."""

import pyarrow as pa
import pyarrow.compute as pc

from bdtr.runtime.errors import InputError

_OTHER_MARK = {".": ",", ",": "."}
_SPACERS = " \u00a0\u202f\u2009'’"


def _pattern(mark: str) -> str:
    """A number with this decimal mark, and perhaps with its thousands grouped."""
    grouped = f"[1-9][0-9]{{0,2}}([{_OTHER_MARK[mark]}{_SPACERS}][0-9]{{3}})+"
    return f"^[-+−]?(({grouped}|[0-9]+)([{mark}][0-9]*)?|[{mark}][0-9]+)([eE][-+]?[0-9]+)?$"


class NumberColumn:
    """A column of text, and the decimal marks that its cells allow."""

    def __init__(self, name: str, cells: pa.ChunkedArray) -> None:
        self.name, self.cells = name, cells
        self._reads_with = {m: pc.match_substring_regex(cells, _pattern(m)) for m in _OTHER_MARK}
        # 1,5 proves a decimal comma and 1.5 a decimal point; 1,234 and 1.234 prove neither.
        self.proven = {
            mark
            for mark, other in _OTHER_MARK.items()
            if pc.any(pc.and_not(self._reads_with[mark], self._reads_with[other])).as_py()
        }

    def doubtful_cell(self) -> str | None:
        """A cell whose value depends on which mark is the decimal one."""
        either = self.cells.filter(pc.and_(*self._reads_with.values()))
        doubtful = either.filter(pc.match_substring_regex(either, "[.,]"))
        return doubtful[0].as_py() if len(doubtful) else None

    def standardised(self, mark: str) -> pa.ChunkedArray:
        """The numbers as Python writes them; other cells are left for the error that names them."""
        plain = pc.replace_substring_regex(self.cells, f"[{_OTHER_MARK[mark]}{_SPACERS}]", "")
        plain = pc.replace_substring(pc.replace_substring(plain, mark, "."), "−", "-")
        return pc.if_else(self._reads_with[mark], plain, self.cells)


def decimal_mark(column: NumberColumn, in_file: set[str], delimiter: str | None) -> str:
    """The column's own evidence decides, and then the rest of the file's.

    `delimiter` is None for a workbook, whose true numbers say nothing of how its text was typed.
    """
    if column.proven == {","} and delimiter == "," and "." in in_file:
        return "."  # in a file of decimal points, "1,2" is a list of ticked boxes
    if column.proven:
        return "." if "." in column.proven else ","
    cell = column.doubtful_cell()
    if cell is None or (in_file == {"."} and delimiter is not None):
        return "."
    if in_file == {","}:
        return ","
    if "." in cell and "," not in in_file and (in_file or delimiter != ";"):
        return "."
    raise InputError(
        f"In column {column.name!r}, {cell!r} could be {cell.replace(',', '.')} or "
        f"{cell.replace(',', '').replace('.', '')}. Say which mark is the decimal one with the "
        "decimal option: '.' or ','."
    )

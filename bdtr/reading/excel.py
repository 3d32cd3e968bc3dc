"""Excel workbooks. Cells become text, so that a sheet is read by the same rules as a CSV file."""

import io
import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import closing
from functools import partial
from itertools import islice
from typing import Any

import pandas as pd

from bdtr.reading.columns import build_frame
from bdtr.reading.layout import SAMPLE_ROWS, Row, find_header, is_blank, study_matches, transpose
from bdtr.reading.options import Options, import_reader
from bdtr.runtime.errors import InputError
from bdtr.study.names import fold, listing, suggestion

# For each sheet, a function that starts reading its rows.
Sheets = dict[str, Callable[[], Iterator[Row]]]


def read_xlsx(content: bytes, options: Options) -> pd.DataFrame:
    openpyxl = import_reader("openpyxl", "an .xlsx workbook")

    def rows(sheet: Any) -> Iterator[Row]:
        sheet.reset_dimensions()  # some programs record a wrong size, which would cut the table
        for row in sheet.iter_rows():
            yield [_text(cell.value, cell.number_format, options.decimal) for cell in row]

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles, not about values
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        with closing(book):
            return _read_sheet({s.title: partial(rows, s) for s in book.worksheets}, options)


def read_xls(content: bytes, options: Options) -> pd.DataFrame:
    xlrd = import_reader("xlrd", "an .xls workbook")
    book = xlrd.open_workbook(file_contents=content, formatting_info=True, logfile=io.StringIO())

    def text(cell: Any) -> str:
        value = cell.value
        if cell.ctype == xlrd.XL_CELL_ERROR:
            value = xlrd.error_text_from_code[value]
        elif cell.ctype == xlrd.XL_CELL_DATE:
            value = xlrd.xldate_as_datetime(value, book.datemode)
        elif cell.ctype == xlrd.XL_CELL_BOOLEAN:
            value = bool(value)
        number_format = book.format_map.get(book.xf_list[cell.xf_index].format_key)
        return _text(value, number_format and number_format.format_str, options.decimal)

    def rows(sheet: Any) -> Iterator[Row]:
        return ([text(cell) for cell in row] for row in sheet.get_rows())

    return _read_sheet({sheet.name: partial(rows, sheet) for sheet in book.sheets()}, options)


def _text(value: object, number_format: str | None, decimal: str | None) -> str:
    if value is None:
        return ""
    if isinstance(value, bool) or not isinstance(value, int | float):
        return str(value)
    if value == int(value) and abs(value) < 1e16:
        # An id shown as 00123 is stored as 123 with the format 00000.
        width = len(number_format) if number_format and re.fullmatch("0+", number_format) else 1
        return str(int(value)).zfill(width)
    # A fourth decimal shows that a true number such as 1.234 is not a thousand typed as text.
    return re.sub(r"(\.[0-9]{3})$", r"\g<1>0", repr(value)).replace(".", decimal or ".")


def _read_sheet(sheets: Sheets, options: Options) -> pd.DataFrame:
    name = _find_sheet(sheets, options) if options.sheet is None else _named(sheets, options.sheet)
    rows = list(sheets[name]())
    place = find_header(rows[: SAMPLE_ROWS + (options.header_row or 0)], options)
    while is_blank(rows[-1]):
        rows.pop()
    width = max(map(len, rows[place:]))
    header = rows[place] + [""] * (width - len(rows[place]))
    return build_frame(header, transpose(rows[place + 1 :], width), options, None)


def _named(sheets: Sheets, wanted: str | int) -> str:
    for name in sheets:
        if fold(name) == fold(str(wanted)) and isinstance(wanted, str):
            return name
    if str(wanted).isdecimal() and 1 <= int(wanted) <= len(sheets):
        return list(sheets)[int(wanted) - 1]
    raise InputError(
        f"There is no sheet {wanted!r}.{suggestion(wanted, sheets)} The sheets, numbered from 1, "
        f"are {listing(sheets, 20)}."
    )


def _find_sheet(sheets: Sheets, options: Options) -> str:
    """The one sheet that best matches the study, or else the one that holds a table."""

    def rank(name: str) -> tuple[int, bool, bool]:
        rows = [row for row in islice(sheets[name](), SAMPLE_ROWS) if not is_blank(row)]
        wide_rows = sum(sum(map(bool, row)) > 1 for row in rows)
        matches = max((study_matches(row, options) for row in rows), default=0)
        return matches, wide_rows > 1, bool(rows)

    ranks = {name: rank(name) for name in sheets}
    best = [name for name in sheets if ranks[name] == max(ranks.values())]
    if len(best) > 1 and any(ranks[best[0]]):
        raise InputError(
            f"The sheets {listing(best)} could each be the patient table. Name one with the sheet "
            "option."
        )
    return best[0]

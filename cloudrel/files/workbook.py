"""An Excel workbook (xlsx): the sheet that holds the table, as rows of text."""

import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime, time
from itertools import islice
from pathlib import Path
from typing import Any

from cloudrel.errors import InputError
from cloudrel.files.delimited import HeaderScore
from cloudrel.files.options import MAX_TITLE_LINES, MAX_UNPACKED_BYTES, ReadOptions
from cloudrel.files.table import Row, Table, in_chunks, listed, quoted, tidy
from cloudrel.wording import count


def open_workbook(path: Path, options: ReadOptions, score: HeaderScore) -> Table:
    def rows() -> Iterator[Row]:
        with _opened(path) as book:
            for place, cells in _rows(book[title], options.decimal):
                if any(cells[len(header) :]) and place > header_row:
                    table.note(f"ignored the cells to the right of column {quoted(header[-1])}")
                if place > header_row and any(cells := cells[: len(header)]) and cells != header:
                    yield place, cells + [""] * (len(header) - len(cells))

    candidates = []
    with _opened(path) as book:
        for order, sheet in enumerate(each for each in book.worksheets if each.sheet_state == "visible"):
            head = list(islice(_rows(sheet, options.decimal), MAX_TITLE_LINES + 2))
            for above, ((place, cells), (_, below)) in enumerate(zip(head, [*head[1:], (0, [])], strict=False)):
                candidates.append((score(cells, below), -order, -above, sheet.title, place, cells))
    if not candidates:
        raise InputError("the file is empty")
    _, _, above, title, header_row, header = max(candidates)
    table = Table(list(map(tidy, header)), lambda: in_chunks(rows(), "row"))
    if others := [name for name in dict.fromkeys(candidate[3] for candidate in candidates) if name != title]:
        table.note(f"read the sheet {quoted(title)}, and left out {listed(others)}")
    if above:
        table.note(f"skipped {count(-above, 'row')} above the header in row {header_row}")
    return table


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    import openpyxl

    try:
        with path.open("rb") as file:  # Given a path, openpyxl would judge it by its name.
            parts = zipfile.ZipFile(file).infolist()
            if not any(part.filename == "xl/workbook.xml" for part in parts):
                raise zipfile.BadZipFile
            # The sheets are streamed, and all else is loaded.
            if sum(part.file_size for part in parts if "worksheets/" not in part.filename) > MAX_UNPACKED_BYTES:
                raise InputError(f"the workbook's texts are larger than the limit of {MAX_UNPACKED_BYTES >> 20} MiB")
            with warnings.catch_warnings(action="ignore"):  # of styles and extensions, which do not matter here
                book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
            yield book
    except (zipfile.BadZipFile, KeyError, IndexError, TypeError, ValueError, SyntaxError, RuntimeError):
        raise InputError("this is a zip archive, or no whole xlsx workbook; save it as CSV, or unpack it") from None


def _rows(sheet: Any, decimal: str | None) -> Iterator[Row]:
    sheet.reset_dimensions()  # Some programs state a size that would cut the table short.
    for place, row in enumerate(sheet.iter_rows(), 1):
        cells = [_text(cell, decimal) for cell in row]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            yield place, cells


def _text(cell: Any, decimal: str | None) -> str:
    value = cell.value
    if isinstance(value, float):
        # A fourth decimal, so that 1.234 can never be taken for thousands.
        text = re.sub(r"\.\d{3}$", r"\g<0>0", repr(value).removesuffix(".0"))
        return text.replace(".", decimal or ".")
    if isinstance(value, datetime) and value.time() == time() and "h" not in cell.number_format.lower():
        return str(value.date())  # The time of day may have a column of its own.
    return "" if value is None else str(value).strip()

"""Cells as numbers: decimal commas, thousands separators, units and the many words for "missing"."""

import re
from collections.abc import Iterator, Sequence
from itertools import product

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cloudrel.files.table import Chunk, Table, as_text, distinct, first_cell, first_row, is_text, quoted

_WORDS = {"true": 1.0, "false": 0.0} | dict.fromkeys(
    (
        *("", "-", "--", "–", "—", "?", "\\n", "null", "(null)", "none", "nil", "undefined", "no data", "missing"),
        *("na", "n/a", "<na>", "nan", "-nan", "#n/a", "#nv", "#div/0!", "#value!", "#num!", "#ref!", "#null!"),
        *map("".join, product(("", "+", "-"), ("inf", "infinity", "∞"))),
    ),
    np.nan,
)

# Grafana picks a prefix for each cell, so one column holds both "900 ms" and "1.2 s". The scale must not depend on
# which cells a file happens to hold: durations always become milliseconds, and sizes bytes or bits.
_DURATIONS = {"ns": 1e-6, "us": 1e-3, "µs": 1e-3, "μs": 1e-3, "ms": 1.0, "s": 1e3, "sec": 1e3, "h": 3.6e6, "d": 8.64e7}
_SPANS = {"second": 1e3, "min": 6e4, "minute": 6e4, "hour": 3.6e6, "day": 8.64e7, "week": 6.048e8, "year": 3.15569e10}
_PREFIXES = {"": 1.0, "k": 1e3, "K": 1e3, "M": 1e6, "G": 1e9, "T": 1e12, "P": 1e15}
_BINARY_PREFIXES = {f"{letter}i": 1024.0**power for power, letter in enumerate("KMGTP", 1)}
_SHORT_PREFIXES = {"Mil": 1e6, "Bil": 1e9, "Tri": 1e12}
_SIZES = ("B", "b", "bit", "B/s", "b/s", "bit/s", "Bps", "bps")
_COUNTED = ("req", "ops", "c", "p", "io", "rd", "wr", "msg", "evt", "rec", "rows")
_RATES = (*(f"{thing}/{time}" for thing in _COUNTED for time in ("s", "m", "min")), "rps", "ops")
_COUNTS = ("", *_RATES)
_SI = ("W", "Wh", "Hz", "V", "A", "VA", "J", "Ω", "H/s", "FLOPS")
_FRACTIONS = {"m": 1e-3, "µ": 1e-6, "μ": 1e-6, "n": 1e-9}  # A rate of less than one byte a second is "533 mB/s".
_UNITS = {
    **{prefix + unit: size for prefix, size in _FRACTIONS.items() for unit in ("B/s", "b/s", "p/s", *_SI)},
    **{"B" + unit: 1e9 for unit in _RATES},
    **{prefix + unit: size for prefix, size in (_PREFIXES | _BINARY_PREFIXES).items() for unit in _SIZES},
    **{prefix + unit: size for prefix, size in _PREFIXES.items() for unit in _SI},
    **{prefix + unit: size for prefix, size in (_PREFIXES | _SHORT_PREFIXES).items() for unit in _COUNTS},
    **{name + plural: size for name, size in _SPANS.items() for plural in ("", "s")},
    **_DURATIONS,
    **dict.fromkeys(("%", "°C", "°F", "rpm", "iops", "reqps", "bytes", "dB", "dBm", "ppm", "%H"), 1.0),
}

_CELL = re.compile(r"'?([-+−]?)([0-9.,]*[0-9](?:[\s'’][0-9]{3}[0-9.,]*)*[.,]?)([eE][-+]?[0-9]+)?\s*([^0-9]*)")
_DIGITS = {  # by decimal mark: plain, in groups of three, or in India's groups of two
    ".": re.compile(r"(\d*|[1-9]\d{0,2}([\s'’,]\d{3})+|[1-9]\d?(,\d\d)+,\d{3})(\.\d*)?"),
    ",": re.compile(r"(\d*|[1-9]\d{0,2}([\s'’.]\d{3})+)(,\d*)?"),
}
_SAMPLE_CELLS = 200


def parse_number(cell: str, decimal: str) -> float | None:
    """NaN for a word that means missing, and None for what is no number with this decimal mark."""
    if cell.lower() in _WORDS:
        return _WORDS[cell.lower()]
    match = _CELL.fullmatch(cell) if len(cell) < 400 else None
    if not match:
        return None
    sign, digits, exponent, unit = match.groups("")
    scale = _UNITS.get("".join(unit.split()))
    if scale is None or not _DIGITS[decimal].fullmatch(digits):
        return None
    size = float(re.sub(f"[^0-9{decimal}]", "", digits).replace(",", ".") + exponent) * scale
    return -size if sign in ("-", "−") else size


def is_unit(cell: str) -> bool:
    """As a row of units names one."""
    words = r"\[.*\]|\(.*\)|\w{1,12}/\w{1,7}|units?|count|percent|pct|(milli|micro)?seconds|cores|requests|ratio"
    return bool(cell) and (cell in _UNITS or (cell.lower() not in _WORDS and bool(re.fullmatch(words, cell.lower()))))


def holds_numbers(column: pa.Array) -> bool | None:
    """Whether at least half of the first cells that say something are numbers. None if none says anything."""
    if not is_text(column):
        kind = column.type.value_type if pa.types.is_dictionary(column.type) else column.type
        checks = (pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal, pa.types.is_boolean)
        return any(check(kind) for check in checks)
    if _cast(as_text(column[:_SAMPLE_CELLS])) is not None and first_cell(column).lower() not in _WORDS:
        return True
    text = pc.utf8_trim_whitespace(as_text(column))
    cells = text.filter(pc.invert(_is_missing(text)))[:_SAMPLE_CELLS].to_pylist()
    numbers = sum(parse_number(cell, ".") is not None or parse_number(cell, ",") is not None for cell in cells)
    return 2 * numbers >= len(cells) if cells else None


class NumberReader:
    """Reads the value columns of one file, with one decimal mark for all of them."""

    def __init__(self, table: Table, decimal: str | None) -> None:
        self.table = table
        self.decimal = decimal

    def read(self, chunk: Chunk, indexes: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        """Two arrays of columns by rows: the values, with NaN for anything not finite, and which cells are empty."""
        values = np.empty((len(indexes), len(chunk)))
        empty = np.zeros(values.shape, bool)
        text = []
        for position, index in enumerate(indexes):
            column = chunk.columns[index]
            if is_text(column):
                text.append(position)
                continue
            if pa.types.is_decimal(column.type):  # Arrow's direct cast is not correctly rounded.
                column = column.cast(pa.string())
            values[position] = column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
            if column.null_count:
                empty[position] = column.is_null().to_numpy(zero_copy_only=False)
        if text:
            parsed, blank = self._read_text(chunk, [indexes[position] for position in text])
            values[text], empty[text] = parsed.reshape(len(text), -1), blank.reshape(len(text), -1)
        values[np.isinf(values)] = np.nan
        return values, empty

    def _read_text(self, chunk: Chunk, indexes: list[int]) -> tuple[np.ndarray, np.ndarray]:
        cells = _joined(chunk, indexes)
        if self.decimal is None and len(marked := _marked(cells)):
            self.decimal = _evidence(cells.take(marked)) or self._decide(chunk, indexes, cells, marked)
        decimal = self.decimal or "."
        cells = pc.ascii_trim_whitespace(cells)
        empty = pc.equal(pc.binary_length(cells), 0)
        plain = pc.if_else(empty, None, cells) if empty.true_count else cells
        if decimal == ",":  # Here a point groups thousands, so it must not pass as plain.
            plain = pc.replace_substring(pc.replace_substring(plain, ".", "_"), ",", ".")
        values = _cast(plain)
        if values is None:
            values = _cast(pc.if_else(_is_missing(cells), None, plain))
        if values is None:
            words, codes = distinct(cells)
            parsed = [parse_number(word, decimal) for word in words]
            if None in parsed:
                bad = np.flatnonzero(np.array([each is None for each in parsed])[codes])
                cell = bad[np.argmin(bad % len(chunk))]
                word = words[codes[cell]]
                problem = f"{quoted(word)} in column {quoted(self.table.header[indexes[cell // len(chunk)]])}"
                if any(parse_number(word, other) is not None for other in ".,"):
                    raise chunk.error(cell % len(chunk), f"{problem} does not fit the file's --decimal {decimal!r}")
                raise chunk.error(cell % len(chunk), f"{problem} is not a number")
            values = np.array(parsed)[codes]
        return values, empty.to_numpy(zero_copy_only=False)

    def _decide(self, chunk: Chunk, indexes: list[int], cells: pa.Array, marked: np.ndarray) -> str | None:
        """Look through the whole file for a number that only one decimal mark explains."""
        for other in self.table.chunks():
            others = _joined(other, indexes)
            if decimal := _evidence(others.take(_marked(others))):
                return decimal
        words, codes = distinct(cells.take(marked))
        for code, word in enumerate(words):
            # 1.234 is a plain decimal, except where semicolons suggest a country that groups thousands so.
            if parse_number(word, ",") is not None and ("," in word or self.table.delimiter == ";"):
                raise chunk.error(
                    marked[first_row(codes, code)] % len(chunk),
                    f"the mark in {quoted(word)} may start decimals or group thousands; give --decimal",
                )
        return "."


def _joined(chunk: Chunk, indexes: Sequence[int]) -> pa.Array:
    """The columns end to end, so that a file of thousands of them costs no more per cell than a narrow one."""
    return pa.concat_arrays([as_text(chunk.columns[index]) for index in indexes])


def _marked(cells: pa.Array) -> np.ndarray:
    either = pc.or_(pc.match_substring(cells, "."), pc.match_substring(cells, ","))
    return pc.indices_nonzero(either).to_numpy().astype(np.int64)


def _evidence(cells: pa.Array) -> str | None:
    """The decimal mark of the first cell that is a number with only one of them."""
    for cell in _telling_cells(cells):
        fitting = [decimal for decimal in ".," if parse_number(cell.strip(), decimal) is not None]
        if len(fitting) == 1:
            return fitting[0]
    return None


def _telling_cells(cells: pa.Array) -> Iterator[str]:
    """The first few, which nearly always settle it, then all the others that are not like 1.234."""
    yield from cells[:_SAMPLE_CELLS].to_pylist()
    rest = cells[_SAMPLE_CELLS:]
    yield from pc.unique(
        rest.filter(pc.invert(pc.match_substring_regex(rest, r"^-?[1-9]\d{0,2}[.,]\d{3}$")))
    ).to_pylist()


def _is_missing(cells: pa.Array) -> pa.Array:
    return pc.is_in(pc.ascii_lower(cells), pa.array([word for word, value in _WORDS.items() if np.isnan(value)]))


def _cast(cells: pa.Array) -> np.ndarray | None:
    try:
        cells[:_SAMPLE_CELLS].cast(pa.float64())  # Arrow fails slowly: it words an error for every bad cell.
        return cells.cast(pa.float64()).to_numpy(zero_copy_only=False)
    except pa.ArrowInvalid:
        return None

"""The rows of a CSV file, however a spreadsheet saved it."""

import csv
import io
import re
import unicodedata
from pathlib import Path
from typing import NamedTuple

import charset_normalizer

_LARGEST = 2**28  # bytes
_EVIDENCE = 200  # bytes beyond ASCII, with fewer of which a guess is often wrong
_TIE = 0.02  # in charset_normalizer's scores
_SEPARATORS = "\t;|,"  # the comma comes last, since it is also found within numbers and dates
_COLOUR = re.compile(r"\x1b\[[\d;]*m")  # what a terminal leaves in a log
# What the accents of MS-DOS and of the old Mac OS become in cp1252: odd signs within a word.
_NOT_WESTERN = re.compile(
    rb"[a-z][\x82-\x84\x86-\x8a\x8c\x8e\xa1\xa2\xa4]|[\x82\x83\x87\x88][a-z]|[a-z][\x93\x94][a-z]"
)
_INVISIBLE = dict.fromkeys([*range(9), *range(14, 28), *range(127, 160), 0x200B, 0x200E, 0xFEFF])
_PLAIN = _INVISIBLE | {wide: wide - 0xFEE0 for wide in range(0xFF01, 0xFF5F)}  # full-width ASCII


class Row(NamedTuple):
    line: int
    cells: list[str]  # trimmed, and without empty ones at the end

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""


class Table(NamedTuple):
    rows: list[Row]  # those that hold anything
    separator: str
    guessed_encoding: str | None


def read_table(path: Path, encoding: str | None = None) -> Table:
    if path.stat().st_size > _LARGEST:
        raise ValueError(f"it is larger than {_LARGEST // 2**20} MB; keep only the latest rows")
    data = path.read_bytes()
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ValueError("it is a workbook or an archive; save the sheet as CSV")
    text, guess = _decode(data, encoding)
    text = text.lstrip("\ufeff")
    declared = re.match(r'"?sep=(.)"?(?=[\r\n])', text, re.IGNORECASE)
    if declared:  # Excel's own way to say it
        return Table(_split(text[declared.end() :], declared[1]), declared[1], guess)
    if not text.strip():
        raise ValueError("it is empty")
    for separator in _SEPARATORS:
        rows = _split(text, separator)
        if rows and 2 * sum(len(row.cells) > 1 for row in rows) >= len(rows):
            return Table(rows, separator, guess)
    raise ValueError(
        "it needs two columns, a time and an event, separated by a comma, semicolon, tab or |"
    )


def tidy(text: str) -> str:
    """One spelling for text that looks the same."""
    text = unicodedata.normalize("NFC", _COLOUR.sub("", text))
    return " ".join(text.translate(_PLAIN).split())


def _decode(data: bytes, encoding: str | None) -> tuple[str, str | None]:
    """The text, and its encoding if that had to be guessed."""
    if encoding is not None:
        try:
            return data.decode(encoding), None
        except (LookupError, UnicodeError) as error:
            raise ValueError(f"log.encoding={encoding} does not fit: {error}") from error
    line = 1
    try:
        if "\0" not in (text := data.decode()):
            return text, None
    except UnicodeDecodeError as error:
        line += data.count(b"\n", 0, error.start)
    matches = charset_normalizer.from_bytes(data)
    best = matches.best()
    if best and best.encoding.startswith("utf"):
        return str(best), None
    # Code pages often tie on a few accents. The most common one then wins, and is reported.
    western = charset_normalizer.from_bytes(data, cp_isolation=["cp1252"]).best()
    accents = not re.search(rb"[\x80-\xff]{4}", data)  # other scripts come in runs
    odd = accents and _NOT_WESTERN.search(data)
    if western and accents and not odd and (not best or western.chaos <= best.chaos + _TIE):
        return str(western), "cp1252"
    if best is None:
        raise ValueError(f"line {line} is not text in a known encoding; save the file as UTF-8")
    tied = sum(
        match.chaos <= best.chaos + _TIE and match.coherence >= best.coherence - _TIE
        for match in matches
    )
    if odd or tied > 1 or len(re.findall(rb"[\x80-\xff]", data[: 2**20])) < _EVIDENCE:
        raise ValueError(
            f"line {line} is not UTF-8, and its code page is unclear; save the file as UTF-8, or "
            "set log.encoding to cp1252, cp850 (MS-DOS), mac_roman, cp1251, gbk, shift_jis or "
            "whichever it is"
        )
    return str(best), best.encoding


def _split(text: str, separator: str) -> list[Row]:
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=True)
    rows, line = [], 1
    try:
        for record in reader:
            cells = [tidy(cell) for cell in record]
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                rows.append(Row(line, cells))
            if any(cell.count("\n") > 1 and cell.count(separator) > 1 for cell in record):
                raise csv.Error("a quotation mark is not closed")
            line = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"line {line}: {error}") from error
    return rows

"""The cells of a CSV file, however it was saved. pandas splits them."""

import io
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch

from laplace_nn.core import checks
from laplace_nn.events.text import decode, tidy
from laplace_nn.events.times import kind_of

_SEPARATORS = "\t;|,"  # the comma comes last, since it is also found within numbers and dates
_HEAD = 300  # rows from which the layout is found
_WIDEST = 5000  # columns
_CHUNK = 500_000  # cells
_BYTES_A_ROW = 300  # at the peak of reading, beside the text
_BREAK = re.compile(r"\r\n|\r|\n")


class OpenQuoteError(ValueError):
    def __init__(self, line: int) -> None:
        super().__init__(
            f"line {line}: a quotation mark is not closed; "
            "set `skip_bad_rows=True` to leave out all lines with an odd number of them"
        )


class Row(NamedTuple):
    line: int
    cells: list[str]  # trimmed, and without empty ones at the end

    @classmethod
    def of(cls, line: int, raw: np.ndarray) -> "Row":
        cells = [tidy(cell) for cell in raw]
        while cells and not cells[-1]:
            cells.pop()
        return cls(int(line), cells)

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""


class Chunk(NamedTuple):
    lines: np.ndarray  # [rows], where each begins
    cells: np.ndarray  # [rows,columns] of str, as they stand in the file
    done: float  # the share of the file that has been read


class Table:
    """A file in memory, with its separator and its first rows that hold anything, the `head`.

    `spoil_open_quotes` turns each line with an odd number of quotation marks into a bad row.
    """

    def __init__(self, path: Path, encoding: str | None, spoil_open_quotes: bool) -> None:
        cpu, advice = torch.device("cpu"), "keep only the latest rows, or fewer columns"
        checks.fits(f"reading {path}", 4 * path.stat().st_size, cpu, advice)
        data = path.read_bytes()
        if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
            raise ValueError("it is a workbook or an archive; unpack it, or save the sheet as CSV")
        checks.fits(f"reading {path}", _BYTES_A_ROW * data.count(b"\n"), cpu, advice)
        text, self.guessed_encoding = decode(data, encoding)
        text, separators = text.lstrip("\ufeff"), _SEPARATORS
        if declared := re.match(r'"?sep=([ -~\t])"?(?=[\r\n])', text, re.IGNORECASE):  # by Excel
            text, separators = text[declared.end() :], declared[1]
        if not text or text.isspace():
            raise ValueError("it is empty")
        if text.lstrip().startswith("<?xml"):
            raise ValueError("it is XML, such as an XES log; export it as CSV")
        self._data = text.encode(errors="replace")
        if spoil_open_quotes:
            self._data = b"\n".join(
                b"?" if x.count(b'"') % 2 else x for x in self._data.splitlines()
            )
        self.separator, self.head = self._find_separator(separators)

    def chunks(self, width: int, is_row: Callable[[list[str]], bool]) -> Iterator[Chunk]:
        """All rows, padded or cut to `width` cells.

        A cell may hold line breaks, but no line that `is_row`: a stray quotation mark did that.
        """
        for chunk in self._split(self.separator, width, _CHUNK // width):
            for row in np.flatnonzero(np.diff(chunk.lines) > 1):
                for cell in chunk.cells[row]:
                    inner = _BREAK.split(cell)[1:]
                    if any(is_row(line.split(self.separator)) for line in inner):
                        raise OpenQuoteError(chunk.lines[row])
            yield chunk._replace(lines=chunk.lines[:-1])

    def _find_separator(self, separators: str) -> tuple[str, list[Row]]:
        """The first that splits most rows, and for choice one that leaves a time in a cell."""
        found, failure = [], None
        lines = [line for line in self._data[: 2**22].splitlines() if line.strip()][:_HEAD]
        for separator in separators:
            width = min(_WIDEST, 1 + max((x.count(separator.encode()) for x in lines), default=0))
            if width == 1:
                continue
            rows: list[Row] = []
            try:
                for chunk in self._split(separator, width, _HEAD):
                    rows += [row for row in map(Row.of, chunk.lines, chunk.cells) if row.cells]
                    if len(rows) >= _HEAD:
                        break
            except ValueError as error:
                failure = error
                continue
            if rows and 2 * sum(len(row.cells) > 1 for row in rows) >= len(rows):
                if any(kind_of(cell) for row in rows[-5:] for cell in row.cells):
                    return separator, rows
                found.append((separator, rows))
        if found and not failure:
            return found[0]
        raise failure or ValueError(
            "it needs two columns, a time and an event, separated by a comma, semicolon, tab or |"
        )

    def _split(self, separator: str, width: int, size: int, **options: Any) -> Iterator[Chunk]:
        """Each chunk has one line more than rows: where the next begins."""
        # A header of our own tells pandas the width, whatever the file begins with.
        data = separator.join(map(str, range(width))).encode() + b"\n" + self._data
        source, line, quoted = io.BytesIO(data), 1, b'"' in data
        try:
            for frame in pd.read_csv(
                source,
                sep=separator,
                usecols=range(width),
                index_col=False,
                dtype=object,
                na_filter=False,
                skip_blank_lines=False,
                skipinitialspace=True,
                low_memory=False,
                chunksize=size,
                **options,
            ):
                cells = frame.to_numpy()
                heights = np.ones(len(cells), int)
                for column in cells.T if quoted else ():
                    if "\n" in (text := "".join(column)) or "\r" in text:
                        heights += [len(_BREAK.findall(cell)) for cell in column]
                lines = line + np.append(0, heights.cumsum())
                line = lines[-1]
                yield Chunk(lines, cells, source.tell() / len(data))
        except pd.errors.ParserError as error:
            if not (unclosed := re.search(r"inside string starting at row (\d+)", str(error))):
                raise
            for chunk in self._split(separator, width, size, nrows=int(unclosed[1]) - 1):
                line = chunk.lines[-1]
            raise OpenQuoteError(line) from error

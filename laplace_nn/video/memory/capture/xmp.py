"""The dates in XMP, and in the XML of Sony's cameras."""

import json
import re
from dataclasses import dataclass, field
from datetime import datetime
from xml.parsers import expat

from dateutil.relativedelta import relativedelta

from laplace_nn.video.memory.capture import times
from laplace_nn.video.memory.capture.evidence import Reading

_TAKEN = ("DateTimeOriginal", "DateCreated", "shotDate", "CreationDate")
_WRITTEN = ("CreateDate", "DateTimeDigitized")
_BELONGS_TO = "SidecarForExtension"
_OF_OTHER_FILES = {"Pantry", "Ingredients", "DerivedFrom", "History"}


@dataclass
class Xmp:
    """The lists are those of `Tags`. With a `fault`, they hold what could be read."""

    taken: list[Reading] = field(default_factory=list)
    written: list[Reading] = field(default_factory=list)
    extension: str | None = None  # of the file that a sidecar is for
    fault: str | None = None


def as_text(data: bytes) -> str:
    """XML or JSON in UTF-8, -16 or -32. Other encodings garble only captions, not dates."""
    return data.decode(json.detect_encoding(data), "replace").strip("\0\x1a\ufeff \t\r\n")


def read_xmp(data: bytes | str) -> Xmp:
    values, found = dict[str, str](), Xmp()
    try:
        _collect(as_text(data) if isinstance(data, bytes) else data.strip("\0"), values)
    except (expat.ExpatError, ValueError) as error:
        found.fault = f"it is not well-formed XML ({error})"
    found.extension = values.get(_BELONGS_TO)
    for names, readings in [(_TAKEN, found.taken), (_WRITTEN, found.written)]:
        for text in filter(None, (values.get(name, "").strip() for name in names)):
            if reading := _period(text) or times.parse(text):
                readings.append(reading)
            elif not (found.taken or found.written or found.fault):
                found.fault = f"{text[:40]!r} is not a date in the past, as YYYY-MM-DDThh:mm:ss"
    return found


def _period(text: str) -> Reading | None:
    """A year or a month, which is all that is known of many old prints."""
    if not (parts := re.fullmatch(r"([12]\d{3})(?:-(0[1-9]|1[0-2]))?", text)):
        return None
    start = datetime(int(parts[1]), int(parts[2] or 1), 1)
    end = start + relativedelta(months=1 if parts[2] else 12)
    reading = times.reading(start)
    return reading and reading._replace(covers=end - start)


def _collect(text: str, values: dict[str, str]) -> None:
    """Properties by name, whatever their prefix. Each may be an attribute or an element."""
    wanted = {*_TAKEN, *_WRITTEN, _BELONGS_TO}
    # For each open element: the property that it is in, and whether it is about another file.
    inside: list[tuple[str | None, bool]] = [(None, False)]
    pieces: list[str] = []

    def start(tag: str, attributes: dict[str, str]) -> None:
        name, (within, foreign) = tag.rpartition(":")[2], inside[-1]
        foreign = foreign or name in _OF_OTHER_FILES
        inside.append((within or (name if name in wanted and not foreign else None), foreign))
        for key, value in attributes.items():
            key = key.rpartition(":")[2]
            if (key := name if key == "value" else key) in wanted and not foreign:
                values.setdefault(key, value)

    def end(_: str) -> None:
        if (name := inside.pop()[0]) and (value := "".join(pieces).strip()):
            values.setdefault(name, value)
        pieces.clear()

    def refuse(*_: object) -> None:
        raise ValueError("it declares entities")

    reader = expat.ParserCreate()  # without namespaces, which some writers forget to declare
    reader.StartElementHandler, reader.EndElementHandler = start, end
    reader.CharacterDataHandler, reader.EntityDeclHandler = pieces.append, refuse
    reader.Parse(text, True)

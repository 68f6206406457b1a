"""The parts of an MP4 or MOV file that hold dates, but that FFmpeg does not show."""

from collections.abc import Iterator
from itertools import islice
from pathlib import Path

from laplace_nn.video.integrity import MP4_FIRST_BOXES, mp4_boxes

_XMP_UUID = bytes.fromhex("be7acfcb97a942e89c71999491e3afac")
_LARGEST = 2**22  # bytes that are read of a box
_MOST = 256  # boxes at one level; a fragmented file has thousands


def side_boxes(path: Path) -> dict[bytes, bytes]:
    """The user data by type. XMP is under `XMP_` wherever it lies, and Sony's XML under `xml `."""
    found: dict[bytes, bytes] = {}
    with path.open("rb") as file:

        def read(start: int, end: int) -> bytes:
            file.seek(start)
            return file.read(max(0, min(end - start, _LARGEST)))

        def inside(start: int, end: int) -> Iterator[tuple[bytes, int, int]]:
            for kind, first, last in islice(mp4_boxes(file, start, end), _MOST):
                if last < first:  # shorter than its own header
                    return
                yield kind, first, min(last, end)

        if read(4, 8) not in MP4_FIRST_BOXES:
            return found
        for kind, start, end in inside(0, path.stat().st_size):
            if kind == b"uuid" and read(start, start + 16) == _XMP_UUID:
                found[b"XMP_"] = read(start + 16, end)
            elif kind == b"meta":  # it begins with a version, as does the box within
                found |= {k: read(s + 4, e) for k, s, e in inside(start + 4, end) if k == b"xml "}
            elif kind == b"moov":
                for child, first, last in inside(start, end):
                    if child == b"udta":
                        found |= {k: read(s, e) for k, s, e in inside(first, last)}
    return found

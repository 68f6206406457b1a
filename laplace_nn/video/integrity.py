"""What a file's structure says about it, before any of it is decoded.

Decoders take the end of a cut file for the end of the picture or video, and skip broken parts in
silence. The frame count and duration in a header are too often wrong to show the difference, but
a container's sizes in bytes are exact.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from laplace_nn.video.errors import summarise, unreadable

MP4_FIRST_BOXES = (b"ftyp", b"moov", b"mdat", b"wide", b"free")
# Some phones append data that is not a box, so only the boxes that hold the video count.
MP4_VIDEO_BOXES = (b"moov", b"moof", b"mdat")
EBML, SEGMENT, CLUSTER = 0x1A45DFA3, 0x18538067, 0x1F43B675
# What else may lie in a Matroska segment, then in a cluster, then in either.
MATROSKA_ELEMENTS = {
    *(0x114D9B74, 0x1549A966, 0x1654AE6B, 0x1C53BB6B, 0x1941A469, 0x1043A770, 0x1254C367),
    *(0xE7, 0x5854, 0xA7, 0xAB, 0xA3, 0xA0, 0xAF),
    *(0xEC, 0xBF, EBML),
}
JPEG_START, JPEG_END = b"\xff\xd8\xff", b"\xff\xd9"
JPEG_SIZE_MARKERS = (0xC0, 0xC1, 0xC2)
JPEG_PADDING = 4096  # Cameras put padding or HTTP headers between the frames of a stream.
TRANSPORT_SYNC = b"G"
TRANSPORT_PACKETS = ((0, 188), (4, 192))  # Where the sync byte is, and how often: .ts, then .mts.
NO_END = "the file is truncated (its end marker is missing)"


def check_file(path: Path) -> None:
    """Raise `MediaError` unless this is a regular file that can be read, and is not empty."""
    with _bytes_of(path):
        pass


def container_fault(path: Path) -> str | None:
    """How a file is cut short or broken, if its format shows that."""
    with _bytes_of(path) as data:
        head, declared = data.at(0, 8), 0
        if head.startswith(JPEG_START):
            if is_motion_jpeg(path):
                tail = data.at(max(0, data.size - JPEG_PADDING), JPEG_PADDING)
                return NO_END if tail.rfind(JPEG_END) <= tail.rfind(JPEG_START) else None
            return NO_END if _jpeg_end(data) is None else None
        if head.startswith(b"\x89PNG"):
            return NO_END if data.find(b"IEND", 0) is None else None
        if head.startswith(b"GIF8"):
            return _gif_fault(data)
        if int.from_bytes(head[:4]) == EBML:
            return _matroska_fault(data)
        for first, length in TRANSPORT_PACKETS:
            if data.at(first, 4 * length)[::length] == 4 * TRANSPORT_SYNC:
                return _transport_fault(data, first, length)
        if head[4:] in MP4_FIRST_BOXES:
            declared = _mp4_size(data)
        elif head.startswith(b"RIFF"):
            declared = _riff_size(data)
        return _truncated(data, declared)


def is_motion_jpeg(path: Path) -> bool:
    """Whether JPEGs of one size follow each other, and are not a photo with its depth map."""
    with _bytes_of(path) as data:
        if data.at(0, 3) != JPEG_START or (end := _jpeg_end(data)) is None:
            return False
        if path.suffix.lower() in (".mjpeg", ".mjpg"):
            return True
        second = data.at(end, JPEG_PADDING).find(JPEG_START)
        if second < 0 or _jpeg_size(data, end + second) != _jpeg_size(data, 0):
            return False
        # A photo lists its further pictures in a Multi-Picture segment, or in XMP.
        listings = (b"MPF\0", b"http://ns.adobe.com/xap/")
        return not any(data.at(at, 32).startswith(listings) for _, at in _jpeg_header(data, 0))


def mp4_boxes(file: BinaryIO, position: int, end: int) -> Iterator[tuple[bytes, int, int]]:
    """Each box's type, where its content begins, and where it claims to end, even past `end`."""
    while position + 8 <= end:
        file.seek(position)
        head = file.read(16)
        length, header = int.from_bytes(head[:4]), 8
        if length == 1:
            length, header = int.from_bytes(head[8:]), 16
        if length < 8:
            return
        yield head[4:8], position + header, position + length
        position += length


@contextmanager
def _bytes_of(path: Path) -> Iterator["_Bytes"]:
    try:
        size = path.stat().st_size
        if not path.is_file():
            raise unreadable(path, "it is neither a regular file nor a folder")
        with path.open("rb") as file:
            if size == 0:
                raise unreadable(path, "the file is empty")
            yield _Bytes(file, size)
    except OSError as error:
        raise unreadable(path, summarise(error).lower()) from error


class _Bytes:
    """A file read by position. A memory map would crash on a bad sector or a file that shrinks."""

    def __init__(self, file: BinaryIO, size: int) -> None:
        self.file, self.size = file, size

    def at(self, position: int, count: int) -> bytes:
        self.file.seek(min(position, self.size))
        return self.file.read(count)

    def number(self, position: int, count: int) -> int:
        return int.from_bytes(self.at(position, count))

    def find(self, pattern: bytes, start: int) -> int | None:
        block = 1 << 16
        for position in range(start, self.size, block):
            if (found := self.at(position, block + len(pattern)).find(pattern)) >= 0:
                return position + found
        return None


def _truncated(data: _Bytes, declared: int) -> str | None:
    if declared <= data.size:
        return None
    return f"the file is truncated ({data.size:,} of at least {declared:,} bytes)"


def _mp4_size(data: _Bytes) -> int:
    boxes = mp4_boxes(data.file, 0, data.size)
    return max((end for kind, _, end in boxes if kind in MP4_VIDEO_BOXES), default=0)


def _riff_size(data: _Bytes) -> int:
    position = 0
    while True:  # An AVI over 1 GB is a run of RIFF chunks.
        start = position + position % 2
        length = int.from_bytes(data.at(start + 4, 4), "little")
        if data.at(start, 4) != b"RIFF" or length in (0, 0xFFFFFFFF):
            return position
        position = start + 8 + length


def _matroska_fault(data: _Bytes) -> str | None:
    """Walk over every block, since FFmpeg jumps from a broken one to the next cluster."""
    position, end = 0, data.size
    while position < end:
        head = data.at(position, 12).ljust(12, b"\x80")
        name_width = min(4, 9 - head[0].bit_length())
        width = min(8, 9 - head[name_width].bit_length())
        name, unknown = int.from_bytes(head[:name_width]), (1 << 7 * width) - 1
        length = int.from_bytes(head[name_width : name_width + width]) & unknown
        if name not in MATROSKA_ELEMENTS and name not in (SEGMENT, CLUSTER):
            return f"the file is damaged at byte {position:,}"
        position += name_width + width
        if name not in (SEGMENT, CLUSTER):
            position += length
        elif name == SEGMENT and length != unknown:  # A live recording does not know its length.
            end = position + length
        if fault := _truncated(data, max(position, end)):
            return fault
    return None


def _transport_fault(data: _Bytes, first: int, length: int) -> str | None:
    block = length << 14
    for position in range(first, data.size, block):
        if rest := data.at(position, block)[::length].lstrip(TRANSPORT_SYNC):
            end = min(position + block, data.size)
            return f"the file is damaged near byte {max(0, end - len(rest) * length):,}"
    return _truncated(data, data.size + -data.size % length)


def _gif_fault(data: _Bytes) -> str | None:
    def palette(flags: int) -> int:
        return 3 * 2 ** (1 + flags % 8) if flags & 0x80 else 0

    position = 13 + palette(data.number(10, 1))
    while (block := data.at(position, 1)) not in (b";", b""):
        if block not in b"!,":
            position += 1  # Viewers skip stray bytes between blocks.
            continue
        position += 2 if block == b"!" else 11 + palette(data.number(position + 9, 1))
        while length := data.number(position, 1):
            position += 1 + length
        position += 1
    return None if block else NO_END


def _jpeg_header(data: _Bytes, start: int) -> Iterator[tuple[int, int]]:
    """The marker and the position of each segment's contents, up to the first scan's."""
    position, marker = start + 2, 0
    while marker != 0xDA and data.number(position, 1) == 0xFF:
        marker = data.number(position + 1, 1)
        if marker == 0xFF:  # Fill.
            position += 1
            continue
        yield marker, position + 4
        position += 2 + data.number(position + 2, 2)


def _jpeg_end(data: _Bytes) -> int | None:
    """Where the first picture ends. Its header is skipped, for it may hold a whole thumbnail."""
    return data.find(JPEG_END, max((at for _, at in _jpeg_header(data, 0)), default=0))


def _jpeg_size(data: _Bytes, start: int) -> bytes | None:
    sizes = (at for marker, at in _jpeg_header(data, start) if marker in JPEG_SIZE_MARKERS)
    return next((data.at(at + 1, 4) for at in sizes), None)

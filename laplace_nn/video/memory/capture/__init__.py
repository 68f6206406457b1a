"""When a photo or a video was taken.

`read_capture` gathers what one file and its sidecars say. `settle` then gives a zone to the times
that have none, from all the captures of a memory, so the order of reading does not matter.
"""

from laplace_nn.video.memory.capture.evidence import (
    INSTANT,
    LOCAL,
    MODIFIED,
    NAME,
    SIDECAR,
    TAGS,
    ZONED,
    Capture,
)
from laplace_nn.video.memory.capture.reading import read_capture
from laplace_nn.video.memory.capture.sidecars import Folder, Sidecar, fingerprint
from laplace_nn.video.memory.capture.zones import FILE, settle

__all__ = [
    "FILE",
    "INSTANT",
    "LOCAL",
    "MODIFIED",
    "NAME",
    "SIDECAR",
    "TAGS",
    "ZONED",
    "Capture",
    "Folder",
    "Sidecar",
    "fingerprint",
    "read_capture",
    "settle",
]

"""Whether two files are one: by their bytes, by their capture time, or by what they show."""

import hashlib
from pathlib import Path

from laplace_nn.video.matching import copies
from laplace_nn.video.memory.capture import MODIFIED, SIDECAR, TAGS, Capture
from laplace_nn.video.memory.recording import Recording

_SAMPLES, _SAMPLE_BYTES = 16, 2**20  # what is hashed of a larger file
_COMPARED = 32  # frames of a file that may have been edited


def digest(path: Path) -> str:
    size = path.stat().st_size
    hashed = hashlib.sha256(str(size).encode())
    with path.open("rb") as file:
        for sample in range(_SAMPLES):
            file.seek(
                max(sample * _SAMPLE_BYTES, (size - _SAMPLE_BYTES) * sample // (_SAMPLES - 1))
            )
            hashed.update(file.read(_SAMPLE_BYTES))
    return hashed.hexdigest()[:24]


def same_time(held: Recording, capture: Capture) -> bool:
    stated = held.capture.time if held.capture else held.taken
    return stated is not None and capture.is_at(stated)


def is_copy(held: Recording, capture: Capture) -> bool:
    """Of a recording with the same bytes, and so the same tags, however those were once read."""
    return same_time(held, capture) or held.dated_by == capture.source == TAGS


def is_edit(held: Recording, new: Recording) -> bool:
    """Of a recording with the same path. But a camera also uses names again, on other dates."""
    assert new.capture
    if same_time(held, new.capture):
        return True
    by_earlier_rules = held.dated_by is not None and held.capture is None
    unsure = by_earlier_rules or not {MODIFIED, SIDECAR}.isdisjoint([held.dated_by, new.dated_by])
    if by_earlier_rules and held.taken and MODIFIED not in (held.dated_by, new.dated_by):
        unsure = abs(held.taken - new.capture.time).days < 1  # those were hours off at most
    return unsure and _shows_the_same(held, new)


def _shows_the_same(old: Recording, new: Recording) -> bool:
    """Whether most of one is seen in the other, as after trimming, retouching or recording on."""

    def is_within(part: Recording, whole: Recording) -> bool:
        sample = part.vectors[:: 1 + len(part.vectors) // _COMPARED]
        seen = [copies(whole.vectors, row[None]).any() for row in sample]
        return 2 * sum(map(bool, seen)) > len(seen)

    return is_within(old, new) or is_within(new, old)

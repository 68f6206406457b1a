"""What follows a frame. Gaps are passed over, so after a photo comes the next one."""

from collections.abc import Iterator
from itertools import islice

import torch

from laplace_nn.video.memory.catalogue import Catalogue
from laplace_nn.video.memory.recording import Recording

Frame = tuple[int, int]  # which recording, and which frame of it

LOOK_AHEADS = (1.0, 1.5, 2.3, 3.5, 5.3, 8.0)  # seconds; or frames, where those are longer
STEADY, CUT = 0.95, 0.8  # cosines of neighbouring steps: a view goes on; a shot has ended
_LONGEST_SCENE = 2**15  # steps


def look_aheads(fps: float) -> list[int]:
    """In frames."""
    return sorted({round(ahead * max(1.0, fps)) for ahead in LOOK_AHEADS})


def frames_after(catalogue: Catalogue, sight: Frame) -> list[Frame]:
    """The frames at the look-aheads, or each photo, up to the end of the next video."""
    return list(islice(_walk(catalogue, sight), len(LOOK_AHEADS)))


def _walk(catalogue: Catalogue, sight: Frame) -> Iterator[Frame]:
    fps, aheads = catalogue.fps, look_aheads(catalogue.fps)
    offset = -sight[1]  # of a recording's frame 0, in frames of footage after the sight
    for index in range(sight[0], len(catalogue.recordings)):
        each, is_own = catalogue.recordings[index], index == sight[0]
        count, first = each.frames(fps), sight[1] + 1 if is_own else 0
        if offset > aheads[-1]:
            return
        if each.photos:
            yield from ((index, frame) for frame in range(first, count))
        elif each.still:
            yield from [] if is_own else [(index, 0)]
        else:
            frames = [ahead - offset for ahead in aheads if first <= ahead - offset < count]
            if first < count and _is_missed(each, first, frames[:1], is_own, fps):
                yield index, first
            yield from ((index, frame) for frame in frames)
            # The cue's own video leads on to the next file if that joins it, or if it is over.
            following = catalogue.recordings[index + 1 : index + 2]
            if not is_own or (frames and following and following[0].start > each.end + 1 / fps):
                return
        offset += count


def _is_missed(each: Recording, frame: int, shown: list[int], is_own: bool, fps: float) -> bool:
    """Whether a new scene begins at `frame`, and is over before the first that is `shown`."""
    if shown and scene_end(each, frame, CUT, fps) >= shown[0]:
        return False
    return not is_own or scene_end(each, frame - 1, CUT, fps) < frame


def scene_end(recording: Recording, frame: int, least: float, fps: float) -> int:
    """The last frame before two neighbouring steps have a cosine under `least`."""
    if recording.photos:
        return frame
    step = int(recording.steps_of([frame], fps))
    vectors = recording.vectors[step : step + _LONGEST_SCENE]
    changes = (torch.linalg.vecdot(vectors[1:], vectors[:-1]) < least).nonzero()
    last = step + (int(changes[0]) if len(changes) else len(vectors) - 1)
    return max(frame, round(float(recording.seconds[: last + 1].sum()) * fps) - 1)

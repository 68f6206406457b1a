"""Choose among the times that a file, its name and its sidecars give."""

import warnings
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from pathlib import Path

from laplace_nn.video.memory.capture import times
from laplace_nn.video.memory.capture.evidence import (
    INSTANT,
    LOCAL,
    MODIFIED,
    NAME,
    SIDECAR,
    TAGS,
    ZONED,
    Capture,
    Reading,
    Tags,
)
from laplace_nn.video.memory.capture.file_names import name_time
from laplace_nn.video.memory.capture.photo_tags import photo_tags
from laplace_nn.video.memory.capture.sidecars import Said, Sidecar, fingerprint, read_sidecars
from laplace_nn.video.memory.capture.video_tags import video_tags
from laplace_nn.video.memory.dates import say_date
from laplace_nn.video.stills import is_image_name

_SLACK = 2.0  # seconds between two programs' copies of one time
_BRIEF = 4.0  # seconds; the video of a Live Photo has about 3


def read_capture(path: Path, sidecars: list[Sidecar]) -> Capture:
    """Always a time. Whether the file can be shown is decided later."""
    state = fingerprint(sidecars)  # first, so that an edit meanwhile is noticed next time
    said, named, tags = read_sidecars(path, sidecars), name_time(path), Tags()
    with suppress(Exception), warnings.catch_warnings(action="ignore"):  # Pillow raises all kinds
        tags = photo_tags(path) if is_image_name(path) else video_tags(path, named)
    if chosen := _choose(said, tags):
        best, source = chosen
    elif named:
        best, source = named, NAME
    else:
        modified = datetime.fromtimestamp(path.stat().st_mtime, UTC).astimezone()
        best, source = Reading(modified, INSTANT), MODIFIED
    notes, own = said.faults, tags.taken + tags.written
    if source == SIDECAR and own and own[0].time != best.time:
        notes.append(f"its sidecar overrules its tags, which say {say_date(own[0].time)}")
    return Capture(
        best.time,
        best.clock,
        source,
        doubtful=best.doubtful,
        device=tags.device,
        live=tags.live,
        brief=0 < tags.seconds < _BRIEF,
        sidecars=state,
        deleted=said.deleted,
        note="; ".join(notes) or None,
    )


def _choose(said: Said, tags: Tags) -> tuple[Reading, str] | None:
    """The most trusted time, with what the others add to it."""
    slack = timedelta(seconds=_SLACK + tags.seconds)  # a video may be dated by its end
    # A program may copy a video's header into a sidecar, without saying that it is in UTC.
    headers = [each.time for each in tags.written if each.clock == INSTANT]
    written = [
        each
        for each in said.written
        if all(abs(each.wall.replace(tzinfo=UTC) - header) > slack for header in headers)
    ]
    ranked = [
        (said.taken, SIDECAR),
        (tags.taken, TAGS),
        (written, SIDECAR),
        (tags.written, TAGS),
    ]
    found = [(each, source) for readings, source in ranked for each in readings]
    if not found:
        return (said.borrowed[0], SIDECAR) if said.borrowed else None
    (best, source), *others = found
    for other, where in others:
        if source == TAGS and best.clock == other.clock == INSTANT:
            continue
        if merged := _merged(best, other, slack):
            best, source = merged, TAGS if where == TAGS else source
    return best, source


def _merged(best: Reading, other: Reading, slack: timedelta) -> Reading | None:
    """All that is known, if the two are one time. Programs copy a tag, and drop a part of it."""
    if best.covers > other.covers:  # a day, and a time in it
        start, moment = (
            each.time if best.clock == INSTANT else each.wall for each in (best, other)
        )
        return other if start <= moment < start + best.covers else None
    if other.covers >= times.DAY:
        return None
    if best.clock == INSTANT and other.clock != LOCAL:
        return other if abs(best.time - other.time) <= slack else None
    if best.clock == INSTANT:
        zone = times.zone_between(other.wall, best.time, _SLACK)
        if zone == UTC and other.doubtful:  # the header was taken at its word
            return other
        return zone and Reading(other.wall.replace(tzinfo=zone), ZONED)
    zones = {each.time.tzinfo for each in (best, other) if each.clock == ZONED}
    if other.clock == INSTANT or len(zones) > 1 or abs(best.wall - other.wall).total_seconds() >= 1:
        return None
    finer = other if other.time.microsecond and not best.time.microsecond else best
    return Reading(finer.wall.replace(tzinfo=zones.pop()), ZONED) if zones else finer

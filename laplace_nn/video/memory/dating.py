"""The dates of a memory's recordings, as one run of `index` learns more of them."""

from dataclasses import replace

from laplace_nn.video.memory.capture import FILE, INSTANT, MODIFIED, ZONED, Capture, settle
from laplace_nn.video.memory.catalogue import Catalogue
from laplace_nn.video.memory.indexed import Indexed
from laplace_nn.video.memory.recording import Recording


class Dating:
    """Gives recordings their captures, dates them all from those, and says what has changed."""

    def __init__(self, catalogue: Catalogue) -> None:
        self._catalogue = catalogue
        self._before = {each: each.taken.isoformat() for each in catalogue.recordings if each.taken}
        self._given: set[Recording] = set()

    def give(self, recording: Recording, capture: Capture) -> None:
        """A date that it has is never lost to a modification time, or to a computer's new zone."""
        old = recording.capture
        if old is None and recording.taken and recording.dated_by:  # from version 2 of the file
            old = Capture(recording.taken, INSTANT, recording.dated_by)
        if old and capture.source == MODIFIED:
            capture = replace(
                old, sidecars=capture.sidecars, deleted=capture.deleted, note=capture.note
            )
        elif old and ZONED not in (old.clock, capture.clock) and capture.is_at(old.time):
            capture = replace(capture, time=old.time)
        recording.capture, recording.dated_by = capture, capture.source
        recording.taken = capture.time
        self._given.add(recording)

    def settle(self) -> bool:
        """Whether any date or zone is now another."""
        dated = [(each, each.capture) for each in self._catalogue.recordings if each.capture]
        settled, changed = settle([(str(each.path), capture) for each, capture in dated]), False
        for (each, _), (time, zone_by) in zip(dated, settled, strict=True):
            now = each.taken and each.taken.isoformat(), each.zone_by
            changed |= now != (time.isoformat(), zone_by)
            each.taken, each.zone_by = time, zone_by
        if changed:
            self._catalogue.changed()
        return changed

    def report(self, done: Indexed) -> None:
        for each in self._catalogue.recordings:
            if not (each.capture and each.taken):
                continue
            path, was, now = str(each.path), self._before.get(each), each.taken.isoformat()
            if was not in (None, now):
                done.redated[path] = {"was": str(was), "now": now}
            if was != now and each.zone_by != FILE and each.dated_by != MODIFIED:
                done.guessed_zones[path] = str(each.zone_by)
            if each in self._given and each.capture.note:
                done.notes[path] = each.capture.note

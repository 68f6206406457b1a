"""The account that `index` gives."""

from dataclasses import dataclass, field


@dataclass
class Indexed:
    """What `index` did, by path.

    Attributes:
        added: Files that were read, new or changed.
        known: Files that the memory already held, maybe under an earlier path.
        skipped: Why each of these could not be read.
        copies: For each file that was left out as a copy, the one that it repeats.
        forgotten: Files that were left out because `forget` removed them, or a copy of them.
        ignored: Files whose names are not those of videos or photos.
        dated_by_name: Added files whose tags hold no capture time, but whose names do.
        dated_by_modification: Added files for which only the file's own time was left.
        left_out: Why each of these folders and files is no part of the roll: previews, deleted
            files, snapshots, or the video of a Live Photo.
        would_leave_out: The same for files that the memory holds. They stay until forgotten.
        redated: The earlier date (`was`) and the new one (`now`) of files that it already held.
        sidecars: Those of the `ignored` files that describe a video or a photo.
        guessed_zones: For added and redated files that state no time zone, where it is from:
            `neighbours`, or this `computer`.
        notes: What else to know of a file, such as a sidecar that could not be used.
    """

    added: list[str] = field(default_factory=list)
    known: list[str] = field(default_factory=list)
    skipped: dict[str, str] = field(default_factory=dict)
    copies: dict[str, str] = field(default_factory=dict)
    forgotten: list[str] = field(default_factory=list)
    ignored: list[str] = field(default_factory=list)
    dated_by_name: list[str] = field(default_factory=list)
    dated_by_modification: list[str] = field(default_factory=list)
    left_out: dict[str, str] = field(default_factory=dict)
    would_leave_out: dict[str, str] = field(default_factory=dict)
    redated: dict[str, dict[str, str]] = field(default_factory=dict)
    sidecars: list[str] = field(default_factory=list)
    guessed_zones: dict[str, str] = field(default_factory=dict)
    notes: dict[str, str] = field(default_factory=dict)

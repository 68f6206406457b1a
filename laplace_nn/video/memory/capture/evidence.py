"""What is known of when a file was taken, before its neighbours are asked."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from datetime import UTC, datetime, timedelta
from typing import Any, NamedTuple, Self

SIDECAR, TAGS, NAME, MODIFIED = "sidecar", "tags", "name", "modified"
# What a time is sure of: the moment and its zone, what the clocks showed, or the moment alone.
ZONED, LOCAL, INSTANT = "zoned", "local", "instant"


class Reading(NamedTuple):
    """One time in a file. Unless its `clock` is `ZONED`, it has this computer's zone."""

    time: datetime
    clock: str
    doubtful: bool = False  # a video's header, which may be `LOCAL` as well as an `INSTANT`
    covers: timedelta = timedelta(seconds=1)  # a day, for a date with no time

    @property
    def wall(self) -> datetime:
        return self.time.replace(tzinfo=None)


@dataclass
class Tags:
    """What a file says of itself. In each list, the most trusted time is first."""

    taken: list[Reading] = field(default_factory=list)
    written: list[Reading] = field(default_factory=list)  # may be that of a scan or an export
    device: str | None = None
    live: str | None = None
    seconds: float = 0.0


@dataclass(frozen=True)
class Capture:
    """The evidence that a memory keeps for each file, so that no later run has to open it."""

    time: datetime
    clock: str
    source: str
    doubtful: bool = False
    device: str | None = None  # the camera's model
    live: str | None = None  # the identifier that both halves of a Live Photo hold
    brief: bool = False  # a video that is as short as that of a Live Photo
    video: list[int] | None = None  # the stamp of a Live Photo's video, which is left out
    sidecars: str | None = None  # changes when its sidecars do
    deleted: bool = False  # says a sidecar
    note: str | None = None  # what the user should know of its date

    def other_way(self) -> Self:
        """A doubtful time, had the camera written the other kind."""
        zone = self.time.tzinfo
        if self.clock == LOCAL:
            return replace(self, time=self.time.replace(tzinfo=UTC).astimezone(zone), clock=INSTANT)
        return replace(self, time=self.time.astimezone(UTC).replace(tzinfo=zone), clock=LOCAL)

    def is_at(self, moment: datetime) -> bool:
        """Whether that is its time, in whichever zone the computer was."""
        if self.clock == LOCAL:
            return moment.replace(tzinfo=None) == self.time.replace(tzinfo=None)
        return moment == self.time

    def as_json(self) -> dict[str, Any]:
        given = {key: value for key, value in vars(self).items() if value}
        return given | {"time": self.time.isoformat()}

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> Self:
        known = {each.name: stored[each.name] for each in fields(cls) if each.name in stored}
        known["time"] = datetime.fromisoformat(stored["time"])
        return cls(**known)

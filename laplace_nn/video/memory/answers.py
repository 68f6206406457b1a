"""From the sights that `replay` finds to the frames that followed, and label probabilities."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from datetime import date
from typing import Any, NamedTuple

import torch
from torch import Tensor

from laplace_nn.core.durations import DAY, say_duration
from laplace_nn.ops import moments
from laplace_nn.ops.replay import replay
from laplace_nn.video.matching import label_probabilities
from laplace_nn.video.memory import following
from laplace_nn.video.memory.catalogue import Catalogue
from laplace_nn.video.memory.dates import period
from laplace_nn.video.memory.following import Frame
from laplace_nn.video.memory.labels import Labels
from laplace_nn.video.memory.recording import Place

_AROUND = 2.0  # the factor within which `replay` takes an age to be "around then"
_CUE = 4  # a cue counts for this many times the look-ahead, and the present for once
_BEYOND = 1.5  # a pointer may overshoot the first frame by this factor


class Pointer(NamedTuple):
    """An age, and how a user would say it. A date is a period, with a margin to both sides."""

    age: float
    name: str
    slack: float = 0.0  # half the period
    margin: float | None = None

    def reaches(self, age: float) -> bool:
        if self.margin is None:
            return self.age / _AROUND <= age <= self.age * _AROUND
        return abs(age - self.age) <= self.slack + self.margin


class Step(NamedTuple):
    """A frame that came `after_seconds` after the sight."""

    after_seconds: float
    place: Place


@dataclass(frozen=True)
class Answer:
    """What came after a cue, that time.

    Attributes:
        ago_seconds: The age that was asked for; for a date, that of its middle.
        when: The same in words.
        nearest: The frame nearest to that age.
        sight: Where the cue was seen around then. None means no match.
        score: How well the cue fits at `closest`, up to 1.
        next: What followed, each with `after_seconds` and a `place`.
        probabilities: By label. Empty if nothing followed.
        note: Why nothing followed, or None.
        closest: The sight, or for no match the best candidate: around then if anything was
            recorded there, or else at any time. None if the memory holds only the cue itself.
        threshold: The least score of a match.
    """

    ago_seconds: float
    when: str
    nearest: Place
    sight: Place | None = None
    score: float = 0.0
    next: list[Step] = field(default_factory=list)
    probabilities: dict[str, float] = field(default_factory=dict)
    note: str | None = None
    closest: Place | None = None
    threshold: float = 0.0

    @property
    def verdict(self) -> str:
        """The score in words, with the threshold if it falls short."""
        short = f"; a match needs {self.threshold:.2f}" * (self.score < self.threshold)
        return f"score {self.score:.2f}{short}"

    def as_json(self) -> dict[str, Any]:
        """The answer as `--json` prints it."""
        score = {"score": round(self.score, 4)}
        return {
            "ago_seconds": self.ago_seconds,
            "pointer_seconds": round(self.ago_seconds, 3),
            "nearest": self.nearest.as_json(),
            "sight": self.sight and self.sight.as_json() | score,
            "next": [
                {"after_seconds": round(after, 3), **place.as_json(), **score}
                for after, place in self.next
            ],
            "probabilities": self.probabilities,
            "note": self.note,
            "closest": self.closest and self.closest.as_json() | score,
            "threshold": round(self.threshold, 4),
        }


def pointer_at_age(catalogue: Catalogue, ago: float, youngest: float) -> Pointer:
    last = max(youngest, catalogue.now)
    if not youngest / 2 <= ago <= _BEYOND * last:
        raise ValueError(
            f"{say_duration(ago)} ago is outside this memory, which reaches from "
            f"{say_duration(youngest)} to {say_duration(last)} ago"
        )
    return Pointer(ago, f"about {say_duration(ago)} ago")


def pointer_at_date(catalogue: Catalogue, when: str | date) -> Pointer:
    start, end = period(when)
    if not catalogue.has_dates:
        raise ValueError("this memory has no dates; ask by age, or make it with `index`")
    length = (end - start).total_seconds()
    oldest, newest = catalogue.age_of(start), catalogue.age_of(end)
    name = f"{'in' if length > DAY else 'on' if length == DAY else 'at'} {str(when).strip()}"
    margin = max(DAY, length / 4) if length >= DAY else DAY / 2
    return Pointer((oldest + newest) / 2, name, (oldest - newest) / 2, margin)


def answer(
    catalogue: Catalogue,
    pointers: Sequence[Pointer],
    cue: Tensor | None,
    labels: Labels | None,
    threshold: float | None,
) -> list[Answer]:
    """Replay at pointers of one kind, from the embeddings `cue` `[U,N]` or else the present."""
    dt, now, allowed = 1 / catalogue.fps, catalogue.now, None
    # Further pointers, which reach everywhere, find a sight to name where there is no match.
    if pointers[0].margin is None:
        ages = [now / 3**power for power in range(30) if now / 3**power >= dt]
        asked, within = [*pointers, *(Pointer(age, "") for age in ages)], None
    else:
        asked = [*pointers, Pointer(pointers[0].age, "", 0, now + abs(pointers[0].age))]
        within = _times([each.margin for each in asked])
        dated = torch.tensor([bool(each.taken) for each in catalogue.recordings])
        allowed = dated[None, catalogue.owners()]
    found = replay(
        catalogue.moments,
        _times([each.age for each in asked]),
        _times([dt]),
        None if cue is None else moments.of_steps(cue[None], _times([[dt] * len(cue)])),
        dt=dt,
        span=following.look_aheads(catalogue.fps)[-1] * dt * (1 if cue is None else _CUE),
        threshold=threshold,
        within=within,
        slack=0.0 if within is None else _times([each.slack for each in asked]),
        allowed=allowed,
    )
    seen, anywhere = found.age[found.found].tolist(), int(found.score.argmax())
    is_still = cue is not None and len(cue) == 1

    answers = []
    for index, pointer in enumerate(pointers):
        base = Answer(pointer.age, pointer.name, catalogue.nearest(pointer.age))
        best = index if found.sight[0, index] >= 0 else anywhere
        sight = catalogue.frame(float(found.age[0, best]))
        base = replace(
            base,
            closest=catalogue.place(*sight) if found.sight[0, best] >= 0 else None,
            score=float(found.score[0, best]),
            threshold=float(found.threshold) if threshold is None else threshold,
        )
        if not found.found[0, index]:
            answers.append(replace(base, note=_no_match(catalogue, pointer, base.nearest, seen)))
            continue
        limit = catalogue.frame(float(catalogue.moments.newest[0, found.last[0, index]]))
        base = replace(base, sight=base.closest)
        answers.append(_play_on(catalogue, base, sight, limit, is_still, labels))
    return answers


def _times(values: Sequence[Any]) -> Tensor:
    return torch.tensor(values, dtype=torch.float64)


def _no_match(catalogue: Catalogue, pointer: Pointer, nearest: Place, seen: list[float]) -> str:
    if pointer.reaches(nearest.ago_seconds):
        note = "No match: the cue was not seen around then."
        if pointer.margin is not None:
            note += f" Nearest to that date is {nearest}, {nearest.when}."
    else:
        note = (
            f"No match. Nothing was recorded around then; the nearest is {nearest}, {nearest.when}."
        )
    if not seen:
        return note
    other = catalogue.nearest(min(seen, key=lambda age: abs(age - pointer.age)))
    return f"{note} The cue was seen at another time: {other}, {other.when}."


def _play_on(
    catalogue: Catalogue,
    base: Answer,
    sight: Frame,
    limit: Frame,
    is_still: bool,
    labels: Labels | None,
) -> Answer:
    """`limit` is the last frame that still looks like the cue."""
    fps, recording = catalogue.fps, catalogue.recordings[sight[0]]
    end = sight[0], following.scene_end(recording, sight[1], following.STEADY, fps)
    if recording.is_video:
        end = max(sight, min(end, limit))
    # A still stands for its whole scene. A clip says where in the scene it is.
    if is_still or recording.still or end[1] - sight[1] < following.look_aheads(fps)[0]:
        sight = end
    frames = following.frames_after(catalogue, sight)
    if not frames:
        return replace(base, note="Nothing has come after it yet.")
    beyond = following.frames_after(catalogue, end) if frames[0] <= end else frames
    if frames[-1] <= end:
        frames = frames + beyond[:1]

    probabilities = {}
    if labels is not None:
        # The first scene that shows a label decides; or else the first that is not the cue's own.
        later = list(_scenes(catalogue, beyond))
        scenes = [*_scenes(catalogue, [each for each in frames if each <= end]), *later]
        named = (scene for scene in scenes if labels.match(scene, catalogue))
        scene = next(named, (later or scenes)[0])
        shares = label_probabilities(scene, labels.vectors).tolist()
        probabilities = dict(zip(labels.names, shares, strict=True))
    origin = catalogue.place(*sight)
    places = [catalogue.place(*frame) for frame in frames]
    steps = [Step(_between(origin, place), place) for place in places]
    return replace(base, next=steps, probabilities=probabilities)


def _scenes(catalogue: Catalogue, frames: list[Frame]) -> Iterator[Tensor]:
    """The embeddings of `frames`, split at each cut."""
    while frames:
        (index, first), fps = frames[0], catalogue.fps
        recording = catalogue.recordings[index]
        last = index, following.scene_end(recording, first, following.CUT, fps)
        within = [each[1] for each in frames if each <= last]
        yield recording.vectors[recording.steps_of(within, fps)]
        frames = frames[len(within) :]


def _between(earlier: Place, later: Place) -> float:
    if earlier.date and later.date and later.date >= earlier.date:
        return (later.date - earlier.date).total_seconds()
    return earlier.ago_seconds - later.ago_seconds

"""One HTML page for a recall or a search. It holds its pictures, and links to the files."""

import json
import math
import os
import warnings
from base64 import b64encode
from collections.abc import Sequence
from importlib.resources import files
from pathlib import Path
from typing import Any, NamedTuple, Self
from urllib.parse import quote

from torch import Tensor

from laplace_nn.core.durations import say_duration
from laplace_nn.storage.sealed_file import FilePath
from laplace_nn.video.errors import MediaWarning
from laplace_nn.video.frames import frame_at
from laplace_nn.video.memory.answers import Answer, Pointer, pointer_at_age, pointer_at_date
from laplace_nn.video.memory.catalogue import Catalogue
from laplace_nn.video.memory.encoding import is_path
from laplace_nn.video.memory.keyframes import jpeg
from laplace_nn.video.memory.labels import short_labels
from laplace_nn.video.memory.recording import Place
from laplace_nn.video.memory.search import Matches, search

_AGES_PER_DECADE = 16
_DAYS = 40  # on the slider: so many on which the cue was seen, and so many others


class Cue(NamedTuple):
    name: str
    picture: bytes | None = None

    @classmethod
    def of(cls, catalogue: Catalogue, given: Any, vectors: Tensor | None) -> Self:
        if vectors is None:
            present = catalogue.nearest(0)
            return cls(f"the present: {present}", catalogue.picture(present))
        if not is_path(given):
            return cls("an embedding")
        with warnings.catch_warnings(action="ignore", category=MediaWarning):  # embedding has told
            last = frame_at(given, (len(vectors) - 1) / catalogue.fps, catalogue.fps)
        return cls(Path(given).absolute().name, jpeg(last.image))


def destination(given: FilePath | None) -> Path | None:
    """Fail before the work, and never write a page over a memory or a video."""
    if given is None:
        return None
    path = Path(given).expanduser()
    problem = f"cannot write the report {str(path)!r}"
    if not path.parent.is_dir():
        raise FileNotFoundError(f"{problem}: its folder does not exist")
    if path.is_dir():
        raise IsADirectoryError(f"{problem}: it is a folder")
    if path.is_file() and path.stat().st_size:
        with path.open("rb") as file:
            start = file.read(64)
        if b"\0" in start or path.suffix.lower() not in (".html", ".htm"):
            raise FileExistsError(f"{problem}: a file that is no web page has that name")
    return path


def stops(
    catalogue: Catalogue, asked: Pointer, cue: Tensor | None, youngest: float
) -> list[Pointer]:
    """Where the slider stops, `asked` first: at ages on a log axis, or for a date at other days."""
    if asked.margin is None:
        count = _AGES_PER_DECADE * math.log10(max(1, catalogue.now / youngest))
        ages = [youngest * 10 ** (step / _AGES_PER_DECADE) for step in range(math.ceil(count) + 1)]
        ages.remove(min(ages, key=lambda age: abs(math.log(age / asked.age))))
        return [asked, *(pointer_at_age(catalogue, age, youngest) for age in ages)]
    last = catalogue.moments.vectors[0, -1:] if cue is None else cue[-1:]
    seen = [match.place.date for match in search(catalogue, last, False, None, _DAYS).matches]
    days = sorted({each.taken.date() for each in catalogue.recordings if each.taken})
    days = [*days[:: 1 + len(days) // _DAYS], *(moment.date() for moment in seen if moment)]
    others = [pointer_at_date(catalogue, day)._replace(margin=1.0) for day in set(days)]
    return [asked, *(each for each in others if (each.age, each.slack) != (asked.age, asked.slack))]


def write_recall(
    path: Path, source: Path | None, catalogue: Catalogue, cue: Cue, answers: Sequence[Answer]
) -> None:
    """The slider begins at the first of `answers`."""
    page = _Page(path, catalogue)
    ordered = sorted(answers, key=lambda answer: -answer.ago_seconds)
    labels = max((list(answer.probabilities) for answer in answers), key=len)
    pointers = [
        {
            "when": answer.when,
            "sight": answer.sight and page.card(answer.sight, f"score {answer.score:.2f}"),
            "closest": answer.closest
            and not answer.sight
            and page.card(answer.closest, answer.verdict),
            "note": answer.note,
            "probabilities": list(answer.probabilities.values()),
            "steps": [page.card(place, f"+{say_duration(after)}") for after, place in answer.next],
        }
        for answer in ordered
    ]
    data = {"labels": short_labels(labels), "pointers": pointers}
    page.write("recall", source, cue, data | {"chosen": ordered.index(answers[0])})


def write_locate(
    path: Path, source: Path | None, catalogue: Catalogue, cue: Cue, found: Matches
) -> None:
    page, cards = _Page(path, catalogue), []
    for match in found.matches or [found.closest]:
        card = page.card(match.place, f"score {match.score:.2f}")
        if found.matches and not match.place.photo:
            card["details"].append(f"seen for {say_duration(match.duration_seconds)}")
        if found.matches and match.followed_by:
            card["details"].append(f"then {match.followed_by}")
        cards.append(card)
    data = {"found": bool(found.matches), "threshold": f"{found.threshold:g}", "cards": cards}
    page.write("locate", source, cue, data)


class _Page:
    def __init__(self, path: Path, catalogue: Catalogue) -> None:
        self.path, self.catalogue = path, catalogue
        self.pictures: dict[bytes, int] = {}
        self.numbers: dict[Place, int | None] = {}

    def card(self, place: Place, title: str) -> dict[str, Any]:
        if place not in self.numbers:
            self.numbers[place] = self._number(self.catalogue.picture(place))
        return {
            "title": title,
            "place": _text(str(place)),
            "details": [place.when],
            "picture": self.numbers[place],
            "link": self._link(place.photo or place.file),
            "seconds": None if place.photo else place.timestamp_seconds,
        }

    def write(self, kind: str, source: Path | None, cue: Cue, data: dict[str, Any]) -> None:
        count, length = len(self.catalogue.names), say_duration(self.catalogue.now)
        data |= {
            "name": _text(source.name) if source else "A memory",
            "summary": f"{count:,} file{'s' * (count != 1)} over {length}",
            "cue": {"name": _text(cue.name), "picture": self._number(cue.picture)},
        }
        data["pictures"] = [b64encode(picture).decode() for picture in self.pictures]
        # With no "<" in it, nothing in the data can end the element that holds it.
        text = json.dumps(data, allow_nan=False).replace("<", "\\u003c")
        shell, body = (
            files(__package__).joinpath("pages", f"{name}.html").read_text(encoding="utf-8")
            for name in ("shell", kind)
        )
        page = shell.replace("{{body}}", body).replace("{{data}}", text)
        self.path.write_text(page, encoding="utf-8")

    def _number(self, picture: bytes | None) -> int | None:
        return None if picture is None else self.pictures.setdefault(picture, len(self.pictures))

    def _link(self, file: str | None) -> str | None:
        """Relative, so that the page does not give its author's folders away."""
        if file is None or not os.path.isfile(file):  # noqa: PTH113 (pathlib's can raise)
            return None
        try:
            relative = os.path.relpath(file, self.path.absolute().parent)
        except ValueError:  # on another drive
            return Path(file).absolute().as_uri()
        return quote(os.fsencode(relative.replace(os.sep, "/")))


def _text(name: str) -> str:
    """A file's name may be no valid UTF-8."""
    return name.encode(errors="replace").decode()

"""The files beside a photo or a video that describe it: XMP, Sony's XML and Google Takeout's JSON.

Takeout calls one `NAME.EXT.supplemental-metadata.json`, or once did `NAME.EXT.json`, and cuts what
is before `.json` to 46 characters. For `NAME(1).EXT` the counter goes last, and `NAME-edited.EXT`
has none of its own.
"""

import hashlib
import json
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from laplace_nn.video.errors import summarise
from laplace_nn.video.memory.capture import times
from laplace_nn.video.memory.capture.evidence import Reading
from laplace_nn.video.memory.capture.xmp import as_text, read_xmp
from laplace_nn.video.stills import is_image_name, is_video_name

LARGEST = 16_000_000  # bytes; with masks, an XMP file can have several million
_SUPPLEMENT, _CUT = ".supplemental-metadata", 46
_COUNTER = re.compile(r"(.*?)(\(\d+\))?", re.DOTALL)
_EDITED = (
    *("edited", "effects", "smile", "mix", "bearbeitet", "modifié", "modificato", "editado"),
    *("editada", "ha editado", "editat", "bewerkt", "edytowane", "redigeret", "redigert"),
    *("redigerad", "muokattu", "upraveno", "szerkesztett", "изменено", "編集済み", "已修改"),
    *("已編輯", "수정됨"),
)
_RAW = {".arw", ".cr2", ".cr3", ".crw", ".dng", ".nef", ".orf", ".pef", ".raf", ".rw2", ".srw"}


class Sidecar(NamedTuple):
    path: Path
    shared: bool = False  # a file of the other kind, photo or video, has the same stem
    title: str | None = None  # its name is cut, so the title in it must begin like this


@dataclass
class Said:
    """What a file's sidecars say. The lists are those of `Tags`."""

    taken: list[Reading] = field(default_factory=list)
    written: list[Reading] = field(default_factory=list)
    borrowed: list[Reading] = field(default_factory=list)  # those of a namesake
    deleted: bool = False
    faults: list[str] = field(default_factory=list)


class Folder:
    """Finds sidecars among the names in one folder, whatever their letter case."""

    def __init__(self, path: Path, names: Iterable[str]) -> None:
        self._path = path
        self._xml: dict[str, str] = {}
        self._json: dict[str, dict[str, str]] = defaultdict(dict)  # by what it describes, counter
        self._suffixes: dict[str, list[str]] = defaultdict(list)
        for name in sorted(names):
            stem, dot, suffix = _key(name).rpartition(".")
            if suffix in ("xmp", "xml"):
                self._xml[_key(name)] = name
            elif suffix == "json":
                described, counter = _without_counter(stem)
                rest, dot, last = described.rpartition(".")
                if dot and (_SUPPLEMENT.startswith(dot + last) or last == "metadata"):
                    described = rest
                self._json[described][counter] = name
            else:
                self._suffixes[stem].append(dot + suffix)

    def sidecars(self, file: Path) -> list[Sidecar]:
        """The most trusted first."""
        if not (self._xml or self._json):
            return []
        stem, suffix = _key(file.stem), file.suffix.lower()
        stills = [s for s in self._suffixes[stem] if s in _RAW or is_image_name(Path(f"a{s}"))]
        shared = bool(stills) and is_video_name(file)
        xml = [(f"{stem}{suffix}.xmp", False), (f"{stem}.xmp", shared), (f"{stem}m01.xml", False)]
        found = [Sidecar(self._path / self._xml[n], flag) for n, flag in xml if n in self._xml]
        found += self._takeout(stem, suffix, shared)
        if shared:  # Takeout describes only the photo of a Live Photo
            found += [each._replace(shared=True) for each in self._takeout(stem, stills[0], True)]
        return list({each.path: each for each in reversed(found)}.values())[::-1]

    def _takeout(self, stem: str, suffix: str, shared: bool) -> list[Sidecar]:
        for base, counter in _originals(stem):
            if name := self._json.get(base + suffix, {}).get(counter):
                return [Sidecar(self._path / name)]
            for cut in _cuts(base + suffix):
                # Names that differ only beyond the cut are told apart by counters, in any order.
                cuts = sorted(self._json.get(cut, {}).items(), key=lambda c: c[0] != counter)
                if names := [name for each, name in cuts if each == counter or not counter]:
                    return [Sidecar(self._path / name, title=base) for name in names]
            if name := self._json.get(base, {}).get(counter):
                return [Sidecar(self._path / name, shared)]
        return []


def fingerprint(sidecars: list[Sidecar]) -> str | None:
    """What changes when one of them comes, goes or is edited."""
    states: list[object] = []
    for each in sidecars:
        try:
            status = each.path.stat()
            states.append([each.path.name, each.shared, status.st_size, status.st_mtime_ns])
        except OSError:
            states.append(each.path.name)
    return hashlib.sha256(json.dumps(states).encode()).hexdigest()[:12] if states else None


def read_sidecars(file: Path, sidecars: list[Sidecar]) -> Said:
    said, has_takeout = Said(), False
    for each in sidecars:
        try:
            if each.path.suffix.lower() != ".json":
                _read_xml(file, each, said)
            elif not has_takeout:
                has_takeout = _read_takeout(each, said)
        except (OSError, ValueError) as error:
            said.faults.append(f"its sidecar {each.path.name!r} is not used: {summarise(error)}")
    return said


def _content(path: Path) -> bytes:
    if not path.is_file():
        raise ValueError("it is a broken link, or no regular file")
    if not 0 < (size := path.stat().st_size) <= LARGEST:
        raise ValueError(f"it is over {LARGEST / 1e6:g} MB" if size else "it is empty")
    return path.read_bytes()


def _read_xml(file: Path, sidecar: Sidecar, said: Said) -> None:
    xmp = read_xmp(_content(sidecar.path))
    if xmp.fault:
        raise ValueError(xmp.fault)
    owner = Path(f"a.{xmp.extension}") if xmp.extension else None
    if is_video_name(owner) != is_video_name(file) if owner else sidecar.shared:
        said.borrowed += xmp.taken
    else:
        said.taken += xmp.taken
        said.written += xmp.written


def _read_takeout(sidecar: Sidecar, said: Said) -> bool:
    """Whether it is Takeout's, and for this file. Other programs put JSON beside pictures too."""
    text = as_text(_content(sidecar.path))
    try:
        record = json.loads(text, strict=False)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"it is not valid JSON ({error})") from error
    if not isinstance(record, dict) or "photoTakenTime" not in record:
        return False
    if sidecar.title and not _letters(record.get("title", sidecar.title)).startswith(
        _letters(sidecar.title)
    ):
        return False
    said.deleted |= record.get("trashed") is True and not sidecar.shared
    taken = record["photoTakenTime"]
    stamp = str(taken.get("timestamp") if isinstance(taken, dict) else taken).strip()
    reading = re.fullmatch(r"-?\d{1,11}(\.\d+)?", stamp) and times.unix_time(float(stamp))
    if not reading:
        raise ValueError(f"its photoTakenTime, {stamp[:40]!r}, is not a Unix time in the past")
    (said.borrowed if sidecar.shared else said.taken).append(reading)
    return True


def _originals(stem: str) -> Iterator[tuple[str, str]]:
    """The stems, each with its counter, under which Takeout may have described a file."""
    plain, counter = _without_counter(stem)
    yield stem, ""
    yield plain, counter
    base, dash, ending = plain.rpartition("-")
    was_cut = len(plain) >= _CUT
    if dash and any(word.startswith(ending) if was_cut else word == ending for word in _EDITED):
        yield base, counter
        if not counter:
            yield _without_counter(base)


def _cuts(name: str) -> list[str]:
    """It is cut by characters or by bytes."""
    cuts = name[:_CUT], name.encode(errors="replace")[:_CUT].decode(errors="ignore")
    return [cut.removesuffix(".") for cut in cuts if cut != name]


def _without_counter(stem: str) -> tuple[str, str]:
    parts = _COUNTER.fullmatch(stem)
    assert parts
    return parts[1], parts[2] or ""


def _key(name: str) -> str:
    return unicodedata.normalize("NFC", name).lower()


def _letters(title: object) -> str:
    """Takeout replaces punctuation in names, and a wrong encoding garbles all but ASCII."""
    return re.sub(r"[^a-z0-9]", "", _key(str(title)))

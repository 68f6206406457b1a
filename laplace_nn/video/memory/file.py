"""A video memory as an episodic timeline with extras, and back.

docs/reference/memory-files.md specifies the extras.
"""

import itertools
import math
import os
import shutil
import warnings
from collections.abc import Mapping, Sequence
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from laplace_nn import EpisodicTimeline, Timescales
from laplace_nn.core import episodic_file
from laplace_nn.core.durations import say_duration
from laplace_nn.storage import memory_file
from laplace_nn.storage.sealed_file import MemoryFileError, refusal
from laplace_nn.video.memory import folded
from laplace_nn.video.memory.capture import Capture
from laplace_nn.video.memory.catalogue import Catalogue
from laplace_nn.video.memory.lazy_encoder import LazyEncoder
from laplace_nn.video.memory.recording import Recording

VERSION = 3  # of `extras["video"]` and the keyframes
_UNITS_PER_DECADE = 16
# The centre is the mean embedding, but no longer than this. Or the only picture of a memory would
# be written as zeros, which mean a gap.
_LONGEST_CENTRE = 0.95
_FADED = 30  # times the slowest working unit; nothing earlier is left in it
_OPTIONAL = ("dated_by", "zone_by", "photos", "digest", "stamp", "cached", "merged")
_BLOCK = 512  # steps, which stay in cache


def timescales(fps: float, span: float) -> tuple[Timescales, Timescales]:
    """The working and the episodic units, for episodes of some seconds at any age up to `span`."""
    shortest = max(1.0, 2 / fps)
    if span < 10 * shortest:
        raise ValueError(f"the span must be at least {say_duration(10 * shortest)}")
    units = 1 + round(_UNITS_PER_DECADE * math.log10(span / (2 * shortest)))
    return Timescales(shortest, 8 * shortest, 6), Timescales(2 * shortest, span, units, 16, g=1)


def centre_of(recordings: Sequence[Recording], features: int) -> Tensor:
    total = torch.zeros(features, dtype=torch.float64)
    for each in recordings:
        total += each.seconds.float() @ each.vectors
    mean = total / max(sum(each.length for each in recordings), 1e-9)
    return (mean * (_LONGEST_CENTRE / mean.norm()).clamp(max=1)).float()


def fill(
    timeline: EpisodicTimeline, catalogue: Catalogue, encoder: LazyEncoder, centre: Tensor
) -> None:
    """Write a catalogue to an empty timeline that keeps its history."""
    recordings, fps = catalogue.recordings, catalogue.fps
    if recordings:
        inputs, gaps = _steps(catalogue, centre)
        recent = gaps.flip(0).cumsum(0).flip(0) - gaps <= _FADED * timeline.working.tau_max
        timeline.write(inputs[None, recent], gaps[None, recent])
        timeline.load_state_dict(
            timeline.state_dict() | {"inputs": inputs[None], "gaps": gaps[None]}
        )
    pictures = [
        (each.start + (frame + 1) / fps, jpeg)
        for each in recordings
        for frame, jpeg in sorted(each.pictures.items())
    ]
    data = bytearray().join(jpeg for _, jpeg in pictures)
    if encoder.identity is not None:
        timeline.extras["encoder"] = encoder.identity
    timeline.extras |= {
        "centre": centre,
        "video": {
            "version": VERSION,
            "encoder": {"name": encoder.name, "settings": encoder.settings},
            "fps": fps,
            "frames": catalogue.frames,
            "recordings": [_entry(each, fps) for each in recordings if each.path is not None],
            **({"forgotten": sorted(catalogue.forgotten)} if catalogue.forgotten else {}),
        },
        "keyframes/times": torch.tensor([time for time, _ in pictures], dtype=torch.float64),
        "keyframes/sizes": torch.tensor([len(jpeg) for _, jpeg in pictures], dtype=torch.long),
        "keyframes/jpeg": torch.from_numpy(np.frombuffer(data, np.uint8)),
    }


def _steps(catalogue: Catalogue, centre: Tensor) -> tuple[Tensor, Tensor]:
    """The timeline's inputs and their durations. A gap is one step of zeros."""
    parts, durations, end = [], [], 0.0
    for each in [*catalogue.recordings, None]:
        if (pause := (catalogue.now if each is None else each.start) - end) > 1e-6:
            parts.append(centre[None])
            durations.append(torch.tensor([pause], dtype=torch.float64))
        if each is not None:
            parts.append(each.vectors)
            durations.append(each.seconds)
            end = each.end
    inputs = torch.cat(parts).sub_(centre)
    if catalogue.is_large:  # the file then holds them as float16
        for block in inputs.split(_BLOCK):
            block.copy_(block.half())
    return inputs, torch.cat(durations)


def _entry(recording: Recording, fps: float) -> dict[str, Any]:
    return {
        "path": recording.path,
        "start": recording.start,
        "frames": recording.frames(fps),
        "still": recording.still,
        **({"taken": recording.taken.isoformat()} if recording.taken else {}),
        **({"capture": recording.capture.as_json()} if recording.capture else {}),
        **{key: value for key in _OPTIONAL if (value := getattr(recording, key))},
    }


class Opened(NamedTuple):
    """A memory file. The steps of videos that never folded are kept apart from their timeline."""

    timeline: EpisodicTimeline
    inputs: Tensor  # [B,T,N], perhaps still mapped from the file, and in half precision
    gaps: Tensor


def load(path: Path) -> tuple[Opened, str]:
    """The file and its checksum. Loading its steps into a layer would copy them twice more."""

    def build(record: memory_file.Record) -> Opened:
        inputs, gaps = record.tensors["inputs"], record.tensors["gaps"]
        if "video" in record.extras and record.tensors["synapses"].ndim == 1 < gaps.ndim:
            record.tensors.update(inputs=inputs[:, :0], gaps=gaps[:, :0])
        return Opened(episodic_file.from_record(EpisodicTimeline, record), inputs, gaps)

    return memory_file.load(path, build, None)


def read(opened: Opened, path: Path) -> tuple[Catalogue, LazyEncoder]:
    """The videos in a file of any version."""
    extras = opened.timeline.extras
    if "video" not in extras:
        raise refusal(path, "`remember` did not make it, so it lists no videos; use Python")
    try:
        video = extras["video"]
        if video["version"] > VERSION:
            raise refusal(path, "a newer laplace-nn made it; upgrade laplace-nn")
        maker, fps, entries = video["encoder"], float(video["fps"]), video["recordings"]
        encoder = LazyEncoder(maker["name"], dict(maker["settings"]), extras.get("encoder"))
        catalogue = Catalogue(fps)
        if opened.gaps.ndim > 1:
            catalogue = _catalogue(opened, entries, fps)
        catalogue.forgotten = set(map(str, video.get("forgotten", ())))
        if sum(each.path is not None for each in catalogue.recordings) < len(entries):
            raise refusal(path, "it was reset, and no longer holds the videos that it lists")
    except MemoryFileError:
        raise
    except (KeyError, IndexError, TypeError, ValueError, RuntimeError) as error:
        raise refusal(path, f"its list of videos is damaged ({error!r})") from error
    return catalogue, encoder


def _catalogue(opened: Opened, entries: list[dict[str, Any]], fps: float) -> Catalogue:
    spans = [(entry["start"], entry["start"] + entry["frames"] / fps) for entry in entries]
    borders = torch.tensor(spans, dtype=torch.float64).flatten()
    timeline, was_folded = opened.timeline, folded.is_folded(opened.timeline)
    vectors, seconds, ends, now = (
        folded.steps(timeline, borders, fps) if was_folded else _footage(opened)
    )
    # An odd slot is a listed recording. Steps in an even one lie between two, and are unlisted.
    slots = torch.bucketize(ends - seconds / 2, borders)
    begins = torch.ones_like(slots, dtype=torch.bool)
    after_gap = (ends - seconds)[1:] - ends[:-1] > 1e-5
    begins[1:] = (slots.diff() != 0) | (after_gap & (slots[1:] % 2 == 0))
    first = begins.nonzero()[:, 0]
    counts = first.diff(append=first.new_tensor([len(slots)])).tolist()

    recordings, end = [], 0.0
    for slot, start, part, lengths in zip(
        slots[first].tolist(),
        (ends - seconds)[first].tolist(),
        vectors.split(counts),
        seconds.split(counts),
        strict=True,
    ):
        if slot % 2:
            start, recording = spans[slot // 2][0], _listed(entries[slot // 2], part, lengths, fps)
        else:
            recording = Recording(None, part, lengths, float(lengths.sum()))
        recording.start, recording.pause = start, max(0.0, round(start - end, 6))
        recording.merged |= was_folded
        recordings.append(recording)
        end = recording.end
    _add_pictures(recordings, timeline.extras, fps)
    catalogue = Catalogue(fps, recordings, tail=max(0.0, round(now - end, 4)))
    if recordings and catalogue.recordings == recordings:
        catalogue.share(vectors)
    return catalogue


def _footage(opened: Opened) -> tuple[Tensor, Tensor, Tensor, float]:
    """The steps that are no gaps: embeddings, durations and ends; and the time now."""
    inputs, gaps, centre = opened.inputs[0], opened.gaps[0], opened.timeline.extras["centre"]
    vectors, seen, count = torch.empty(inputs.shape, dtype=torch.float32), gaps > 0, 0
    for block, is_seen in zip(inputs.split(_BLOCK), seen.split(_BLOCK), strict=True):
        rows = vectors[count : count + len(block)].copy_(block)
        is_seen &= rows.norm(dim=1) > 0
        if (kept := int(is_seen.sum())) < len(block):
            rows[:kept] = rows[is_seen]
        rows[:kept] += centre
        count += kept
    ends = (gaps * seen).cumsum(0) + (gaps * ~seen).cumsum(0)  # apart, or years would round frames
    return vectors[:count], gaps[seen], ends[seen], float(gaps.sum())


def _listed(entry: Mapping[str, Any], vectors: Tensor, seconds: Tensor, fps: float) -> Recording:
    return Recording(
        entry["path"],
        vectors,
        seconds,
        entry["frames"] / fps,
        entry["still"],
        taken=datetime.fromisoformat(entry["taken"]) if "taken" in entry else None,
        capture=Capture.from_json(entry["capture"]) if "capture" in entry else None,
        **{key: entry[key] for key in _OPTIONAL if key in entry},
    )


def _add_pictures(recordings: list[Recording], extras: Mapping[str, Any], fps: float) -> None:
    if not recordings or "keyframes/times" not in extras:
        return
    times, sizes = extras["keyframes/times"], extras["keyframes/sizes"]
    data = extras["keyframes/jpeg"].numpy().data
    starts = torch.tensor([each.start for each in recordings], dtype=torch.float64)
    owners = (torch.bucketize(times - 0.5 / fps, starts) - 1).clamp(min=0)
    columns = owners, times, sizes, sizes.cumsum(0)
    for owner, time, size, end in zip(*(column.tolist() for column in columns), strict=True):
        each = recordings[owner]
        if 0 <= (frame := round((time - each.start) * fps) - 1) < each.frames(fps):
            each.pictures[frame] = data[end - size : end]


def keep_original(path: Path) -> None:
    """Give a version 1 file a second name, before a form that holds less replaces it."""
    names = (path.with_name(f"{path.name}.v1{f'-{n}' * (n > 1)}") for n in itertools.count(1))
    spare = next(name for name in names if not os.path.lexists(name))
    try:
        spare.hardlink_to(path)
    except OSError:  # not every file system has links
        try:
            shutil.copy2(path, spare)
        except BaseException:
            spare.unlink(missing_ok=True)
            raise
    warnings.warn(
        f"today's form of {str(path)!r} holds merged frames and no synapses, so the old file is "
        f"kept whole as {str(spare)!r}. The memory does not need it, and `forget` leaves it alone",
        stacklevel=3,
    )


def foreign(extras: Mapping[str, Any]) -> dict[str, Any]:
    """The extras that are a user's own."""
    reserved = ("encoder", "centre", "video")
    return {k: v for k, v in extras.items() if k not in reserved and not k.startswith("keyframes/")}

"""What a memory holds, as JSON values."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

from laplace_nn import EpisodicTimeline
from laplace_nn.storage.sealed_file import resolve
from laplace_nn.video.memory import file
from laplace_nn.video.memory.catalogue import Catalogue
from laplace_nn.video.memory.folded import is_folded


def summarise_file(path: Path) -> dict[str, Any]:
    """Any memory file. A plain timeline lists no recordings, and its folded steps are uncounted."""
    opened = file.load(resolve(path))[0]
    timeline = opened.timeline
    summary = of_timeline(timeline, path)
    if "video" in timeline.extras:
        summary["synapse_bytes"] = summary["synapse_bytes"] or 0  # for videos, always a number
        return summary | of_catalogue(file.read(opened, path)[0])
    frames = None if summary["folded"] else int(timeline.gaps.count_nonzero(-1).max())
    return summary | {"frames": frames, "duration_seconds": _elapsed(timeline)}


def of_timeline(timeline: EpisodicTimeline, path: Path | None) -> dict[str, Any]:
    encoder = timeline.extras.get("encoder")
    return {
        "file": path and str(path),
        "frames": None,
        "duration_seconds": None,
        "fps": None,
        "encoder": encoder if isinstance(encoder, dict | str) else None,
        "features": timeline.n_features,
        "working": asdict(timeline.working),
        "episodic": asdict(timeline.episodic),
        "storage": timeline.storage,
        "folded": is_folded(timeline),
        "size_bytes": resolve(path).stat().st_size if path and resolve(path).exists() else None,
        "synapse_bytes": _synapse_bytes(timeline),
        "recordings": [],
    }


def of_catalogue(catalogue: Catalogue) -> dict[str, Any]:
    fps, now = catalogue.fps, catalogue.now
    recordings = [
        {
            "file": each.path,
            "frames": each.frames(fps),
            "duration_seconds": round(each.length, 3),
            "ago_seconds": round(max(0, now - each.start - 1 / fps), 3),
            "date": each.taken and each.taken.isoformat(),
            "dated_by": each.dated_by,
            "zone_by": each.zone_by,
            "still": each.still,
        }
        for each in catalogue.recordings
        if each.path is not None
    ]
    return {
        "frames": catalogue.frames,
        "duration_seconds": now,
        "fps": fps,
        "recordings": recordings,
    }


def _elapsed(timeline: EpisodicTimeline) -> float:
    """The time since the first write, gaps included, in the longest batch row."""
    if timeline.gaps.ndim == 1:
        return 0.0
    folded = timeline.moment_times[..., 1].amax(1) if is_folded(timeline) else 0
    return round(float((timeline.gaps.sum(1) + folded).max()), 6)  # the sum is not exact


def _synapse_bytes(timeline: EpisodicTimeline) -> int | None:
    """What the synapses of one stream take, or will: most of a file that has stopped growing."""
    if timeline.storage == "history":
        return None
    steps = timeline.store.break_even(timeline.basis)
    return steps * timeline.n_features * timeline.synapses.element_size()

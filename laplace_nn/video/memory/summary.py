"""What a memory file holds."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

from laplace_nn import EpisodicTimeline
from laplace_nn.storage.sealed_file import resolve
from laplace_nn.video.memory.video_memory import VideoMemory, elapsed, is_folded


def summarise(timeline: EpisodicTimeline, path: Path) -> dict[str, Any]:
    """A memory saved from Python lists no recordings, and its folded frames are uncounted."""
    frames, fps, recordings = None, None, []
    if "video" in timeline.extras:
        memory = VideoMemory(timeline, path)
        frames, fps = memory.frames, memory.fps
        recordings = [
            {
                "file": each.path,
                "frames": each.frames,
                "duration_seconds": round(each.frames / fps, 3),
                "ago_seconds": round(memory.catalogue.ages(each)[1], 3),
            }
            for each in memory.catalogue.recordings
        ]
    elif not is_folded(timeline):
        frames = int(timeline.gaps.count_nonzero(-1).max())
    encoder = timeline.extras.get("encoder")
    return {
        "file": str(path),
        "frames": frames,
        "duration_seconds": elapsed(timeline),
        "fps": fps,
        "encoder": encoder if isinstance(encoder, dict | str) else None,
        "features": timeline.n_features,
        "working": asdict(timeline.working),
        "episodic": asdict(timeline.episodic),
        "storage": timeline.storage,
        "folded": is_folded(timeline),
        "size_bytes": resolve(path).stat().st_size,
        "synapse_bytes": _synapse_bytes(timeline),
        "recordings": recordings,
    }


def _synapse_bytes(timeline: EpisodicTimeline) -> int | None:
    """What the synapses of one stream take, or will: most of a file that has stopped growing."""
    if timeline.storage == "history":
        return None
    return (
        timeline.store.break_even(timeline.basis)
        * timeline.n_features
        * timeline.synapses.element_size()
    )

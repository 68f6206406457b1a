"""What a memory file holds, for programs and for people."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

from laplace_nn import EpisodicTimeline
from laplace_nn.cli.durations import say_duration
from laplace_nn.cli.memory.catalogue import file_name
from laplace_nn.cli.memory.video_memory import VideoMemory, elapsed, is_folded
from laplace_nn.cli.options import columns, plural, say_size
from laplace_nn.layers.memory_file import name_encoder
from laplace_nn.storage.sealed_file import resolve

_LISTED = 20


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
    return timeline._break_even() * timeline.n_features * timeline.synapses.element_size()


def summary_lines(summary: dict[str, Any]) -> list[str]:
    fps, episodic, recordings = summary["fps"], summary["episodic"], summary["recordings"]
    say = say_duration if fps else "{:g}".format  # Python's unit of time may be anything
    frames = "uncounted" if summary["frames"] is None else f"{summary['frames']:,}"
    size = say_size(summary["size_bytes"])
    if summary["synapse_bytes"] and not summary["folded"]:
        size += f"; it stops growing at about {say_size(summary['synapse_bytes'])}"
    rows = [
        ["Frames", f"{frames} ({say(summary['frames'] / fps)} at {fps:g} fps)" if fps else frames],
        ["Began", f"{say(summary['duration_seconds'])} ago"],
        ["Timeline", f"{say(episodic['tau_min'])} to {say(episodic['tau_max'])} ago"],
        ["Encoder", name_encoder(summary["encoder"]) if summary["encoder"] else "not named"],
        ["Size", size],
    ]
    lines = [summary["file"], *columns(rows)]
    if recordings:
        rest = f", the latest {_LISTED} of them" if len(recordings) > _LISTED else ""
        listed = [
            [
                f"{say(each['ago_seconds'])} ago",
                say(each["duration_seconds"]),
                file_name(each["file"]),
            ]
            for each in recordings[-_LISTED:]
        ]
        lines += ["", f"{plural(len(recordings), 'recording')}{rest}:"]
        lines += columns([["Began", "Length", "File"], *listed])
    return lines

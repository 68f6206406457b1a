"""`laplace-nn info`."""

from typing import Any

from laplace_nn.cli.options import AsJson, MemoryFile, columns, plural, say_size, show
from laplace_nn.core.durations import say_duration

_LISTED = 20
_DATED_BY = {"sidecar": "its sidecar", "name": "its name", "modified": "its modification time"}
_GUESSED = {"neighbours": "zone guessed from its neighbours", "computer": "zone guessed"}


def info(file: MemoryFile, as_json: AsJson = False) -> None:
    """Check a memory file, and show what it holds."""
    from laplace_nn.video.memory.summary import summarise_file

    summary = summarise_file(file)
    show(summary, _lines(summary), as_json)


def _lines(summary: dict[str, Any]) -> list[str]:
    from laplace_nn.storage.memory_file import name_encoder
    from laplace_nn.video.memory.names import short_names

    fps, episodic, recordings = summary["fps"], summary["episodic"], summary["recordings"]
    say = say_duration if fps else "{:g}".format  # Python's unit of time may be anything
    frames = "uncounted" if summary["frames"] is None else f"{summary['frames']:,}"
    size = say_size(summary["size_bytes"])
    if summary["synapse_bytes"] and not (summary["folded"] or fps):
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
        names = short_names(each["file"] for each in recordings)
        listed = [
            [
                each["date"][:19].replace("T", " ")
                if each["date"]
                else f"{say(each['ago_seconds'])} ago",
                "photo" if each["still"] and each["date"] else say(each["duration_seconds"]),
                names[each["file"]] + _remarks(each),
            ]
            for each in recordings[-_LISTED:]
        ]
        lines += ["", f"{plural(len(recordings), 'recording')}{rest}:"]
        lines += columns([["Began", "Length", "File"], *listed])
    return lines


def _remarks(recording: dict[str, Any]) -> str:
    source, remarks = recording["dated_by"], []
    if source in _DATED_BY:
        remarks.append(f" (dated by {_DATED_BY[source]})")
    if recording["zone_by"] in _GUESSED and source != "modified":
        remarks.append(f" ({_GUESSED[recording['zone_by']]})")
    return "".join(remarks)

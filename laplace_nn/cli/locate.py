"""`laplace-nn locate`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from laplace_nn.cli.options import AsJson, Device, MemoryFile, MovedWeights, columns, show
from laplace_nn.core.durations import say_duration

if TYPE_CHECKING:
    from laplace_nn.video.memory.search import Match

# CLIP's texts and images lie in separate cones, so even a true caption has a low cosine.
_TEXT_THRESHOLD, _IMAGE_THRESHOLD = 0.25, 0.8
_MOST_CUE_FRAMES = 256


def locate(
    file: MemoryFile,
    text: Annotated[str | None, typer.Option(help="A description. It needs CLIP.")] = None,
    image: Annotated[
        Path | None, typer.Option(help="A picture, or a clip of which any frame may match.")
    ] = None,
    threshold: Annotated[
        float | None,
        typer.Option(
            help=f"The least cosine that is a match: by default {_TEXT_THRESHOLD} for a text, "
            f"and {_IMAGE_THRESHOLD} for an image."
        ),
    ] = None,
    top: Annotated[int, typer.Option(min=1, help="The most matches to show.")] = 10,
    weights: MovedWeights = None,
    device: Device = None,
    as_json: AsJson = False,
) -> None:
    """Find when something was seen."""
    from laplace_nn.video import embed
    from laplace_nn.video.memory.search import search
    from laplace_nn.video.memory.video_memory import VideoMemory

    if (text is None) == (image is None):
        raise ValueError("give either --text or --image")
    if text is not None and not text.strip():
        raise ValueError("--text is empty")
    if threshold is None:
        threshold = _IMAGE_THRESHOLD if text is None else _TEXT_THRESHOLD
    if not -1 <= threshold <= 1:
        raise ValueError(f"--threshold is a cosine, from -1 to 1, not {threshold:g}")
    memory = VideoMemory.load(file)
    encoder = memory.encoder(weights=weights, device=device)
    if image is None:
        cue = encoder.encode_text([str(text)])
    else:
        cue = embed(image, encoder, memory.fps).vectors
    matches, closest = search(memory, cue[:: 1 + len(cue) // _MOST_CUE_FRAMES], threshold, top)

    if matches:
        lines = ["Best first:", *columns([_row(match) for match in matches])]
    else:
        lines = [f"No match: nothing reaches --threshold {threshold:g}. The closest is:"]
        lines += columns([_row(closest)[:3]])
    answer = {
        "matches": [match.as_json() for match in matches],
        "closest": closest.as_json(),
        "threshold": threshold,
    }
    show(answer, lines, as_json)


def _row(match: "Match") -> list[str]:
    rough = f" (give or take {say_duration(match.uncertainty)})" if match.uncertainty >= 0.5 else ""
    return [
        f"{say_duration(match.place.ago_seconds)} ago",
        f"{match.place}{rough}",
        f"score {match.score:.2f}",
        f"seen for {say_duration(match.duration)}",
        f"then {match.following}" if match.following else "",
    ]

"""`laplace-nn locate`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from laplace_nn.cli.options import (
    AsJson,
    Device,
    MemoryFile,
    MovedWeights,
    Report,
    Strict,
    columns,
    show_with_report,
)
from laplace_nn.core.durations import say_duration

if TYPE_CHECKING:
    from laplace_nn.video import Match


def locate(
    file: MemoryFile,
    text: Annotated[str | None, typer.Option(help="A description. It needs CLIP.")] = None,
    image: Annotated[
        Path | None, typer.Option(help="A picture, or a clip of which any frame may match.")
    ] = None,
    threshold: Annotated[
        float | None,
        typer.Option(help="The least cosine that is a match. By default it adapts to the memory."),
    ] = None,
    top: Annotated[int, typer.Option(min=1, help="The most matches to show.")] = 10,
    report: Report = None,
    weights: MovedWeights = None,
    device: Device = None,
    strict: Strict = False,
    as_json: AsJson = False,
) -> None:
    """Find when something was seen."""
    if (text is None) == (image is None):
        raise ValueError("give either --text or --image")

    from laplace_nn.video import VideoMemory

    memory = VideoMemory.load(file, weights=weights, device=device)
    found = memory.locate(
        image, text=text, threshold=threshold, top=top, report=report, strict=strict
    )
    if found.matches:
        lines = ["Best first:", *columns([_row(match) for match in found.matches])]
    else:
        lines = [f"No match: nothing reaches --threshold {found.threshold:g}. The closest is:"]
        lines += columns([_row(found.closest)[:3]])
    show_with_report(found.as_json(), lines, report, as_json)


def _row(match: "Match") -> list[str]:
    spread, place = match.uncertainty_seconds, match.place
    return [
        place.when,
        f"{place} (give or take {say_duration(spread)})" if spread >= 0.5 else str(place),
        f"score {match.score:.2f}",
        "" if place.photo and place.date else f"seen for {say_duration(match.duration_seconds)}",
        f"then {match.followed_by}" if match.followed_by else "",
    ]

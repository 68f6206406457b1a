"""`laplace-nn recall`."""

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
from laplace_nn.core.durations import parse_duration, say_duration

if TYPE_CHECKING:
    from laplace_nn.video import Answer


def recall(
    context: typer.Context,
    file: MemoryFile,
    ago: Annotated[
        str | None,
        typer.Option(
            metavar="DURATION",
            help="When, counted back from the last frame: 90, 90s, 1.5min, 2h, 1:30.",
        ),
    ] = None,
    at: Annotated[
        str | None,
        typer.Option(metavar="DATE", help="When, as a date: 2019-05-03, '3 May 2019 14:30', 2019."),
    ] = None,
    cue: Annotated[
        Path | None,
        typer.Option(
            metavar="CLIP",
            help="A clip or still to ask about, in place of the memory's last seconds.",
        ),
    ] = None,
    label: Annotated[
        list[str] | None,
        typer.Option(
            metavar="TEXT_OR_IMAGE", help="Possible answers, each of which gets a probability."
        ),
    ] = None,
    threshold: Annotated[
        float | None,
        typer.Option(help="The least score that is a match. By default it adapts to the memory."),
    ] = None,
    report: Report = None,
    weights: MovedWeights = None,
    device: Device = None,
    strict: Strict = False,
    as_json: AsJson = False,
) -> None:
    """Ask what came after this, that time."""
    if (ago is None) == (at is None):
        context.fail("give either --ago or --at")
    age = None if ago is None else parse_duration(ago, "--ago")
    if not all(name.strip() for name in label or []):
        raise ValueError("--label is empty")

    from laplace_nn.video import VideoMemory

    memory = VideoMemory.load(file, weights=weights, device=device)
    answer = memory.recall(
        age, at=at, cue=cue, labels=label, report=report, strict=strict, threshold=threshold
    )
    subject = f"{memory.present()} (the present)" if cue is None else cue.absolute().name
    show_with_report(answer.as_json(), _lines(answer, subject), report, as_json)


def _lines(answer: "Answer", subject: str) -> list[str]:
    from laplace_nn.video.memory.labels import short_labels

    lines = [f"What came after {subject}, {answer.when}?"]
    if sight := answer.sight:
        lines.append(f"Seen in {sight}, {sight.when} (score {answer.score:.2f}). Then:")
    lines += columns([[f"+{say_duration(t)}", str(place), place.when] for t, place in answer.next])
    lines += [answer.note] if answer.note else []
    if not sight and (closest := answer.closest):
        lines.append(f"The closest is {closest}, {closest.when} ({answer.verdict}).")
    if shares := answer.probabilities:
        ranked = sorted(zip(shares.values(), short_labels(list(shares)), strict=True), reverse=True)
        lines += ["", "Labels:", *columns([[f"{share:4.0%}", name] for share, name in ranked])]
        if len(shares) == 1:
            lines.append("A single label always gets 100%; give two or more to choose between.")
    return lines

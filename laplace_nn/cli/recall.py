"""`laplace-nn recall`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from laplace_nn.cli.options import AsJson, Device, MemoryFile, MovedWeights, columns, show
from laplace_nn.cli.remember import DEFAULT_HOLD
from laplace_nn.core.durations import parse_duration, say_duration

if TYPE_CHECKING:
    from laplace_nn.video.memory.answers import Answer


def recall(
    file: MemoryFile,
    ago: Annotated[
        str,
        typer.Option(
            metavar="DURATION",
            help="When, counted back from the last frame: 90, 90s, 1.5min, 2h, 1:30.",
        ),
    ],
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
    report: Annotated[
        Path | None,
        typer.Option(metavar="OUT.html", help="Write a page on which a slider moves through time."),
    ] = None,
    weights: MovedWeights = None,
    device: Device = None,
    as_json: AsJson = False,
) -> None:
    """Ask what came after this, that time."""
    from laplace_nn.video import embed
    from laplace_nn.video.memory.answers import answer, nearest_pointer, pointers
    from laplace_nn.video.memory.labels import read_labels
    from laplace_nn.video.memory.report import check_destination, write_report
    from laplace_nn.video.memory.video_memory import VideoMemory

    age = parse_duration(ago, "--ago")
    if report is not None:
        report = report.expanduser()
        check_destination(report)
    memory = VideoMemory.load(file)
    pointer = nearest_pointer(memory, age)
    labels = played = cue_file = None
    if label or cue is not None:
        encoder = memory.encoder(weights=weights, device=device)
        labels = read_labels(label, memory, encoder) if label else None
        if cue is not None:
            vectors = embed(cue, encoder, memory.fps).vectors
            played, cue_file = memory.shown(vectors, DEFAULT_HOLD), (cue, len(vectors))

    ages = [pointer] if report is None else pointers(memory)
    answers, chosen = answer(memory, ages, played, labels), ages.index(pointer)
    subject = f"{memory.catalogue.place(0)} (the present)" if cue is None else cue.absolute().name
    lines = _lines(answers[chosen], subject, labels.short_names if labels else [])
    if report is not None:
        write_report(report, memory, answers, chosen, cue_file, labels)
        lines += ["", f"Report: {report}"]
    written = None if report is None else str(report)
    show({"ago_seconds": age, **answers[chosen].as_json(), "report": written}, lines, as_json)


def _lines(answer: "Answer", subject: str, labels: list[str]) -> list[str]:
    lines = [f"What came after {subject}, about {say_duration(answer.pointer)} ago?"]
    rows = [
        [
            f"+{say_duration(step.after)}",
            str(step.place),
            f"{say_duration(step.place.ago_seconds)} ago",
            f"likeness {step.score:.2f}",
        ]
        for step in answer.clear_steps
    ]
    lines += columns(rows) + ([answer.note] if answer.note else [])
    if answer.probabilities:
        ranked = sorted(zip(answer.probabilities.values(), labels, strict=True), reverse=True)
        lines += ["", "Labels:", *columns([[f"{share:4.0%}", name] for share, name in ranked])]
        if len(labels) == 1:
            lines.append("A single label always gets 100%; give two or more to choose between.")
    return lines

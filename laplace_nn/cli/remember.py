"""`laplace-nn remember`."""

from pathlib import Path
from typing import Annotated

import typer

from laplace_nn.cli import writing
from laplace_nn.cli.options import AsJson, Device, Strict, plural, show, tell
from laplace_nn.core.durations import parse_duration, say_duration

_LONGEST_HOLD = 3600


def remember(
    videos: Annotated[
        list[Path],
        typer.Argument(
            metavar="VIDEO",
            help="Videos, stills or folders of frames, oldest first.",
            readable=False,
        ),
    ],
    memory: writing.Destination,
    gap: Annotated[
        str,
        typer.Option(metavar="DURATION", help="The time that passes before each file, such as 3h."),
    ] = "0",
    hold: Annotated[
        str, typer.Option(metavar="DURATION", help="How long a still is shown.")
    ] = "4s",
    encoder: writing.Encoder = None,
    fps: writing.Fps = None,
    span: writing.Span = None,
    model: writing.Model = None,
    weights: writing.Weights = None,
    device: Device = None,
    strict: Strict = False,
    as_json: AsJson = False,
) -> None:
    """Watch videos, and add them to a memory. Either all of them are added, or none."""
    from laplace_nn.video.frames import check_source

    pause, shown = parse_duration(gap, "--gap"), parse_duration(hold, "--hold")
    if not 0 < shown <= _LONGEST_HOLD:
        raise ValueError(f"--hold must be above 0 and at most {say_duration(_LONGEST_HOLD)}")
    sources = [check_source(video, writing.DEFAULT_FPS if fps is None else fps) for video in videos]

    with writing.alone(memory):
        options = {"model": model, "weights": weights, "device": device}
        target = writing.open_or_create(memory, encoder, fps, span, "1y", **options)
        before = target.info()["frames"]
        again = [str(source) for source in dict.fromkeys(sources) if source in target]
        for source in sources:
            target.remember(source, gap=pause, hold=shown, strict=strict)
        target.save(memory)
        info = target.info()

    for path in again:
        tell(f"{path} was already in this memory, and is now in it once more")
    added = info["frames"] - before
    lines = [
        f"Remembered {say_duration(added / target.fps)} from {plural(len(sources), 'file')}.",
        writing.say_holdings(info),
    ]
    show({"added_frames": added, "already_there": again, **info}, lines, as_json)

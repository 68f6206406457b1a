"""`laplace-nn remember`."""

import sys
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from laplace_nn.cli.options import AsJson, Device, plural, printable, say_size, show
from laplace_nn.core.durations import parse_duration, say_duration

if TYPE_CHECKING:
    from laplace_nn.video import FrameEncoder
    from laplace_nn.video.memory.video_memory import VideoMemory

DEFAULT_FPS, DEFAULT_SPAN, DEFAULT_HOLD = 12.0, "1y", 4.0
_LONGEST_HOLD = 3600
_NEW = "For a new memory"


def remember(
    videos: Annotated[
        list[Path],
        typer.Argument(
            metavar="VIDEO",
            help="Videos, stills or folders of frames, oldest first.",
            readable=False,
        ),
    ],
    memory: Annotated[
        Path,
        typer.Option(metavar="FILE", help="The memory to create or add to.", readable=False),
    ],
    gap: Annotated[
        str,
        typer.Option(metavar="DURATION", help="The time that passes before each file, such as 3h."),
    ] = "0",
    hold: Annotated[
        str, typer.Option(metavar="DURATION", help="How long a still is shown.")
    ] = f"{DEFAULT_HOLD:g}s",
    encoder: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="clip (the default) understands text; thumbnail needs no download.",
            rich_help_panel=_NEW,
        ),
    ] = None,
    fps: Annotated[
        float | None,
        typer.Option(help=f"Frames a second; {DEFAULT_FPS:g} by default.", rich_help_panel=_NEW),
    ] = None,
    span: Annotated[
        str | None,
        typer.Option(
            metavar="DURATION",
            help=f"How far back recall reaches; {DEFAULT_SPAN} by default.",
            rich_help_panel=_NEW,
        ),
    ] = None,
    model: Annotated[
        str | None,
        typer.Option(help="An open_clip model; ViT-B-32 by default.", rich_help_panel=_NEW),
    ] = None,
    weights: Annotated[
        str | None,
        typer.Option(help="CLIP weights: a tag, a file or a folder.", rich_help_panel=_NEW),
    ] = None,
    device: Device = None,
    as_json: AsJson = False,
) -> None:
    """Watch videos, and add them to a memory. Either all of them are added, or none."""
    from laplace_nn.storage.sealed_file import locked, resolve
    from laplace_nn.video import embed
    from laplace_nn.video.frames import check_source
    from laplace_nn.video.memory.summary import summarise
    from laplace_nn.video.memory.video_memory import VideoMemory, new_timeline

    pause, shown = parse_duration(gap, "--gap"), parse_duration(hold, "--hold")
    reach = parse_duration(DEFAULT_SPAN if span is None else span, "--span")
    if not 0 < shown <= _LONGEST_HOLD:
        raise ValueError(f"--hold must be above 0 and at most {say_duration(_LONGEST_HOLD)}")
    rate = DEFAULT_FPS if fps is None else fps
    sources = [check_source(video, rate) for video in videos]
    file = resolve(memory)

    with ExitStack() as stack:
        try:
            stack.enter_context(locked(file, timeout=0))
        except TimeoutError as error:
            print(printable(f"{error}; waiting"), file=sys.stderr)
            stack.enter_context(locked(file))
        old = VideoMemory.load(memory) if file.exists() else None
        if old is not None:
            _check_unchanged(old, fps, None if span is None else reach)
            rate = old.fps
        seer = _encoder(old, encoder, model=model, weights=weights, device=device)
        target = old or VideoMemory(new_timeline(seer, rate, reach), memory)
        before = target.frames
        target.append([(each, embed(each, seer, rate).vectors) for each in sources], pause, shown)
        target.timeline.save(file)
        summary = summarise(target.timeline, memory)

    added = target.frames - before
    back, size = say_duration(summary["duration_seconds"]), say_size(summary["size_bytes"])
    lines = [
        f"Remembered {say_duration(added / rate)} from {plural(len(sources), 'file')}.",
        f"{memory} holds {plural(target.frames, 'frame')}, reaches back {back}, and takes {size}.",
    ]
    show({"added_frames": added, **summary}, lines, as_json)


def _check_unchanged(old: "VideoMemory", fps: float | None, span: float | None) -> None:
    reach = old.timeline.episodic.tau_max
    for given, stored, option in [
        (fps, old.fps, f"--fps {old.fps:g}"),
        (span, reach, f"--span {say_duration(reach)!r}"),
    ]:
        if given not in (None, stored):
            raise ValueError(
                f"{str(old.path)!r} was made with {option}; leave the option out, or use a new file"
            )


def _encoder(old: "VideoMemory | None", name: str | None, **clip: str | None) -> "FrameEncoder":
    from laplace_nn.video.memory.video_memory import open_encoder

    if old is not None:
        if name not in (None, old.encoder_name):
            raise ValueError(
                f"{str(old.path)!r} was made with the {old.encoder_name} encoder, and cannot be "
                f"used with {name}; leave out --encoder, or use a new file"
            )
        return old.encoder(**clip)
    return open_encoder("clip" if name is None else name, {}, **clip)

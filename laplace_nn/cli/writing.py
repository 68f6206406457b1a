"""What the commands that change a memory share."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from laplace_nn.cli.options import plural, say_size, tell
from laplace_nn.core.durations import parse_duration, say_duration

if TYPE_CHECKING:
    from laplace_nn.video import VideoMemory

NEW = "For a new memory"
DEFAULT_FPS = 12.0

Destination = Annotated[
    Path, typer.Option(metavar="FILE", help="The memory to create or add to.", readable=False)
]
Encoder = Annotated[
    str | None,
    typer.Option(
        metavar="NAME",
        help="clip (the default) understands text; dinov2 knows a place when it sees it again; "
        "thumbnail needs no download.",
        rich_help_panel=NEW,
    ),
]
Fps = Annotated[
    float | None,
    typer.Option(help=f"Frames a second; {DEFAULT_FPS:g} by default.", rich_help_panel=NEW),
]
Span = Annotated[
    str | None,
    typer.Option(
        metavar="DURATION", help="How far back the episodic units reach.", rich_help_panel=NEW
    ),
]
Model = Annotated[
    str | None,
    typer.Option(
        help="For clip, an open_clip model (ViT-B-32 by default). For dinov2, an image model of "
        "transformers or timm, by name or folder (facebook/dinov2-small by default).",
        rich_help_panel=NEW,
    ),
]
Weights = Annotated[
    str | None, typer.Option(help="CLIP weights: a tag, a file or a folder.", rich_help_panel=NEW)
]


@contextmanager
def alone(path: Path) -> Iterator[None]:
    """Keep other writers out, and say so when waiting for one."""
    from laplace_nn.storage.sealed_file import locked, resolve

    with ExitStack() as stack:
        try:
            stack.enter_context(locked(resolve(path), timeout=0))
        except TimeoutError as error:
            tell(f"{error}; waiting")
            stack.enter_context(locked(resolve(path)))
        yield


def open_or_create(
    path: Path,
    encoder: str | None,
    fps: float | None,
    span: str | None,
    default_span: str,
    **options: str | None,
) -> "VideoMemory":
    from laplace_nn.storage.sealed_file import resolve
    from laplace_nn.video import VideoMemory

    reach = parse_duration(default_span if span is None else span, "--span")
    if not resolve(path).exists():
        name = "clip" if encoder is None else encoder
        return VideoMemory(name, DEFAULT_FPS if fps is None else fps, reach, **options)
    memory = VideoMemory.load(path, encoder, **options)
    for differs, option in [
        (fps not in (None, memory.fps), f"--fps {memory.fps:g}"),
        (span is not None and reach != memory.span, f"--span {say_duration(memory.span)!r}"),
    ]:
        if differs:
            raise ValueError(
                f"{str(path)!r} was made with {option}; leave the option out, or use a new file"
            )
    return memory


def say_holdings(info: dict[str, Any]) -> str:
    files, frames = plural(len(info["recordings"]), "file"), plural(info["frames"], "frame")
    back, size = say_duration(info["duration_seconds"]), say_size(info["size_bytes"])
    return f"{info['file']} holds {frames} from {files}, reaches back {back}, and takes {size}."

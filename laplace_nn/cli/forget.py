"""`laplace-nn forget`."""

from typing import Annotated

import typer

from laplace_nn.cli import writing
from laplace_nn.cli.options import AsJson, MemoryFile, columns, plural, show


def forget(
    file: MemoryFile,
    videos: Annotated[
        list[str],
        typer.Argument(metavar="VIDEO", help="Paths, folders, or names as the answers give them."),
    ],
    as_json: AsJson = False,
) -> None:
    """Remove videos or photos from a memory, with their pictures. The files themselves stay."""
    from laplace_nn.video import VideoMemory

    with writing.alone(file), VideoMemory.editing(file) as memory:
        paths = memory.forget(*videos)
    info = memory.info()
    lines = [f"Forgot {plural(len(paths), 'file')}:", *columns([[path] for path in paths])]
    show({"forgotten": paths, **info}, [*lines, writing.say_holdings(info)], as_json)

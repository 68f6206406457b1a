"""A data set lies where the user says, or is downloaded once into the cache."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from http.client import HTTPException
from pathlib import Path
from tempfile import TemporaryDirectory
from urllib.request import urlopen

from filelock import FileLock

from laplace_nn.video.cache import default_folder

_TIMEOUT_SECONDS = 30
LARGEST = 200 * 2**20  # bytes in a file, packed or unpacked


def locate(
    root: str | None, name: str, fill: Callable[[Path], object], source: str | None = None
) -> Path:
    """`root`, or else the cache's folder `name`.

    `fill` downloads into an empty folder, and raises `OSError` or `ValueError` unless what came
    can be read. Only a whole download enters the cache. A failure names `source`, or else `name`.
    """
    if root is not None:
        path = Path(str(root)).expanduser()
        if not path.exists():
            raise FileNotFoundError(f"data.root does not exist: {str(path)!r}")
        return path
    folder = default_folder(name)
    folder.parent.mkdir(parents=True, exist_ok=True)
    advice = "download the files yourself, and pass data.root=FOLDER"
    with FileLock(folder.with_suffix(".lock")):
        if not folder.exists():
            with drafted(folder) as draft, explained(source or f"the {name} data", advice):
                draft.mkdir()
                fill(draft)
    return folder


def fetch(url: str, largest: int = LARGEST) -> bytes:
    """The whole content at `url`."""
    try:
        with urlopen(url, timeout=_TIMEOUT_SECONDS) as response:
            content = response.read(largest + 1)
            promised = response.headers.get("Content-Length")
    except (OSError, HTTPException, ValueError) as error:
        raise OSError(f"{url}: {getattr(error, 'reason', error)}") from error
    if len(content) > largest:
        raise OSError(f"{url} has more than {largest // 2**20} MB")
    if promised is not None and len(content) != int(promised):
        raise OSError(f"{url} was cut short")
    return content


@contextmanager
def drafted(path: Path) -> Iterator[Path]:
    """A name for a new file or folder, which becomes `path` unless the block raises."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with TemporaryDirectory(dir=path.parent) as drafts:
        yield (draft := Path(drafts, path.name))
        draft.replace(path)


@contextmanager
def explained(source: str, advice: str) -> Iterator[None]:
    """Turn a failure into one that says what could not be had, why, and what to do."""
    try:
        yield
    except (OSError, ValueError) as error:
        reason = str(error).removeprefix(f"{source}: ")
        raise OSError(f"cannot download {source} ({reason}): {advice}") from error

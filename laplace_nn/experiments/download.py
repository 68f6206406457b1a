"""A data set lies where the user says, or is downloaded once into the cache."""

from collections.abc import Callable
from http.client import HTTPException
from pathlib import Path
from tempfile import TemporaryDirectory
from urllib.request import urlopen

from filelock import FileLock

from laplace_nn.video.cache import default_folder

_TIMEOUT_SECONDS = 30
LARGEST = 200 * 2**20  # bytes in a file, packed or unpacked


def locate(root: str | None, name: str, fill: Callable[[Path], object]) -> Path:
    """`root`, or else the cache's folder `name`.

    `fill` downloads into an empty folder, and raises `OSError` or `ValueError` unless what came
    can be read. Only a whole download enters the cache.
    """
    if root is not None:
        path = Path(str(root)).expanduser()
        if not path.exists():
            raise FileNotFoundError(f"data.root does not exist: {str(path)!r}")
        return path
    folder = default_folder(name)
    folder.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(folder.with_suffix(".lock")):
        if not folder.exists():
            with TemporaryDirectory(dir=folder.parent) as drafts:
                (draft := Path(drafts, name)).mkdir()
                try:
                    fill(draft)
                except (OSError, ValueError) as error:
                    raise OSError(
                        f"cannot download the {name} data ({error}): "
                        "download them yourself, and pass data.root=FOLDER"
                    ) from error
                draft.rename(folder)
    return folder


def fetch(url: str) -> bytes:
    """The whole content at `url`."""
    try:
        with urlopen(url, timeout=_TIMEOUT_SECONDS) as response:
            content = response.read(LARGEST + 1)
            promised = response.headers.get("Content-Length")
    except (OSError, HTTPException, ValueError) as error:
        raise OSError(f"{url}: {getattr(error, 'reason', error)}") from error
    if len(content) > LARGEST:
        raise OSError(f"{url} has more than {LARGEST // 2**20} MB")
    if promised is not None and len(content) != int(promised):
        raise OSError(f"{url} was cut short")
    return content

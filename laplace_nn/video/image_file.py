"""Open and decode one image file with Pillow, however large or damaged it is."""

import math
import struct
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from PIL import Image, ImageFile, UnidentifiedImageError

from laplace_nn.video.damage import Report
from laplace_nn.video.errors import MediaError, summarise, unreadable
from laplace_nn.video.rgb import to_rgb

# Pillow also claims MPEG streams, and hands EPS to an external program, so formats are listed.
FORMATS = {"JPEG", "PNG", "GIF", "WEBP", "AVIF", "BMP", "TIFF", "PPM", "JPEG2000"}
HEIF_BRANDS = (b"ftypheic", b"ftypheix", b"ftypheim", b"ftypheis", b"ftypmif1")
# Both in multiples of `Image.MAX_IMAGE_PIXELS`, which is 89 megapixels unless a program sets it.
LARGEST_DECODED = 3
REDUCED = 0.25
BLANKS = ((0, 0, 0), (128, 128, 128))  # What a decoder leaves where it has no data.

_pillow_settings = threading.RLock()


class NotAnImageError(MediaError):
    """Pillow does not know the file, but FFmpeg may."""


@contextmanager
def open_image(path: Path) -> Iterator[Image.Image]:
    """An image's size and tags, with no pixels decoded yet. All errors become `MediaError`."""
    with reading(path), path.open("rb") as file:
        with _tolerating(True, []):
            image = _identify(path, file)
        with image:
            yield image


def decode(path: Path, report: Report, enough: int | None = None) -> Image.Image:
    """The picture in a file, as far as it goes. A JPEG may shrink, to sides of `enough` or more."""
    faults: list[str] = []
    try:
        image = _decode(path, faults, enough, tolerant=False)
    except MediaError as error:
        faults = [error.cause]
        image = _decode(path, faults, enough, tolerant=True)
        if image.getcolors(1) and image.getpixel((0, 0)) in BLANKS:
            raise
    for fault in faults:
        report(fault)
    return image


def check_size(path: Path, image: Image.Image, factor: float = LARGEST_DECODED) -> None:
    limit = factor * (Image.MAX_IMAGE_PIXELS or math.inf)
    if image.width * image.height > limit:
        size = f"{image.width:,} x {image.height:,}"
        raise unreadable(path, f"its size, {size}, exceeds limit of {limit:,.0f} pixels")


@contextmanager
def reading(path: Path) -> Iterator[None]:
    try:
        yield
    except MediaError:
        raise
    except (PermissionError, FileNotFoundError, Image.DecompressionBombError) as error:
        raise unreadable(path, summarise(error)) from error
    except Exception as error:  # Pillow's parsers raise all kinds, down to IndexError.
        raise unreadable(path, f"the image is damaged or truncated ({summarise(error)})") from error


def _decode(path: Path, faults: list[str], enough: int | None, tolerant: bool) -> Image.Image:
    with reading(path), path.open("rb") as file, _tolerating(tolerant, faults):
        image: Image.Image = _identify(path, file)
        limit = Image.MAX_IMAGE_PIXELS or math.inf
        if image.width * image.height <= limit:
            if enough and image.format in ("JPEG", "MPO"):
                image.draft(None, (enough, enough))
            return to_rgb(image, faults.append)
        if image.info.get("progressive"):  # All its coefficients are held, whatever the scale.
            check_size(path, image)
        if image.format in ("JPEG", "MPO"):
            scale = 2 ** math.ceil(math.log2(_reduction(image, limit)))
            image.draft(None, (max(1, image.width // scale), max(1, image.height // scale)))
        check_size(path, image)
        if image.mode not in ("RGB", "L", "CMYK"):
            image = to_rgb(image, faults.append)
        return to_rgb(image.reduce(_reduction(image, limit)), faults.append)


def _reduction(image: Image.Image, limit: float) -> int:
    return math.ceil(math.sqrt(image.width * image.height / (REDUCED * limit)))


def _identify(path: Path, file: BinaryIO) -> ImageFile.ImageFile:
    """`Image.open`, but without its refusal of large pictures, and with HEIF left unregistered."""
    Image.init()
    head = file.read(16)
    openers: list[Callable[..., ImageFile.ImageFile]] = [
        opener
        for name, (opener, accept) in Image.OPEN.items()
        if name in FORMATS and accept and accept(head) is True
    ]
    if head[4:12] in HEIF_BRANDS:
        from pi_heif import HeifImageFile

        openers.append(HeifImageFile)
    for opener in openers:
        file.seek(0)
        with suppress(SyntaxError, IndexError, TypeError, struct.error):
            return opener(file, "")
    if head[4:12] in HEIF_BRANDS:  # FFmpeg would show one tile of it.
        raise UnidentifiedImageError("its header cannot be read")
    raise unreadable(path, "it is not a readable image", NotAnImageError)


@contextmanager
def _tolerating(tolerant: bool, faults: list[str]) -> Iterator[None]:
    """Collect Pillow's warnings, and set its switch for damage, which programs often leave on."""
    with _pillow_settings, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        before, ImageFile.LOAD_TRUNCATED_IMAGES = ImageFile.LOAD_TRUNCATED_IMAGES, tolerant
        try:
            yield
        finally:
            ImageFile.LOAD_TRUNCATED_IMAGES = before
    odd = (each.message for each in caught if each.category is UserWarning)
    faults.extend(f"its tags are damaged ({summarise(Warning(message))})" for message in odd)

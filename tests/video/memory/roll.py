"""Makers of a camera roll: photos and videos with capture times."""

import os
from datetime import datetime

import av
import numpy as np
from PIL import Image
from PIL.ExifTags import IFD, Base
from pillow_heif import from_pillow

from tests.video import media


def view(seed):
    """Blocks of colour, unlike those of any other seed."""
    blocks = np.random.default_rng(seed).integers(0, 256, (6, 8, 3), dtype=np.uint8)
    return Image.fromarray(blocks).resize((64, 48), Image.Resampling.NEAREST)


def photo(path, picture, taken=None, gps=None, model=None, **tags):
    path.parent.mkdir(parents=True, exist_ok=True)
    exif = Image.Exif()
    tags |= {"DateTimeOriginal": taken} if taken else {}
    exif[IFD.Exif] = {Base[name]: value for name, value in tags.items()}
    if model:
        exif[Base.Model] = model
    if gps:
        exif[IFD.GPSInfo] = gps
    image = view(picture) if isinstance(picture, int) else picture
    # Registering pillow-heif would let it read too, which users' installations cannot.
    (from_pillow(image) if path.suffix.lower() == ".heic" else image).save(
        path, exif=exif.tobytes()
    )
    return path


def video(path, seeds, **tags):
    """Two seconds of each view."""
    path.parent.mkdir(parents=True, exist_ok=True)
    pictures = [view(seed) for seed in seeds for _ in range(4)]

    def tag(stream: av.VideoStream):
        stream.container.metadata.update(tags)

    apple = {"movflags": "use_metadata_tags"} if any("." in key for key in tags) else None
    media.write_video(path, pictures, rate=2, configure=tag, muxer=apple)
    return path


def touch(path, when):
    os.utime(path, (datetime.fromisoformat(when).timestamp(),) * 2)
    return path

"""What roll-v2 and roll-v3 hold. Each was written by the code of its version, with
`TZ=Europe/Rome python make_roll.py`. A file that is there is never replaced."""

import tempfile
from pathlib import Path

from PIL import Image

from laplace_nn.video import ThumbnailEncoder, VideoMemory
from laplace_nn.video.memory.file import VERSION

FOLDER = Path(__file__).parent
NAMES = [
    "scan 2023-01-20 19.00.00",
    "Screenshot 2024-03-05 at 11.30.00 am",
    "Screenshot 2024-03-05 at 3.04.05 pm",
    "#recycle/IMG_20240306_100000",
]
COLOURS = [(220, 30, 30), (30, 200, 30), (30, 30, 220), (250, 250, 250)]


def picture(number):
    return Image.new("RGB", (16, 9), COLOURS[number])


def write_roll(root):
    """The bytes do not depend on any library, so a memory recognises the files anywhere."""
    (root / "#recycle").mkdir(parents=True)
    for name, colour in zip(NAMES, COLOURS, strict=True):
        (root / f"{name}.ppm").write_bytes(b"P6 16 9 255\n" + bytes(colour) * 16 * 9)
    (root / f"{NAMES[0]}.xmp").write_text('<a exif:DateTimeOriginal="1998-08-02T16:00:00+02:00"/>')
    return root


if __name__ == "__main__" and not (path := FOLDER / f"roll-v{VERSION}.safetensors").exists():
    with tempfile.TemporaryDirectory() as folder:
        memory = VideoMemory(ThumbnailEncoder(1), fps=2, span=500)
        memory.index(write_roll(Path(folder)))
    memory.save(path)

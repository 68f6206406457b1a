"""Ask a video what came after this, that time. It draws its own clips, and needs no download.

python examples/video.py
"""

from pathlib import Path
from tempfile import TemporaryDirectory

from PIL import Image, ImageDraw

from laplace_nn.video import VideoMemory

VIEWS = {"the sea": "royalblue", "a forest": "darkgreen", "a desert": "orange"}


def door(opened: float, colour: str = "white") -> Image.Image:
    """A room whose door is `opened` from 0 to 1, on that colour."""
    picture = Image.new("RGB", (96, 64), "dimgrey")
    ImageDraw.Draw(picture).rectangle((30, 8, 66, 64), "saddlebrown")
    ImageDraw.Draw(picture).rectangle((30, 8, 30 + 36 * opened, 64), colour)
    return picture


def film(path: Path, view: str | None) -> Path:
    """The door opens for 4 seconds, and then, unless there is none, the view lasts 4 more."""
    frames = [door(step / 16) for step in range(16)]
    frames += [Image.new("RGB", (96, 64), VIEWS[view])] * 16 if view else []
    frames[0].save(path, save_all=True, append_images=frames[1:], duration=250)
    return path


with TemporaryDirectory() as name:
    folder = Path(name)
    # For real footage, take "dinov2", or "clip", whose labels may be texts.
    memory = VideoMemory("thumbnail")
    memory.remember(film(folder / "monday.gif", "the sea"))
    memory.remember(film(folder / "wednesday.gif", "a forest"), gap="2d")
    memory.remember(film(folder / "today.gif", None), gap="1d")

    labels = {view: folder / f"{view}.png" for view in VIEWS}
    for view, path in labels.items():
        Image.new("RGB", (96, 64), VIEWS[view]).save(path)
    for ago in ("3d", "1d"):  # the cue is the memory's last seconds: the door, opening
        answer = memory.recall(ago, labels=labels)
        view = max(answer.probabilities, key=answer.probabilities.__getitem__)
        print(f"{ago} ago, in {answer.sight}, the door opened on {view}")

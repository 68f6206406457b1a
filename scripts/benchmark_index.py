"""The CPU time of `laplace-nn index --encoder dinov2`, against the bare model's forward pass.

Give it a folder of photos. It also makes videos and larger photos of them. Both sides have their
model loaded, and see the same frames; the bare model's are already tensors.
"""

import argparse
import statistics
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import av
import torch
import transformers
from measure import print_table, seconds
from PIL import Image

from laplace_nn.video import FrameEncoder, VideoMemory, make_encoder, read_frames
from laplace_nn.video.stills import list_images

MODEL = "facebook/dinov2-small"
BATCHES = (4, 32)  # the bare model is timed with whichever is quicker
FPS, RATE = 12, 30


def write_video(path: Path, photos: list[Path], size: tuple[int, int], frames: int) -> Path:
    """H.264 of a slow zoom into one photo a second, long enough to give `frames` at `FPS`."""
    with av.open(str(path), "w") as container:
        stream = container.add_stream("libx264", RATE, {"preset": "veryfast", "crf": "20"})
        stream.width, stream.height = size
        for index in range(frames * RATE // FPS):
            photo = Image.open(photos[index // RATE % len(photos)]).convert("RGB")
            x, y = (side * (index % RATE) / (8 * RATE) for side in photo.size)
            view = photo.resize(size, box=(x, y, photo.width - x, photo.height - y))
            container.mux(stream.encode(av.VideoFrame.from_image(view)))
        container.mux(stream.encode())
    return path


def sources(photos: list[Path], scratch: Path) -> Iterator[tuple[str, Path]]:
    (given := scratch / "given").mkdir()
    for photo in photos:
        (given / photo.name).symlink_to(photo.resolve())
    width, height = Image.open(photos[0]).size
    yield f"photos, {width}x{height}", given
    for size in [(640, 360), (1280, 720), (1920, 1080)]:
        video = write_video(scratch / "video.mp4", photos, size, len(photos))
        yield f"video, {size[0]}x{size[1]}", video
    (large := scratch / "large").mkdir()
    for photo in photos[:16]:
        picture = Image.open(photo).convert("RGB").resize((4032, 3024))
        picture.save(large / f"{photo.stem}.jpg", quality=92)
    yield "photos, 4032x3024", large


def index(source: Path, encoder: FrameEncoder, scratch: Path) -> Callable[[], object]:
    """All that the command does once it has started, up to the saved file."""
    memory = VideoMemory(encoder, FPS)
    return partial(memory.index, source, save_to=scratch / "memory", progress=False)


@torch.inference_mode()
def forward(model: torch.nn.Module, pixels: torch.Tensor, batch: int) -> None:
    for part in pixels.split(batch):
        model(pixel_values=part)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--frames", type=int, default=48)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--only", default="", help="the cases whose names hold this text")
    options = parser.parse_args()

    encoder, cpu = make_encoder("dinov2", device="cpu"), partial(seconds, clock=time.process_time)
    model = transformers.AutoModel.from_pretrained(MODEL).eval()
    processor = transformers.AutoImageProcessor.from_pretrained(MODEL)
    rows, batch = [], None
    with tempfile.TemporaryDirectory() as folder:
        for name, source in sources(list_images(options.folder)[: options.frames], Path(folder)):
            if options.only not in name:
                continue
            prepared = (processor(f.image, return_tensors="pt") for f in read_frames(source, FPS))
            pixels = torch.cat([each["pixel_values"] for each in prepared])
            bare = partial(forward, model, pixels)
            batch = batch or min(2 * BATCHES, key=lambda size: cpu(partial(bare, size)))
            pairs = [  # they take turns, so that a busy spell slows both
                (cpu(index(source, encoder, Path(folder))), cpu(partial(bare, batch)))
                for _ in range(options.rounds)
            ]
            ratios = [ours / theirs for ours, theirs in pairs]
            each = [
                1000 * statistics.median(side) / len(pixels) for side in zip(*pairs, strict=True)
            ]
            spread = f"{statistics.median(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f})"
            rows.append([name, *(f"{milliseconds:.0f} ms" for milliseconds in each), spread])
    header = ["source", "`index`, a frame", f"bare model in batches of {batch}", "ratio"]
    print_table("Indexing with DINOv2", header, rows)


if __name__ == "__main__":
    main()

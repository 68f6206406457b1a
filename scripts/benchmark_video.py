"""Time and peak memory of `embed`, against decoding alone, for short and long videos.

Each case runs in a fresh process, so that its peak memory is its own. Linux only.
"""

import multiprocessing
import tempfile
from functools import partial
from pathlib import Path

import av
import numpy as np
from measure import peak_bytes, print_table, seconds

from laplace_nn.video import ThumbnailEncoder, embed

RATE = 30
CASES = [(1280, 720, 10), (1280, 720, 100), (3840, 2160, 3), (3840, 2160, 30)]


def write_video(path: Path, width: int, height: int, length: int) -> None:
    """One second of a pan over a random texture in H.264, repeated."""
    texture = np.random.default_rng(0).integers(0, 256, (90, 190, 3), dtype=np.uint8)
    with av.open(str(path), "w") as container:
        stream = container.add_stream("libx264", RATE, {"preset": "veryfast", "bf": "0"})
        stream.width, stream.height = width, height
        packets = []
        for index in range(RATE):
            frame = av.VideoFrame.from_ndarray(texture[:, index : index + 160].copy(), "rgb24")
            packets += stream.encode(frame.reformat(width, height, "yuv420p"))
        packets += stream.encode()
        for index in range(length * RATE):
            original = packets[index % RATE]
            packet = av.Packet(bytes(original))
            packet.stream, packet.time_base = stream, original.time_base
            packet.pts = packet.dts = index
            packet.is_keyframe = original.is_keyframe
            container.mux(packet)


def decode(path: Path) -> None:
    with av.open(str(path)) as container:
        container.streams.video[0].thread_type = "AUTO"
        for _frame in container.decode(video=0):
            pass


def measure(path: Path) -> list[str]:
    """The time to embed, also against decoding alone and from the cache, and the extra memory."""
    run = partial(embed, path, ThumbnailEncoder(), cache=path.parent, progress=False)
    times: list[float] = []
    extra = peak_bytes(lambda: times.append(seconds(run)))
    first, cached, decoding = times[0], seconds(run), seconds(partial(decode, path))
    return [
        f"{first:.1f} s",
        f"{first / decoding:.1f}x",
        f"{cached:.2f} s",
        f"{extra / 1e6:.0f} MB",
    ]


def main() -> None:
    rows = []
    for width, height, length in CASES:
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "video.mp4"
            write_video(path, width, height, length)
            with multiprocessing.get_context("spawn").Pool(1) as pool:
                rows.append([f"{width}x{height}, {length} s", *pool.apply(measure, (path,))])
    header = ["video", "`embed`", "against decoding alone", "from the cache", "extra memory"]
    print_table("Embedding a video", header, rows)


if __name__ == "__main__":
    main()

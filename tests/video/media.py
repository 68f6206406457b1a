"""Makers of small media files whose frames can be told apart after compression."""

from fractions import Fraction

import av
import numpy as np
from PIL import Image

QUICK = {
    "libx264": {"preset": "veryfast", "crf": "10"},
    "libx265": {"preset": "ultrafast", "x265-params": "log-level=none:pools=none"},
    "libvpx-vp9": {"deadline": "realtime", "cpu-used": "8", "crf": "10"},
    "libsvtav1": {"preset": "11", "svtav1-params": "lp=1"},
}
RED, GREEN, BLUE, WHITE = (220, 30, 30), (30, 200, 30), (30, 30, 220), (250, 250, 250)


def numbered(count, size=(64, 64)):
    """Grey pictures that carry their number, up to 24, in their brightness."""
    return [Image.new("RGB", size, (8 + 10 * index,) * 3) for index in range(count)]


def number(image):
    return round((np.asarray(image).mean() - 8) / 10)


def numbers(frames):
    return [number(frame.image) for frame in frames]


def noise(count, size=(64, 64)):
    pixels = np.random.default_rng(0).integers(0, 256, (count, *size[::-1], 3), dtype=np.uint8)
    return [Image.fromarray(picture) for picture in pixels]


def quadrants(size=(96, 64)):
    """Red and green above blue and white."""
    pixels = np.array([[RED, GREEN], [BLUE, WHITE]], dtype=np.uint8)
    return Image.fromarray(pixels).resize(size, Image.Resampling.NEAREST)


def corners(image):
    """The colour in the middle of each quadrant, row by row."""
    places = [(image.width * x // 4, image.height * y // 4) for y in (1, 3) for x in (1, 3)]
    return np.array([image.getpixel(place) for place in places])


def cut(path, share):
    data = path.read_bytes()
    path.write_bytes(data[: int(len(data) * share)])
    return path


def packets(path):
    """The place and the size of each video packet in a file."""
    with av.open(str(path)) as container:
        return [(packet.pos, packet.size) for packet in container.demux(video=0) if packet.size]


def overwrite(path, position, content):
    with path.open("r+b") as file:
        file.seek(position)
        file.write(content)
    return path


def add_silence(container, stream, seconds):
    samples = np.zeros((1, int(8000 * seconds)), dtype=np.int16)
    frame = av.AudioFrame.from_ndarray(samples, format="s16", layout="mono")
    frame.sample_rate, frame.pts = 8000, 0
    container.mux(stream.encode(frame) + stream.encode())


def write_video(
    path,
    pictures,
    *,
    rate=12,
    codec="libx264",
    pixels="yuv420p",
    milliseconds=None,
    audio=None,
    configure=None,
    options=None,
    muxer=None,
):
    """Write images or frames, at `rate` or at the given times; `audio` is (codec, seconds)."""
    frames = [p if isinstance(p, av.VideoFrame) else av.VideoFrame.from_image(p) for p in pictures]
    unit = Fraction(1, 1000) if milliseconds else 1 / Fraction(rate)
    with av.open(str(path), "w", options=muxer) as container:
        sound = container.add_stream(audio[0], rate=8000, layout="mono") if audio else None
        stream = container.add_stream(codec, rate, {**QUICK.get(codec, {}), **(options or {})})
        stream.width, stream.height, stream.pix_fmt = frames[0].width, frames[0].height, pixels
        stream.codec_context.time_base = unit
        if configure:
            configure(stream)
        if audio:
            add_silence(container, sound, audio[1])
        for stamp, frame in zip(milliseconds or range(len(frames)), frames, strict=True):
            frame.pts, frame.time_base = stamp, unit
            container.mux(stream.encode(frame))
        container.mux(stream.encode())
    return path

"""Turn a decoded video frame into the image that a player would show."""

import struct
from fractions import Fraction
from pathlib import Path

import av
from av.video.reformatter import ColorPrimaries, ColorTrc, VideoReformatter
from PIL import Image

from laplace_nn.video.damage import Report
from laplace_nn.video.errors import summarise, unreadable
from laplace_nn.video.rgb import to_rgb

HDR_TRANSFERS = (ColorTrc.SMPTE2084, ColorTrc.ARIB_STD_B67)  # PQ and HLG
WIDEST_PIXEL = 10  # Real pixels are within a factor of 3 of square.
UNSPECIFIED = 2  # In each of H.273's tables.
COLOUR_TAGS_TO_DROP = (
    (),
    ("colorspace",),
    ("color_primaries",),
    ("colorspace", "color_primaries", "color_trc"),
)


class Display:
    """Converts the frames of one stream: colour, pixel shape, then orientation."""

    def __init__(self, path: Path, first: av.VideoFrame, report: Report) -> None:
        self._path, self._report = path, report
        self._reformatter = VideoReformatter()
        self._mirrored = _is_mirrored(first)
        self._rotation = first.rotation
        if abs(self._rotation) > 360:  # What is left of a NaN.
            report("its rotation tag is damaged")
            self._mirrored, self._rotation = False, 0

    def __call__(self, frame: av.VideoFrame, pixel_aspect: Fraction | None) -> Image.Image:
        if pixel_aspect and not 1 / WIDEST_PIXEL <= pixel_aspect <= WIDEST_PIXEL:
            self._report(f"its pixel aspect tag of {pixel_aspect} cannot be right")
            pixel_aspect = None
        transparent = any(component.is_alpha for component in frame.format.components)
        width = max(1, round(frame.width * (pixel_aspect or 1)))
        converted = self._convert(frame, width, "rgba" if transparent else "rgb24")
        image = Image.fromarray(converted.to_ndarray())
        if transparent:
            image = to_rgb(image)
        if self._mirrored:
            image = image.transpose(Image.Transpose.FLIP_TOP_BOTTOM)
        return image.rotate(self._rotation, expand=True) if self._rotation else image

    def _convert(self, frame: av.VideoFrame, width: int, pixels: str) -> av.VideoFrame:
        """Convert by the frame's colour tags, less those that FFmpeg has no conversion for."""
        for dropped in COLOUR_TAGS_TO_DROP:
            stated = {tag: getattr(frame, tag) for tag in dropped}
            for tag in dropped:
                setattr(frame, tag, UNSPECIFIED)
            hdr = frame.color_trc in HDR_TRANSFERS
            try:
                converted = self._reformatter.reformat(
                    frame,
                    width=width,
                    format=pixels,
                    # Naming the target makes FFmpeg map tones and gamut, by a table built once.
                    dst_color_trc=ColorTrc.IEC61966_2_1 if hdr else None,
                    dst_color_primaries=ColorPrimaries.BT709 if hdr else None,
                )
            except av.FFmpegError as error:
                failure = error
                for tag, value in stated.items():
                    setattr(frame, tag, value)
                continue
            if stated:
                tags = ", ".join(f"{tag}={int(value)}" for tag, value in stated.items())
                self._report(f"its colour tags ({tags}) cannot be applied, so colours may be off")
            return converted
        cause = f"its {frame.format.name} pixels cannot be converted ({summarise(failure)})"
        raise unreadable(self._path, cause) from failure


def _is_mirrored(frame: av.VideoFrame) -> bool:
    matrix = frame.side_data.get("DISPLAYMATRIX")
    if matrix is None:
        return False
    a, b, _, c, d = struct.unpack_from("5i", bytes(matrix))
    return a * d < b * c

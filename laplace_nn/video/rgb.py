"""Turn any Pillow image into the one that a viewer shows."""

import io
import warnings

import numpy as np
from PIL import ExifTags, Image, ImageCms

from laplace_nn.video.damage import Report
from laplace_nn.video.errors import MediaWarning, summarise

_TURNS: dict[object, Image.Transpose] = {
    2: Image.Transpose.FLIP_LEFT_RIGHT,
    3: Image.Transpose.ROTATE_180,
    4: Image.Transpose.FLIP_TOP_BOTTOM,
    5: Image.Transpose.TRANSPOSE,
    6: Image.Transpose.ROTATE_270,
    7: Image.Transpose.TRANSVERSE,
    8: Image.Transpose.ROTATE_90,
}


def _warn(cause: str) -> None:
    warnings.warn(f"a picture is shown as it is stored: {cause}", MediaWarning, stacklevel=2)


def to_rgb(image: Image.Image, report: Report = _warn) -> Image.Image:
    """An image as a viewer shows it: upright, 8-bit sRGB, with transparency over white."""
    if type(image) is Image.Image and image.mode == "RGB" and not image.info:
        return image  # A decoded video frame, which is too large to copy for nothing.
    profile = image.info.get("icc_profile")
    image = _upright(image, report)
    if image.mode.startswith("I") or image.mode == "F":
        # Pillow's own conversion clips at 255, which turns a 16-bit picture white.
        white = 1.0 if image.mode == "F" else 65535.0
        levels = np.nan_to_num(np.asarray(image, dtype=np.float32)) * (255 / white)
        image = Image.fromarray(levels.clip(0, 255).round().astype(np.uint8))
    if image.has_transparency_data:
        white_page = Image.new("RGBA", image.size, "white")
        image = Image.alpha_composite(white_page, image.convert("RGBA")).convert("RGB")
    if profile and image.mode in ("RGB", "CMYK"):
        image = _apply_profile(image, profile, report)
    return image if image.mode == "RGB" else image.convert("RGB")


def _apply_profile(image: Image.Image, profile: bytes, report: Report) -> Image.Image:
    try:
        source = ImageCms.getOpenProfile(io.BytesIO(profile))
        srgb = ImageCms.createProfile("sRGB")
        converted = ImageCms.profileToProfile(image, source, srgb, outputMode="RGB")
    except (ImageCms.PyCMSError, OSError) as error:
        report(f"its colour profile is unusable ({summarise(error)})")
        return image
    assert converted is not None
    converted.info.pop("icc_profile", None)
    return converted


def _upright(image: Image.Image, report: Report) -> Image.Image:
    """A copy without its tags. `ImageOps.exif_transpose` rewrites them, and fails on odd ones."""
    image.load()  # This is when Pillow turns a TIFF.
    try:
        turn = _TURNS.get(image.getexif().get(ExifTags.Base.Orientation))
    except Exception as error:  # Pillow's parsers raise all kinds.
        report(f"its EXIF tags are damaged ({summarise(error)})")
        turn = None
    image = image.copy() if turn is None else image.transpose(turn)
    image.info = {key: value for key, value in image.info.items() if key == "transparency"}
    return image

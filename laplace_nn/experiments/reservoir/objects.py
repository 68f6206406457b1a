"""Objects on a turntable, as grey pictures `[objects,views,size,size]` from 0 to 1."""

import re
from collections import defaultdict
from pathlib import Path

import numpy as np
import torch
from PIL import Image, ImageDraw
from torch import Tensor

from laplace_nn.core import checks
from laplace_nn.video.stills import read_still

_NAME = re.compile(r"obj(\d+)__(\d+)\.(png|pgm)", re.IGNORECASE)
_TILT = 0.35  # the camera looks down by this many radians
_OVERSAMPLING = 2


def load(root: str | None, objects: int, views: int, size: int, seed: int) -> Tensor:
    """COIL-20 from the folder `root`, or else rendered objects."""
    for name, value in (("objects", objects), ("views", views), ("size", size)):
        checks.count(f"data.{name}", value)
    checks.fits("the pictures", 16 * objects * views * size**2, torch.device("cpu"), "use fewer")
    if root is None:
        source = np.random.default_rng(seed)
        pictures = [_render(source, views, size) for _ in range(objects)]
    else:
        pictures = [
            [read_still(file).convert("L").resize((size, size)) for file in files]
            for files in _coil_files(Path(str(root)).expanduser(), objects, views)
        ]
    return torch.from_numpy(np.array(pictures)).float() / 255


def _coil_files(root: Path, objects: int, views: int) -> list[list[Path]]:
    """For each of the first objects, views spread evenly over its whole turn."""
    if not root.is_dir():
        raise FileNotFoundError(f"data.root is not a folder: {root}")
    found: dict[int, dict[int, Path]] = defaultdict(dict)
    for file in root.iterdir():
        if match := _NAME.fullmatch(file.name):
            found[int(match[1])][int(match[2])] = file
    if len(found) < objects:
        raise ValueError(
            f"data.objects is {objects}, but {root} holds {len(found)} objects "
            "in files named like obj1__0.png"
        )
    chosen = []
    for number in sorted(found)[:objects]:
        files = [file for _, file in sorted(found[number].items())]
        if len(files) < views:
            raise ValueError(f"data.views is {views}, but obj{number} in {root} has {len(files)}")
        chosen.append([files[view * len(files) // views] for view in range(views)])
    return chosen


def _render(source: np.random.Generator, views: int, size: int) -> list[Image.Image]:
    """A stack of three irregular, tapering blocks, each face in its own grey."""
    faces = []
    for level in range(3):
        sides = source.integers(3, 8)
        angles = 2 * np.pi * (np.arange(sides) + source.uniform(0, 0.5, sides)) / sides
        ring = np.stack([np.cos(angles), np.sin(angles)], 1) * source.uniform(0.5, 1, 2)
        centre = source.uniform(-0.1, 0.1, 2)
        low, high = (
            np.column_stack([centre + ring * source.uniform(0.35, 0.8), np.full(sides, height)])
            for height in (level / 2 - 0.75, level / 2 - 0.25)
        )
        walls = [np.array([low[i - 1], low[i], high[i], high[i - 1]]) for i in range(sides)]
        faces += [(corners, source.uniform(0.35, 1)) for corners in (*walls, high)]
    normals = np.array([np.cross(face[1] - face[0], face[2] - face[1]) for face, _ in faces])
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)

    pictures, side = [], size * _OVERSAMPLING
    for turn in 2 * np.pi * np.arange(views) / views:
        right, out = np.array([[np.cos(turn), np.sin(turn), 0], [np.sin(turn), -np.cos(turn), 0]])
        towards = np.cos(_TILT) * out + [0, 0, np.sin(_TILT)]
        screen = np.stack([right, np.cross(right, towards)], 1)
        light = 0.35 + 0.65 * (normals @ (0.85 * towards - 0.5 * right)).clip(0)
        picture = Image.new("L", (side, side))
        draw = ImageDraw.Draw(picture)
        # From above, a block hides only those below it, and these were drawn first.
        for (corners, grey), lit, facing in zip(faces, light, normals @ towards, strict=True):
            if facing > 0:
                points = (0.5 + 0.48 * corners @ screen) * side
                draw.polygon(points.flatten().tolist(), fill=round(255 * grey * lit))
        pictures.append(picture.reduce(_OVERSAMPLING))
    return pictures

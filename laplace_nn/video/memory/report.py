"""One HTML page, with nothing outside it, on which a slider moves the pointer."""

import json
from base64 import b64encode
from collections.abc import Sequence
from importlib.resources import files
from pathlib import Path
from typing import Any

from laplace_nn.core.durations import say_duration
from laplace_nn.video.frames import frame_at
from laplace_nn.video.memory.answers import Answer, Labels
from laplace_nn.video.memory.keyframes import jpeg
from laplace_nn.video.memory.video_memory import VideoMemory


def check_destination(path: Path) -> None:
    """Fail before the work, and never write a page over a memory or a video."""
    problem = f"cannot write the report {str(path)!r}"
    if not path.parent.is_dir():
        raise FileNotFoundError(f"{problem}: its folder does not exist")
    if path.is_dir():
        raise IsADirectoryError(f"{problem}: it is a folder")
    if path.is_file() and path.stat().st_size:
        with path.open("rb") as file:
            start = file.read(64)
        if b"\0" in start or path.suffix.lower() not in (".html", ".htm"):
            raise FileExistsError(f"{problem}: a file that is no web page has that name")


def write_report(
    path: Path,
    memory: VideoMemory,
    answers: Sequence[Answer],
    chosen: int,
    cue: tuple[Path, int] | None,
    labels: Labels | None,
) -> None:
    """`answers` is youngest first. `cue` is a file and its number of frames."""
    pictures = memory.keyframes.pictures
    used = {step.keyframe for answer in answers for step in answer.clear_steps}
    if cue is None:
        cue_name, cue_picture = f"the present: {memory.catalogue.place(0)}", pictures[-1]
    else:
        last = frame_at(cue[0], (cue[1] - 1) / memory.fps, memory.fps)
        cue_name, cue_picture = cue[0].absolute().name, jpeg(last.image)
    data = {
        "name": memory.path.name,
        "summary": f"{memory.frames:,} frames over {say_duration(memory.catalogue.now)}, "
        f"seen with the {memory.encoder_name} encoder",
        "cue": {"name": cue_name, "picture": _inline(cue_picture)},
        "labels": [] if labels is None else labels.short_names,
        "pictures": {index: _inline(pictures[index]) for index in sorted(used)},
        "pointers": [_pointer(answer) for answer in reversed(answers)],
        "chosen": len(answers) - 1 - chosen,
    }
    # With no "<" in it, nothing in the data can end the element that holds it.
    text = json.dumps(data, allow_nan=False).replace("<", "\\u003c")
    page = files(__package__).joinpath("report.html").read_text(encoding="utf-8")
    path.write_text(page.replace("{{data}}", text), encoding="utf-8")


def _pointer(answer: Answer) -> dict[str, Any]:
    clear = answer.clear_steps
    return {
        "age": say_duration(answer.pointer),
        "recorded": bool(answer.steps),
        "place": str(answer.nearest),
        "note": answer.note,
        "probabilities": list(answer.probabilities.values()),
        "steps": [
            {
                "after": say_duration(step.after),
                "picture": step.keyframe if step in clear else None,
                "place": str(step.place),
                "age": say_duration(step.place.ago_seconds),
                "score": round(step.score, 2),
            }
            for step in answer.steps
        ],
    }


def _inline(picture: bytes) -> str:
    return f"data:image/jpeg;base64,{b64encode(picture).decode()}"

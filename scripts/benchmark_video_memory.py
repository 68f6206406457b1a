"""A video memory of 10 and of 100 hours, with a new scene every two seconds.

Give it a folder of `.npy` files, each the CLIP vectors `[keyframes,N]` of one video. Half of them
are seen once, and blends of the other keyframes fill the rest of the time. Without a
folder the vectors are random. Times are CPU times on one thread. Linux only.
"""

import argparse
import random
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import torch
from measure import best_times, print_table, seconds
from torch import Tensor
from torch.nn.functional import normalize

from laplace_nn.video import VideoMemory
from laplace_nn.video.memory.encoding import of_embeddings

FPS, SCENE, SCENES = 12, 24, 1800  # frames a second, frames a scene, scenes an hour
FLICKER, SECOND_SIGHT = 0.15, 0.3  # the length of the noise on a frame, and on a cue
FLASH = slice(40_000, 40_003)  # each hour has a scene of a quarter of a second
PICTURE = bytes(8000)  # as large as a real keyframe
COMMAND = """
import sys
from laplace_nn.cli import main
try:
    main()
finally:
    print(open("/proc/self/status").read().split("VmHWM:")[1].split()[0], file=sys.stderr)
"""


def noisy(vectors: Tensor, length: float) -> Tensor:
    return normalize(vectors + length * normalize(torch.randn_like(vectors), dim=-1), dim=-1)


def blends(pool: Tensor, count: int) -> Tensor:
    return noisy(normalize(pool[torch.randint(len(pool), (2, count))].sum(0), dim=1), 0.4)


def build(hours: int, videos: list[Tensor], pool: Tensor) -> tuple[VideoMemory, dict, Tensor]:
    """The memory, the video with which each of some hours begins, and every hour's flash."""
    memory, flashes = VideoMemory(fps=FPS), blends(pool, hours)
    memory.remember(pool[0], name="first")
    placed = dict(zip(random.sample(range(hours), min(hours, len(videos))), videos, strict=False))
    flicker = FLICKER * normalize(torch.randn(SCENES * SCENE, pool.shape[1]), dim=1)
    for hour in range(hours):
        scenes = torch.cat([placed.get(hour, pool[:0]), blends(pool, SCENES)])[:SCENES]
        frames = (flicker.view(SCENES, SCENE, -1) + scenes[:, None]).flatten(0, 1)
        frames[FLASH] = flashes[hour]
        recording = of_embeddings(str(hour), normalize(frames, dim=1, out=frames), FPS, 0)
        recording.pictures = dict.fromkeys(range(0, len(frames), SCENE), PICTURE)
        memory._catalogue.add(recording)  # as `remember` does with a file
    return memory, placed, flashes


def is_right(memory: VideoMemory, hours: int, hour: int, scenes: Tensor) -> bool:
    """Whether a second sight of four scenes, with the age known to 10%, recalls the fifth."""
    end = random.randrange(4, len(scenes) - 1)
    cue = noisy(scenes[end - 4 : end].repeat_interleave(SCENE, 0), SECOND_SIGHT)
    age = 3600 * (hours - hour) - end * SCENE / FPS
    following = memory.recall(age * random.uniform(0.9, 1.1), cue=cue).next
    if not following or following[0].place.file != str(hour):
        return False
    return round((following[0].place.timestamp_seconds or 0) * FPS) // SCENE == end


def finds(memory: VideoMemory, hour: int, flash: Tensor) -> bool:
    best = memory.locate(flash).closest
    return (best.place.file, round(best.duration_seconds * FPS)) == (str(hour), 3)


def children_time() -> float:
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])


def ask(path: Path, ago: str) -> float:
    """Run `laplace-nn recall`. Returns its peak memory in bytes."""
    command = [sys.executable, "-c", COMMAND, "recall", str(path), "--ago", ago]
    return 1024 * float(subprocess.run(command, check=True, capture_output=True).stderr)


def measure(hours: int, videos: list[Tensor], pool: Tensor, questions: int) -> list[str]:
    with tempfile.TemporaryDirectory() as folder:
        large, small, start = Path(folder, "large"), Path(folder, "small"), time.process_time()
        memory, placed, flashes = build(hours, videos, pool)
        building, saving = (
            time.process_time() - start,
            seconds(lambda: memory.save(large), time.process_time),
        )
        memory = VideoMemory(fps=FPS)
        memory.remember(pool[:48])
        memory.save(small)
        peaks = []
        runs = {"start": lambda: ask(small, "2s"), "answer": lambda: peaks.append(ask(large, "5h"))}
        times = best_times(runs, budget=0.1, clock=children_time)
        memory, size = VideoMemory.load(large), large.stat().st_size
    asked = random.choices(list(placed.items()), k=questions)
    right = sum(is_right(memory, hours, hour, scenes) for hour, scenes in asked)
    found = sum(finds(memory, hour, flashes[hour]) for hour in range(0, hours, max(1, hours // 10)))
    return [
        f"{size / 1e6:.0f} MB",
        f"{right} of {questions}",
        f"{found} of {len(range(0, hours, max(1, hours // 10)))}",
        f"{times['answer']:.1f} s, {times['answer'] / times['start']:.2f}x",
        f"{max(peaks) / 1e9:.1f} GB",
        f"{building:.0f} s + {saving:.1f} s",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?")
    parser.add_argument("--hours", type=int, nargs="+", default=[10, 100])
    parser.add_argument("--questions", type=int, default=40)
    arguments = parser.parse_args()
    random.seed(0)
    torch.manual_seed(0)
    torch.set_num_threads(1)
    if arguments.folder:
        arrays = [
            torch.from_numpy(np.load(file)) for file in sorted(arguments.folder.glob("*.npy"))
        ]
    else:
        arrays = list(torch.randn(60, 300, 512) + torch.randn(512))
    videos = [normalize(array.float(), dim=1) for array in arrays]
    pool, asked = torch.cat(videos[: len(videos) // 2]), videos[len(videos) // 2 :]
    rows = [[f"{h} h", *measure(h, asked, pool, arguments.questions)] for h in arguments.hours]
    header = ["footage", "file", "next scene right", "0.25 s scenes found"]
    print_table(
        "A video memory", [*header, "`recall`, against start-up", "RAM", "add + save"], rows
    )


if __name__ == "__main__":
    main()

"""A simulated day at one frame a second, and a tenth of it: time, memory and resolution.

    python scripts/benchmark_day.py

Scenes of 30 random frames fill the day. At a few ages a pair of episodes is planted: the same
cue, followed by one outcome or another.
"""

from functools import partial

import torch
from measure import best_times, held_bytes, peak_bytes, print_table, seconds
from torch import Tensor
from torch.nn import functional

from laplace_nn import EpisodicTimeline, Timescales

DAY, FEATURES, SCENE = 86_400, 512, 30
WORKING = Timescales(5, 60, 16)
EPISODIC = {
    "post, k = 8": Timescales(60, DAY, 40, 8, g=1),
    "cme, 9 nodes": Timescales(60, DAY, 80, 9, "cme", g=1),
}
AGES = (600, 3600, 36_000)  # of the newer episode in each pair
RATIOS = (1.1, 1.2, 1.35, 1.5, 1.75, 2.0, 2.3)  # the older episode's age over the newer one's
CLEAR = 3  # each pointer must favour its own outcome by this factor


def day(frames: int, ratio: float) -> tuple[Tensor, dict[int, Tensor]]:
    """The frames, and for each planted age its cue and its two outcomes, `[3,N]`."""
    generator = torch.Generator().manual_seed(0)

    def items(count: int) -> Tensor:
        return functional.normalize(torch.randn(count, FEATURES, generator=generator), dim=-1)

    x = items(frames // SCENE).repeat_interleave(SCENE, 0)
    planted = {age: items(3) for age in AGES if age * RATIOS[-1] + SCENE < frames}
    for age, (cue, newer, older) in planted.items():
        for outcome, start in ((newer, frames - age), (older, frames - round(age * ratio))):
            x[start - SCENE : start], x[start : start + SCENE] = cue, outcome
    return x[None], planted


def is_clear(memory: EpisodicTimeline, age: int, ratio: float, items: Tensor) -> bool:
    cue = items[0].expand(1, SCENE, -1)
    evidence = memory.recall([age, age * ratio], deltas=10, cue=cue)[0, :, 0] @ items[1:].T
    return bool((evidence.diagonal() > CLEAR * evidence.flip(1).diagonal().abs()).all())


def stream(memory: EpisodicTimeline, x: Tensor, length: int = 600) -> None:
    memory.reset()
    for part in x.split(length, 1):
        memory.write(part)


def costs() -> None:
    rows = []
    for name, episodic in EPISODIC.items():
        for frames in (DAY // 10, DAY):
            x, planted = day(frames, 2.0)
            truth = None
            for storage in ("history", "compact") if episodic.method == "post" else ("history",):
                memory = EpisodicTimeline(FEATURES, WORKING, episodic, storage=storage)
                writing = seconds(partial(stream, memory, x))
                reads = {
                    "recall": partial(memory.recall),
                    "replay": partial(memory.replay, cue=planted[600][None, :1]),
                    "locate": partial(memory.locate, planted[600][:1]),
                }
                times, answer = best_times(reads, 0.5), memory.recall()
                truth = answer if truth is None else truth
                rows.append(
                    [
                        name,
                        f"{frames:,}",
                        storage,
                        f"{writing:.2f} s",
                        *(f"{time:.2f} s" for time in times.values()),
                        f"{held_bytes(memory) / 1e6:.0f} MB",
                        f"{peak_bytes(memory.recall) / 1e6:.0f} MB",
                        f"{(answer - truth).norm() / truth.norm():.0e}"
                        if storage == "compact"
                        else "",
                    ]
                )
    header = [
        "episodic units",
        "frames",
        "storage",
        "write",
        "recall all",
        "replay all",
        "locate",
        "state",
    ]
    print_table("Costs", [*header, "extra to recall", "error"], rows)


def one_frame_at_a_time() -> None:
    memory = EpisodicTimeline(FEATURES, WORKING, EPISODIC["post, k = 8"], storage="history")
    runs = {
        frames: seconds(partial(stream, memory, day(frames, 2.0)[0], 1))
        for frames in (DAY // 10, DAY)
    }
    rows = (
        [f"{frames:,}", f"{time:.1f} s", f"{time / frames * 1e6:.0f} µs"]
        for frames, time in runs.items()
    )
    print_table("One-frame writes", ["frames", "time", "a frame"], rows)


def resolution() -> None:
    """The least ratio of ages from which on both episodes of a pair come back clearly."""
    rows = []
    for name, episodic in EPISODIC.items():
        memory, least = EpisodicTimeline(FEATURES, WORKING, episodic), {}
        blurred: set[int] = set()
        for ratio in reversed(RATIOS):
            x, planted = day(DAY, ratio)
            stream(memory, x, DAY)
            for age in set(planted) - blurred:
                if is_clear(memory, age, ratio, planted[age]):
                    least[age] = ratio
                else:
                    blurred.add(age)
        rows.append([name, *(f"{least[age]:g}" if age in least else "blurred" for age in AGES)])
    print_table("Resolution", ["episodic units", *(f"{age / 60:g} min ago" for age in AGES)], rows)


@torch.no_grad()
def main() -> None:
    costs()
    one_frame_at_a_time()
    resolution()


if __name__ == "__main__":
    main()

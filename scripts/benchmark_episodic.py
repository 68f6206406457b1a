"""`EpisodicTimeline` at the paper's size, beside dense frame-by-frame updates. Needs 14 GB.

python scripts/benchmark_episodic.py
"""

from functools import partial

import torch
from measure import best_times, held_bytes, peak_bytes, print_table, seconds
from torch import Tensor
from torch.nn import functional

from laplace_nn import EpisodicTimeline, Timescales, WorkingMemory
from laplace_nn.core.timescales import design
from laplace_nn.ops.cpu.machine import allocate

FRAMES, FEATURES = 990, 512
WORKING, EPISODIC = Timescales(12, 143, 16), Timescales(60, 955, 20, g=1)
SETTINGS = {
    "post, k = 8": (WORKING, EPISODIC),
    "cme, 11 and 9 nodes": (
        Timescales(12, 143, 16, 11, "cme"),
        Timescales(60, 955, 20, 9, "cme", g=1),
    ),
}
SYNAPSES = FEATURES * FEATURES * WORKING.n_taus


def dense_updates(x: Tensor) -> dict[str, float]:
    """Seconds a frame for Algorithm 1 in float64, in preallocated memory, without reading."""
    context = WorkingMemory(WORKING)(x)[0, -1].double().flatten()
    frame, plain = x[0, -1].double(), torch.zeros(SYNAPSES, dtype=torch.float64)
    change = torch.empty_like(plain)

    def associate() -> None:
        torch.outer(frame, context, out=change.view(FEATURES, -1))
        plain.add_(change)

    # The same result as ours: the cascade, with its exact step.
    system, one = design(EPISODIC).system, torch.ones((), dtype=torch.float64)
    step, (units, _, size) = system.propagator(one), system.weights.shape
    states = [allocate(units, size, SYNAPSES, dtype=torch.float64).zero_() for _ in range(2)]

    def exact() -> None:
        associate()
        torch.bmm(step, states[0], out=states[1])[:, 0].addcmul_(system.rates, change)
        states.reverse()

    times = best_times({"dense, exact": exact})
    states.clear()

    # The least that a dense update can do: one pass over the integrators of finite differences.
    integrators = allocate(units + 2 * EPISODIC.order, SYNAPSES, dtype=torch.float64).zero_()
    decay = torch.rand(len(integrators), 1, dtype=torch.float64)

    def inexact() -> None:
        associate()
        torch.addcmul(change, integrators, decay, out=integrators)

    return times | best_times({"dense, finite differences": inexact})


def remember_and_recall(working: Timescales, episodic: Timescales, x: Tensor) -> Tensor:
    memory = EpisodicTimeline(FEATURES, working, episodic)
    memory.write(x)
    return memory.recall()


def the_video(x: Tensor, dense: dict[str, float]) -> None:
    """Write all frames into an empty memory, and read every pointer at every look-ahead."""
    rows = []
    for name, scales in SETTINGS.items():
        memory = EpisodicTimeline(FEATURES, *scales)

        def run(memory: EpisodicTimeline = memory) -> None:
            memory.reset()
            memory.write(x)
            memory.recall()

        time = best_times({"": run})[""]
        extra = peak_bytes(partial(remember_and_recall, *scales, x))
        ratios = [f"{FRAMES * frame / time:,.0f}" for frame in dense.values()]
        rows.append([name, f"{time * 1e3:.0f} ms", f"{extra / 1e6:.0f} MB", *ratios])
    rows += [
        [name, f"{FRAMES * frame:,.0f} s, extrapolated from single frames"]
        for name, frame in dense.items()
    ]
    header = ["", "time", "extra memory", *(f"times faster than {name}" for name in dense)]
    print_table(f"{FRAMES} frames of {FEATURES} features", header, rows)


def compact_writing(dense: dict[str, float]) -> None:
    """Stream until the inputs have been folded twice; the second round is the steady state."""
    memory = EpisodicTimeline(FEATURES, WORKING, EPISODIC, storage="compact")
    exact = EpisodicTimeline(FEATURES, WORKING, EPISODIC, storage="history")
    largest = 0
    for _ in range(2):
        time, frames = 0.0, 0
        while frames == 0 or memory.inputs.shape[1]:
            x = embeddings(120)
            time, frames = time + seconds(partial(memory.write, x)), frames + x.shape[1]
            exact.write(x)
            largest = max(largest, held_bytes(memory))
    truth = exact.recall()

    # With every row of the synapses changing, as for the newest frames, there is no short cut.
    rows, block = memory.synapses.shape[1], embeddings(1024)
    state = memory.scan(block[:, :1])[1]
    square = torch.randn(4096, 4096)
    times = best_times(
        {"fold": partial(memory.scan, block, state), "matmul": lambda: square @ square}
    )
    machine, needed = 2 * 4096**3 / times["matmul"], 2 * 1024 * rows * SYNAPSES / times["fold"]
    print_table(
        "Compact storage",
        ["", ""],
        [
            ["largest state", f"{largest / 1e6:.0f} MB ({rows} rows of synapses)"],
            ["recall against history", f"{(memory.recall() - truth).norm() / truth.norm():.1e}"],
            ["writing a stream", f"{time / frames * 1e3:.2f} ms a frame"],
            *(
                [f"times faster than {name}", f"{frame * frames / time:,.0f}"]
                for name, frame in dense.items()
            ),
            ["folding 1,024 new frames", f"{needed / 1e9:.0f} GFLOP/s"],
            ["float32 matrix product", f"{machine / 1e9:.0f} GFLOP/s"],
        ],
    )


def embeddings(frames: int) -> Tensor:
    return functional.normalize(torch.randn(1, frames, FEATURES), dim=-1)


@torch.no_grad()
def main() -> None:
    torch.manual_seed(0)
    x = embeddings(FRAMES)
    dense = dense_updates(x)
    the_video(x, dense)
    compact_writing(dense)


if __name__ == "__main__":
    main()

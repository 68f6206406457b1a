"""What padding, resets, learning and streaming cost a `WorkingMemory`, as ratios.

python scripts/benchmark_options.py
"""

import time
from collections.abc import Callable
from functools import partial

import torch
from baselines import LSTM, StepLoop
from benchmark import SHAPES, training_pass
from measure import best_times, print_table

from laplace_nn import Timescales, WorkingMemory

timed = partial(best_times, clock=time.process_time)


def compare(batch: int, steps: int, features: int, units: int) -> dict[str, float]:
    scales = Timescales(5, 1000, units, order=8)
    x, dt = torch.randn(batch, steps, features), 0.5 + torch.rand(batch, steps)
    real, reset = torch.rand(batch, steps) < 0.8, torch.rand(batch, steps) < 0.01
    ours, lstm = WorkingMemory(scales), LSTM(features, features)
    models: dict[str, Callable[..., torch.Tensor]] = {
        "plain": ours,
        "With a padding mask": partial(ours, dt=real),
        "With padding and resets": partial(ours, dt=real, reset=reset),
        "Learning the taus": WorkingMemory(scales, learnable=True),
        "Learning dt": partial(ours, dt=dt.clone().requires_grad_()),
        "nn.LSTM of width N": lstm,
    }
    passes = timed({name: training_pass(model, x) for name, model in models.items()}, 0.2)
    plain, sample = passes.pop("plain"), x[:, :1].clone()
    with torch.no_grad():
        steppers = {"ours": ours.scan, "the step loop": StepLoop(scales).step, "nn.LSTM": lstm.step}
        runs = {name: partial(run, sample, run(sample, None)[1]) for name, run in steppers.items()}
        runs["stateful"] = partial(WorkingMemory(scales, stateful=True), sample)
        step = timed(runs, 0.05)
    return {
        **{f"{name}, over a plain pass": seconds / plain for name, seconds in passes.items()},
        "One step of scan, over the step loop's": step["ours"] / step["the step loop"],
        "One stateful step, over the step loop's": step["stateful"] / step["the step loop"],
        "One step of scan, over that nn.LSTM's": step["ours"] / step["nn.LSTM"],
    }


def main() -> None:
    torch.manual_seed(0)
    torch.set_num_threads(1)  # so that the process's CPU time is the time of a call
    columns = [compare(*shape) for shape in SHAPES]
    rows = ([name, *(f"{column[name]:.2f}" for column in columns)] for name in columns[0])
    print_table("Forward plus backward, and one step", ["", *map(str, SHAPES)], rows)


if __name__ == "__main__":
    main()

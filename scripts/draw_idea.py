"""Draw the figures of docs/start/idea.md, and the README's, from the layers' own outputs.

python scripts/draw_idea.py [FOLDER]
"""

import sys
from pathlib import Path

import matplotlib
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from laplace_nn import EpisodicTimeline, InverseLaplace, LaplaceEncoder, LaplaceFuture, Timescales
from laplace_nn.experiments.style import COLOURS, INK, MUTED, STYLE, log_time, unit_colours

ITEMS = {"door": INK, "Paris": COLOURS["blue"], "London": COLOURS["red"]}
AGES = {"door": [800, 300, 0], "Paris": [770], "London": [270]}
STEPS = 900
NEAR, FAR = Timescales(4, 120, 90, g=1), Timescales(40, 2500, 120, g=1)


def stream() -> torch.Tensor:
    x = torch.zeros(1, STEPS, len(ITEMS))
    for item, ages in enumerate(AGES.values()):
        x[0, [STEPS - 1 - age for age in ages], item] = 1
    return x


def draw_stream(axes: Axes) -> None:
    for name, ages in AGES.items():
        axes.vlines(ages, 0, 1, ITEMS[name], linewidth=2.5)
        for age in ages:
            side = "right" if name == "door" else "left"
            axes.text(age + (6 if name == "door" else -6), 0.75, name, color=ITEMS[name], ha=side)
    axes.set(xlim=(STEPS, -20), ylim=(0, 1.15), yticks=[], xlabel="steps ago")
    axes.spines["left"].set_visible(False)


def draw_past(axes: Axes) -> None:
    timeline = InverseLaplace(FAR)(LaplaceEncoder(FAR)(stream())[0, -1])
    for values, (name, colour) in list(zip(timeline, ITEMS.items(), strict=True))[1:]:
        axes.fill_between(FAR.taus, values, color=colour, alpha=0.55, linewidth=0)
        axes.text(AGES[name][0], 1.04 * values.max(), name, color=colour, ha="center")
    log_time(axes)
    axes.set(xlim=(2500, 80), ylim=(0, 1.45), yticks=[], xlabel="steps ago")


def memory() -> EpisodicTimeline:
    written = EpisodicTimeline(len(ITEMS), NEAR, FAR)
    written.write(stream())
    return written


def draw_recall(axes: Axes, ago: int, top: float = 1.45) -> None:
    recalled = memory().recall(ago=ago)[0, 0]
    for item, (name, colour) in list(enumerate(ITEMS.items()))[1:]:
        values = recalled[:, item] / recalled.max()
        axes.fill_between(NEAR.taus, values, color=colour, alpha=0.55, linewidth=0)
        if values.max() > 0.5:
            axes.text(float(NEAR.taus[values.argmax()]), 1.04, name, color=colour, ha="center")
    axes.set(xlim=(4, 80), ylim=(0, top), yticks=[], xlabel="steps after the door")


def draw_future(axes: Axes, wait: int) -> None:
    future = LaplaceFuture(len(ITEMS), NEAR, rho=0.5)
    future.write(stream())
    future.wait(wait)
    timeline = future.timeline()[0]
    for values, (name, colour) in list(zip(timeline, ITEMS.items(), strict=True))[:0:-1]:
        values = values / timeline.max()
        axes.fill_between(NEAR.taus, values, color=colour, alpha=0.55, linewidth=0)
        axes.text(1.7 * (30 - wait) + 1, 0.85 * values.max(), name, color=colour)
    axes.set(xlim=(4, 80), ylim=(0, 1.45), yticks=[], xlabel="steps from now")


def overview() -> Figure:
    figure = Figure(figsize=(10, 4.2), layout="constrained")
    panels = figure.subplot_mosaic("sss;prf", height_ratios=[1, 2.4])
    draw_stream(panels["s"])
    draw_past(panels["p"])
    draw_recall(panels["r"], 800)
    draw_future(panels["f"], 10)
    panels["s"].set_title("A door opened on Paris, and later on London. Now it opens again.")
    for key, question, module in (
        ("p", "What happened when?", "LaplaceEncoder, InverseLaplace"),
        ("r", "What followed, 800 steps ago?", "EpisodicTimeline"),
        ("f", "10 steps on: what comes next?", "LaplaceFuture"),
    ):
        panels[key].set_title(question)
        panels[key].text(
            0.03, 0.92, module, transform=panels[key].transAxes, color=MUTED, family="monospace"
        )
    return figure


def pulse() -> Figure:
    scales, x = Timescales(10, 80, 4), torch.zeros(1, 160, 1)
    x[0, 10] = 1
    encoder, time = LaplaceEncoder(scales), torch.arange(160) - 10
    states = encoder(x)[0, :, 0]
    figure = Figure(figsize=(8, 5), layout="constrained")
    first, *others = figure.subplots(3, sharex=True, height_ratios=[1, 2.5, 2.5])
    first.vlines(0, 0, 1, INK, linewidth=2.5)
    first.set(title="A pulse, $f(t)$", yticks=[0, 1], ylim=(0, 1.1))
    titles = (
        "$F(s)$: each integrator fades at its own rate",
        "The timeline: each unit peaks at its own age",
    )
    labels = [f"$s$ = {s:.2g}" for s in scales.rates], [rf"$\tau$ = {t:.0f}" for t in scales.taus]
    curves = encoder.transform(states), InverseLaplace(scales)(states)
    for axes, title, names, values in zip(others, titles, labels, curves, strict=True):
        axes.set_prop_cycle(color=unit_colours(4))
        axes.plot(time, values, label=names, linewidth=2)
        axes.set_title(title)
        axes.legend(ncols=4, loc="upper right")
    others[-1].set(xlabel="steps since the pulse", xlim=(-10, 150))
    return figure


def jump() -> Figure:
    figure = Figure(figsize=(8, 4.4), layout="constrained")
    panels = figure.subplot_mosaic("ss;ab", height_ratios=[1, 1.4])
    draw_stream(panels["s"])
    panels["s"].set_title("Two pointers (grey) each weigh the past by age")
    for key, ago in zip("ab", (800, 300), strict=True):
        ages = torch.arange(STEPS)
        weights = Timescales(ago, ago, g=1).kernel(ages)[:, 0]
        panels["s"].fill_between(
            ages, 0.65 * weights / weights.max(), color=MUTED, alpha=0.25, lw=0
        )
        draw_recall(panels[key], ago, 1.2)
        panels[key].set_title(f"recall(ago={ago})")
    return figure


def ahead() -> Figure:
    figure = Figure(figsize=(8, 2.3), layout="constrained")
    for axes, wait in zip(figure.subplots(1, 3), (0, 10, 20), strict=True):
        draw_future(axes, wait)
        axes.set(title=f"{wait} steps later" if wait else "The door opens", ylim=(0, 1.1))
    return figure


if __name__ == "__main__":
    folder = Path(sys.argv[1]) if sys.argv[1:] else Path(__file__).parents[1] / "docs/images"
    with matplotlib.rc_context(STYLE):
        for draw in (overview, pulse, jump, ahead):
            draw().savefig(folder / f"idea-{draw.__name__}.png")

"""The figure: what was seen, and what each probe recalls of it."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from matplotlib.patches import ConnectionPatch
from PIL import ImageOps
from torch import Tensor
from torch.nn.functional import normalize

from laplace_nn.experiments.paris_london.model import Answers, Traveller, TripData
from laplace_nn.experiments.paris_london.scenes import CITIES
from laplace_nn.experiments.paris_london.trip import FPS, FRAMES, SHOTS, Clip
from laplace_nn.experiments.style import COLOURS, INK, MUTED, PALE, log_time, new_figure

_COLOURS = {
    "paris": COLOURS["red"],
    "london": COLOURS["blue"],
    "rome": COLOURS["yellow"],
    "hotel": "#4a4458",
    "filler": PALE,
}
_STRIP = (30, 195, 312, 560, 605, 727, FRAMES - 1)
_FEATURES = 24


def draw(film: Clip, data: TripData, traveller: Traveller, setting: str) -> Figure:
    title = "The same hotel room, two trips: which city is behind the curtain?"
    figure = new_figure(title, 11, 11.5)
    figure.set_layout_engine("constrained", h_pad=0.085)
    rows = figure.add_gridspec(3, 1, height_ratios=(3.3, 4.9, 2.8))
    seen, synapses, replayed = (figure.add_subfigure(rows[row]) for row in range(3))
    strip, band, embeddings = seen.subplots(3, 1, height_ratios=(1.5, 0.32, 0.9))
    _film_strip(strip, band, film)
    _embeddings(embeddings, data, traveller)
    _synapses(synapses, traveller)
    _replay(replayed, traveller)
    figure.supxlabel(setting, x=0.995, ha="right", fontsize=8, color=MUTED)
    return figure


def _synapses(part: SubFigure, traveller: Traveller) -> None:
    _heading(part, "The paper's model: synapses that decay at many rates (Eq. 13, recall)")
    grid, answers = part.add_gridspec(2, 3, height_ratios=(1, 0.9)), traveller.answers["recall"]
    panels = [part.add_subplot(grid[0, column]) for column in range(3)]
    _pointers(panels, traveller, answers)
    panels[2].set_title("No pointer (Eq. 9, plain M)", pad=22)
    _probe(panels[2], traveller.memory.working.taus.numpy(), *traveller.associative)
    swept = part.add_subplot(grid[1, :])
    _sweep(swept, traveller, answers)
    swept.set_xlabel("pointer (seconds ago; shaded: when each city was seen)")
    swept.set_title("Moving the pointer along the timeline")
    swept.legend(loc="lower right", bbox_to_anchor=(1, 0.98), ncols=4, columnspacing=1, borderpad=0)


def _replay(part: SubFigure, traveller: Traveller) -> None:
    _heading(part, "The stored frames that followed one sight of the room (replay)")
    *panels, swept = part.subplots(1, 3)
    _pointers(panels, traveller, traveller.answers["replay"])
    _sweep(swept, traveller, traveller.answers["replay"])
    swept.set_xlabel("pointer (seconds ago)")
    swept.set_title("Moving the pointer", pad=22)


def _heading(part: SubFigure, text: str) -> None:
    box = {"facecolor": INK, "linewidth": 0, "pad": 3}
    part.suptitle(text, x=0.008, ha="left", size=11.5, color="white", bbox=box)


def _pointers(panels: Sequence[Axes], traveller: Traveller, answers: Answers) -> None:
    """One panel for each pointer. Any further ones get the same scale."""
    for axes, (probe, ago) in zip(panels, traveller.pointers.items(), strict=False):
        axes.set_title(f"Pointer {ago:.0f} s ago", pad=22)
        _probe(axes, traveller.memory.working.taus.numpy(), *answers.probes[probe])
    for axes in panels[1:]:
        axes.sharey(panels[0])
        axes.tick_params(labelleft=False)
    panels[0].autoscale(axis="y")
    panels[0].set_ylabel("cosine with city")


def _seconds_ago(step: float) -> float:
    return (FRAMES - step) / FPS


def _film_strip(strip: Axes, band: Axes, film: Clip) -> None:
    for place, step in enumerate(_STRIP):
        picture = ImageOps.fit(film.picture(step).convert("RGB"), (270, 216))
        strip.imshow(picture, extent=(place + 0.02, place + 0.98, 0, 0.77), aspect="auto")
        ends = (place + 0.5, 0), (_seconds_ago(step), 1)
        link = ConnectionPatch(*ends, strip.transData, band.transData, color=MUTED, linewidth=0.7)
        link.set_in_layout(False)
        band.add_artist(link)
    strip.set(xlim=(0, len(_STRIP)), ylim=(0, 0.77))
    for shot in SHOTS:
        start, end = _seconds_ago(shot.start), _seconds_ago(shot.start + shot.length)
        band.axvspan(start, end, color=_COLOURS[shot.scene], linewidth=0)
        name = {"filler": "other things", "hotel": "hotel"}.get(shot.scene, shot.scene.title())
        name = "hotel again: the cue" if shot is SHOTS[-1] else name
        colour = INK if shot.scene == "filler" else "white"
        band.text((start + end) / 2, 0.47, name, color=colour, ha="center", va="center", size=8.5)
    band.set(xlim=(_seconds_ago(0), 0), ylim=(0, 1))
    strip.axis("off")
    band.axis("off")


def _embeddings(axes: Axes, data: TripData, traveller: Traveller) -> None:
    features = data.inputs.shape[1]
    chosen = np.linspace(0, features - 1, min(_FEATURES, features), dtype=int)
    shown = (data.inputs - data.inputs.mean(0)).numpy().T[chosen]
    limit = np.quantile(np.abs(shown), 0.99)
    extent = (_seconds_ago(0), 0, 0, 1)
    axes.imshow(
        shown, "PuOr", vmin=-limit, vmax=limit, extent=extent, aspect="auto", interpolation="none"
    )
    for city, ago in traveller.pointers.items():
        axes.plot(ago, 0, "^", color=_COLOURS[city], markersize=11, mec="white", clip_on=False)
    axes.set(xlim=extent[:2], ylim=(0, 1), yticks=[], xlabel="seconds ago (▲ the two pointers)")
    axes.set_ylabel(f"{len(shown)} of {features}\nfeatures")
    axes.spines["left"].set_visible(False)


def _probe(axes: Axes, deltas: np.ndarray, cosines: Tensor, probabilities: Tensor) -> None:
    """How like each city the recall is at each look-ahead, with the probabilities above."""
    for place, (city, mean) in enumerate(zip(CITIES, probabilities, strict=True)):
        axes.plot(deltas, cosines[:, place], color=_COLOURS[city], linewidth=2.2)
        axes.text(
            (0, 0.31, 0.69)[place],
            1.05,
            f"{city.title()} {mean:.2f}",
            color=_COLOURS[city],
            weight="bold" if mean > 0.5 else "normal",
            transform=axes.transAxes,
        )
    log_time(axes)
    axes.margins(x=0)
    axes.set_xlabel("look-ahead (seconds)")


def _sweep(axes: Axes, traveller: Traveller, answers: Answers) -> None:
    ages = traveller.memory.episodic.taus.numpy()
    # Some city always wins, even where next to nothing is recalled: fade those answers.
    strength = normalize(answers.strength, math.inf, dim=0).numpy()
    axes.fill_between(ages, strength, color=PALE, alpha=0.6, label="strength of the answer")
    for city, shares in zip(CITIES, answers.timeline.probabilities.T, strict=True):
        colour, curve = _COLOURS[city], np.where(strength > 0, shares, np.nan)
        for unit in range(len(ages) - 1):
            pair = slice(unit, unit + 2)
            axes.plot(ages[pair], curve[pair], color=colour, alpha=0.1 + 0.9 * strength[pair].min())
        sizes = 4 + 110 * strength * shares.numpy()
        dots = axes.scatter(ages, curve, sizes, colour, zorder=3, label=city.title(), clip_on=False)
        dots.set_in_layout(False)
    if len(silent := ages[strength == 0]):
        axes.text(np.median(silent), 0.5, "no match", color=MUTED, ha="center", va="center")
    for shot in SHOTS:
        if shot.scene in CITIES:
            span = _seconds_ago(shot.start), _seconds_ago(shot.start + shot.length)
            axes.axvspan(*span, color=_COLOURS[shot.scene], alpha=0.15, linewidth=0)
    log_time(axes)
    axes.set(xlim=(ages[-1] * 1.04, ages[0] / 1.04), ylim=(-0.06, 1.08), ylabel="probability")

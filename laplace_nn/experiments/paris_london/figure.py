"""The figure: what was seen, and what each probe recalls of it."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import ConnectionPatch
from PIL import ImageOps
from torch import Tensor
from torch.nn.functional import normalize

from laplace_nn.experiments.paris_london.model import Traveller, TripData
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
    figure = new_figure("The same hotel room, two trips: which city is behind the curtain?", 11, 9)
    rows = figure.add_gridspec(3, 1, height_ratios=(3.6, 2.5, 2.3), hspace=0.03)
    seen, probed, swept = (figure.add_subfigure(rows[row]) for row in range(3))
    strip, band, embeddings = seen.subplots(3, 1, height_ratios=(1.5, 0.32, 1.2))
    _film_strip(strip, band, film)
    _embeddings(embeddings, data, traveller)

    panels = probed.subplots(1, 3, sharey=True)
    deltas = traveller.memory.working.taus.numpy()
    for axes, (probe, reading) in zip(panels, traveller.probes.items(), strict=True):
        ago = traveller.pointers.get(probe)
        axes.set_title(f"Pointer {ago:.0f} s ago" if ago else "No pointer (plain M)", pad=22)
        _probe(axes, deltas, *reading)
    panels[0].set_ylabel("cosine with city")
    _sweep(swept.subplots(), traveller)
    figure.supxlabel(setting, x=0.995, ha="right", fontsize=8, color=MUTED)
    return figure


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


def _sweep(axes: Axes, traveller: Traveller) -> None:
    ages = traveller.memory.episodic.taus.numpy()
    # Some city always wins, even where next to nothing is recalled: fade those answers.
    strength = normalize(traveller.strength, math.inf, dim=0).numpy()
    axes.fill_between(ages, strength, color=PALE, alpha=0.6, label="strength of the answer")
    for city, shares in zip(CITIES, traveller.timeline.probabilities.T, strict=True):
        colour, curve = _COLOURS[city], np.where(strength > 0, shares, np.nan)
        for unit in range(len(ages) - 1):
            pair = slice(unit, unit + 2)
            axes.plot(ages[pair], curve[pair], color=colour, alpha=0.1 + 0.9 * strength[pair].min())
        axes.scatter(
            ages, curve, 4 + 110 * strength * shares.numpy(), colour, zorder=3, label=city.title()
        )
    if len(silent := ages[strength == 0]):
        axes.text(np.median(silent), 0.5, "no match", color=MUTED, ha="center", va="center")
    for shot in SHOTS:
        if shot.scene in CITIES:
            span = _seconds_ago(shot.start), _seconds_ago(shot.start + shot.length)
            axes.axvspan(*span, color=_COLOURS[shot.scene], alpha=0.15, linewidth=0)
    log_time(axes)
    axes.set(xlim=(ages[-1] * 1.04, ages[0] / 1.04), ylim=(-0.06, 1.08), ylabel="probability")
    axes.set_xlabel("pointer (seconds ago; shaded: when each city was seen)")
    axes.set_title("Moving the pointer along the timeline")
    axes.legend(loc="lower right", bbox_to_anchor=(1, 0.98), ncols=4, columnspacing=1, borderpad=0)

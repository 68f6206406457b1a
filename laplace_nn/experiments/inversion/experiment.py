"""`experiment=inversion`: the methods side by side, and the appendix's claims on noise."""

from dataclasses import replace
from itertools import pairwise

import torch
from matplotlib.figure import Figure

from laplace_nn import Timescales
from laplace_nn.core import checks
from laplace_nn.experiments.inversion.noise import Association
from laplace_nn.experiments.inversion.quality import middle_kernel, quality
from laplace_nn.experiments.runner import Results, Run
from laplace_nn.experiments.stream import timescales
from laplace_nn.experiments.style import MUTED, new_figure

Measures = dict[str, dict[str, float]]
_QUALITY = {
    "width": "{:.2f}",
    "peak": "{:.2f}",
    "undershoot": "{:.2f}",
    "blur": "{:.2f}",
    "rounding": "{:.0e}",
    "state_bytes": "{:,.0f}",
    "milliseconds": "{:.1f}",
}
_SHORT = {
    "undershoot": "dip",
    "state_bytes": "bytes",
    "milliseconds": "ms",
    "internal_prediction": "in prediction",
}
_NOISE = {
    "input": "input noise",
    "internal": "internal noise",
    "internal_prediction": "the same, in the prediction",
    "operator": "operator noise",
}


@torch.no_grad()
def inversion(run: Run) -> Results:
    base, lag = timescales(run.cfg, "working"), checks.count("lag", run.cfg.lag)
    trials = checks.count("trials", run.cfg.trials)
    if not base.tau_min <= lag <= base.tau_max:
        raise ValueError(f"lag must lie between working.tau_min and working.tau_max, not at {lag}")
    settings = {
        f"{method} {order}": replace(base, method=method, order=order)
        for method, orders in run.cfg.orders.items()
        for order in orders
    }
    if not settings:
        raise ValueError("orders names no method to compare")
    methods: Measures = {}
    for name, scales in settings.items():
        task = Association(scales, lag, trials)
        gains = task.gains()
        methods[name] = quality(scales) | gains | task.timing(gains["operator"])

    # The appendix speaks of the published circuit, so its sweeps use finite differences.
    def circuit(n_taus: int = base.n_taus, order: int = 4) -> dict[str, float]:
        scales = replace(base, method="finite_difference", n_taus=n_taus, order=order)
        return Association(scales, lag, trials).gains()

    sweeps = {
        "n_taus": {str(count): circuit(n_taus=count) for count in (20, 40, 80)},
        "order": {str(order): circuit(order=order) for order in (2, 4, 6, 8)},
    }
    claims = _claims(methods, sweeps)

    run.figure("kernels", _kernels(settings))
    run.figure("noise", _noise(methods))
    for formats in (_QUALITY, dict.fromkeys(_NOISE, "{:.3g}")):
        rows = (
            [name, *(form.format(m[key]) for key, form in formats.items())]
            for name, m in methods.items()
        )
        run.table(["Method", *(_SHORT.get(key, key) for key in formats)], rows)
    run.table(
        ["Claim", "Holds"], ([claim, "yes" if holds else "NO"] for claim, holds in claims.items())
    )
    return {"methods": methods, "finite_difference": sweeps, "claims": claims}


def _claims(methods: Measures, sweeps: dict[str, Measures]) -> dict[str, bool]:
    def rising(values: list[float]) -> bool:
        return all(before < after for before, after in pairwise(values))

    every = methods.values()
    suppression = [m["internal"] / m["internal_prediction"] for m in sweeps["order"].values()]
    return {
        "input noise is not amplified": all(m["input"] < 1.5 for m in every),
        "internal noise grows as the rates get closer": rising(
            [m["internal"] for m in sweeps["n_taus"].values()]
        ),
        "the prediction is more robust than the timeline": all(
            m["internal_prediction"] < m["internal"] for m in every
        ),
        "more so at higher k": rising(suppression),
        "stable operator noise spares timing more than scale invariance": all(
            m["stable_timing"] < m["stable_heights"] for m in every
        ),
    }


def _kernels(settings: dict[str, Timescales]) -> Figure:
    figure = new_figure("One unit's response to a pulse, by method and order", 11, 3.2)
    names = list(dict.fromkeys(scales.method for scales in settings.values()))
    panels = dict(
        zip(names, figure.subplots(1, len(names), sharey=True, squeeze=False)[0], strict=True)
    )
    for scales in settings.values():
        panels[scales.method].plot(*middle_kernel(scales), label=f"order {scales.order}")
    for name, axes in panels.items():
        axes.axvline(1, color=MUTED, linewidth=0.6, linestyle=":")
        axes.set(title=name, xlabel="age / tau", xlim=(0, 2.5))
        axes.legend()
    panels[names[0]].set_ylabel("response, times tau")
    return figure


def _noise(methods: Measures) -> Figure:
    figure = new_figure("How much each method magnifies noise", 9, 1.5 + 0.35 * len(methods))
    axes = figure.subplots()
    for (key, label), marker in zip(_NOISE.items(), "osD|", strict=True):
        axes.semilogx(
            [m[key] for m in methods.values()],
            list(methods),
            marker,
            label=label,
            markersize=12 if marker == "|" else 6,
        )
    axes.axvline(1, color=MUTED, linewidth=0.6, linestyle=":")
    axes.set_xlabel("relative error of the output / relative size of the noise")
    axes.invert_yaxis()
    axes.legend(loc="upper right")
    return figure

"""`experiment=future`: figures of the temporal RL paper, and a forecast from an event log."""

from laplace_nn.events.forecast import forecast
from laplace_nn.events.log import SAMPLE, read_log
from laplace_nn.experiments.future import manifolds, synapses
from laplace_nn.experiments.future.report import report
from laplace_nn.experiments.runner import Results, Run
from laplace_nn.experiments.stream import timescales


def future(run: Run) -> Results:
    settings = run.cfg.log
    log = read_log(
        SAMPLE if settings.file is None else str(settings.file),
        settings.time_column,
        settings.event_column,
        settings.encoding,
        settings.decimal,
        settings.dayfirst,
        settings.serial_dates,
    )
    expected = forecast(log, settings.cue, settings.horizon, settings.rho, settings.top)
    results = _paper(run) if run.cfg.paper else {}
    if settings.file is None:
        run.say("The log is a generated one, of a café table. Use your own with log.file=PATH.")
    return {**results, "log": report(run, log, expected)}


def _paper(run: Run) -> Results:
    scales = timescales(run.cfg, "scales")
    if not scales.tau_min < manifolds.LAG < scales.tau_max:
        raise ValueError(f"scales must reach from below to above the lag of {manifolds.LAG:g} s")
    units, results = manifolds.record(scales), {}
    for name, (figure, numbers) in {
        "fig2": manifolds.snapshots(units),
        "fig5": synapses.trial_history(scales),
        "fig7": manifolds.firing(units),
        "fig8": synapses.discounting(scales),
        "blocking": synapses.blocking(scales),
    }.items():
        run.figure(name, figure)
        results[name] = numbers
    control, blocked = (
        abs(results["blocking"][name]["temporal_difference"]) for name in ("control", "blocked")
    )
    run.say(f"Credit to y for z: {control:.2f} alone, {blocked:.2f} if x has predicted z.\n")
    return results

"""`experiment=future`: figures of the temporal RL paper, and a forecast from an event log."""

from pathlib import Path

from laplace_nn.events import Forecaster, read_log
from laplace_nn.events.options import READING, respell, respelled_errors
from laplace_nn.events.report import report
from laplace_nn.experiments.future import manifolds, synapses
from laplace_nn.experiments.future.figure import draw
from laplace_nn.experiments.runner import Results, Run
from laplace_nn.experiments.stream import timescales

SAMPLE = Path(__file__).with_name("cafe.csv")


def future(run: Run) -> Results:
    settings = run.cfg.log  # a config that an earlier release saved lacks the newer keys
    with respelled_errors(_key):
        log = read_log(
            SAMPLE if settings.file is None else str(settings.file),
            **{key: settings[key] for key in READING if settings.get(key) is not None},
            progress=True,
        )
        forecast, answer, text, _ = report(
            Forecaster(log, ends_with=settings.get("ends_with")),
            after=settings.cue,
            case=None if settings.get("case") is None else str(settings.case),
            horizon=settings.horizon,
            rho=settings.rho,
            top=settings.top,
            accuracy=settings.get("accuracy", True),
        )
    results = _paper(run) if run.cfg.paper else {}
    if settings.file is None:
        run.say("The log is a generated one, of a café table. Use your own with log.file=PATH.")
    for block in text:
        if isinstance(block, str):
            run.say(respell(block, _key))
        else:
            run.table(block[0], block[1:])
    run.figure("forecast", draw(forecast, log.end is not None))
    return {**results, "log": answer}


def _key(option: str, value: str | None) -> str:
    key = f"log.{'cue' if option == 'after' else option}"
    return (
        key if value is None else f"{key}={value.lower() if value in ('True', 'False') else value}"
    )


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

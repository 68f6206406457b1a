"""`experiment=recency` and `experiment=imminence`: one scan, over the past or over the future."""

from typing import Any

import torch
from torch import Tensor

from laplace_nn import AssociativeMemory, WorkingMemory
from laplace_nn.core import checks
from laplace_nn.experiments.claims import report
from laplace_nn.experiments.judgements import figures
from laplace_nn.experiments.judgements.trials import Trials, claims
from laplace_nn.experiments.runner import Results, Run
from laplace_nn.experiments.simulate import simulate
from laplace_nn.experiments.stream import timescales
from laplace_nn.layers.self_terminating_scan import SelfTerminatingScan

_NAMES = {"quiet": "No noise", "trial": "Noise once a trial", "step": "Noise at every step"}


def recency(run: Run) -> Results:
    """A list is shown once, and the probes come one interval after its last letter."""
    lags = _lags(run, longest=checks.count("letters", run.cfg.letters))
    memory = WorkingMemory(timescales(run.cfg, "working"))
    # The memory treats all letters alike, so one list serves every trial.
    past = simulate(run, memory, lambda x: memory(x)[0, -1], _letters(run, repeats=1))
    shown_at = run.cfg.letters - lags
    return _judge(run, lags, past[shown_at])


def imminence(run: Run) -> Results:
    """A cycle of letters is learned. Each trial stops it at some letter, and probes later ones."""
    letters = checks.count("letters", run.cfg.letters)
    lags = _lags(run, longest=letters - 1)
    memory = AssociativeMemory(letters, timescales(run.cfg, "working"))

    def learn(x: Tensor) -> Tensor:
        memory.write(x)
        items = torch.eye(letters, dtype=x.dtype, device=x.device)
        return torch.cat([memory.follows(item) for item in items.split(1)])

    future = simulate(run, memory, learn, _letters(run, checks.count("repeats", run.cfg.repeats)))
    stop = torch.randint(letters, (len(lags), 1))
    return _judge(run, lags, future[stop, (stop + lags) % letters])


def _letters(run: Run, repeats: int) -> Tensor:
    """Unit pulses of each letter in turn, and a pause of one interval: `[1,T,letters]`."""
    letters, interval = run.cfg.letters, checks.count("interval", run.cfg.interval)
    order = torch.arange(letters * repeats)
    x = torch.zeros(1, len(order) * interval + 1, letters)
    x[0, order * interval, order % letters] = 1
    return x


def _lags(run: Run, longest: int) -> Tensor:
    """Two different lags for each trial, in random order: `[trials,2]`."""
    first, last = checks.count("min_lag", run.cfg.min_lag), checks.count("max_lag", run.cfg.max_lag)
    if not first < last <= longest:
        raise ValueError(
            f"max_lag must be above min_lag ({first}), and at most {longest} "
            f"with {run.cfg.letters} letters; got {last}"
        )
    trials = checks.count("trials", run.cfg.trials)
    size = 48 * trials * timescales(run.cfg, "working").n_taus
    checks.fits("this run", size, torch.device("cpu"), "lower trials")
    return first + torch.rand(trials, last - first + 1).argsort(1)[:, :2]


def _judge(run: Run, lags: Tensor, timelines: Tensor) -> Results:
    """`timelines` `[trials,2,L]` are those of unit pulses at the `lags` `[trials,2]`."""
    cfg = run.cfg
    timelines = timelines * checks.positive("pulse_area", cfg.pulse_area)

    def scan(**changes: Any) -> SelfTerminatingScan:
        return SelfTerminatingScan(seed=cfg.seed, **(dict(cfg.scan) | changes))

    def respond(model: SelfTerminatingScan) -> Trials:
        choice, time = simulate(run, model, model.judge, timelines)
        correct, error = choice == lags.argmin(1), choice == lags.argmax(1)
        return Trials(*(part.numpy() for part in (*lags.aminmax(dim=1), correct, error, time)))

    chosen = scan().noise_per
    conditions = {"quiet": respond(scan(noise=0))}
    conditions |= {per: respond(scan(noise_per=per)) for per in ("trial", "step")}
    single = scan(noise=0).judge(timelines.flatten(0, 1)[:, None]).response_time
    alone = {int(lag): float(single[lags.flatten() == lag].median()) for lag in lags.unique()}

    task, named = cfg.experiment.name, {_NAMES[key]: value for key, value in conditions.items()}
    title = f"Fig. 4, {task}: correct responses wait for the nearer probe only"
    run.figure("fig4", figures.by_both_lags(title, named, accuracy=False))
    run.figure("fig5", figures.by_nearer_lag(f"Fig. 5, {task}: time grows as log lag", named))
    title = f"Fig. 6, {task}: probes further apart are easier to order"
    run.figure("fig6", figures.by_both_lags(title, named, accuracy=True))
    title = f"Errors of {task} wait for the farther probe"
    run.figure("errors", figures.errors(title, conditions[chosen], alone))
    return {
        "claims": report(run, claims(conditions["quiet"], conditions[chosen], alone)),
        "time_alone_by_lag": {str(lag): time for lag, time in alone.items()},
        "conditions": {name: trials.results() for name, trials in conditions.items()},
    }

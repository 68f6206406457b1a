"""`experiment=attractor`: Fig. 4 to 7, A1 and A2 of Daniels and Howard."""

from typing import Any

import torch
from torch import Tensor

from laplace_nn.core import checks
from laplace_nn.experiments.attractor import figures
from laplace_nn.experiments.attractor.journey import Journey
from laplace_nn.experiments.claims import Claim, report
from laplace_nn.experiments.runner import Results, Run
from laplace_nn.experiments.simulate import simulate
from laplace_nn.layers.edge_bump_attractor import EdgeBumpAttractor

_STEERING = (1.0, 0.0, 2.0, -1.0, 0.5)  # velocities, each for a fifth of the time


def attractor(run: Run) -> Results:
    cfg = run.cfg
    near, far = checks.positive("near", cfg.near), checks.positive("far", cfg.far)
    steps = round((far - near) / checks.positive("network.dt", cfg.network.dt))
    if steps < len(_STEERING):
        raise ValueError(f"far ({far:g}) must be some steps of network.dt above near ({near:g})")
    if checks.count("runs", cfg.runs) < 2:
        raise ValueError("runs must be at least 2, to measure a spread")

    def travel(start: float, velocity: Tensor, runs: int = 1, **changes: Any) -> Journey:
        network = EdgeBumpAttractor(start, seed=cfg.seed, **(dict(cfg.network) | changes))
        activity = simulate(run, network, network, velocity.expand(runs, -1))
        return Journey(network, velocity, activity)

    def both(runs: int = 1, **changes: Any) -> dict[str, Journey]:
        starts = {"past": near, "future": -far}
        return {key: travel(t, torch.ones(steps), runs, **changes) for key, t in starts.items()}

    noisy, quiet = both(cfg.runs), both(noise=0)
    symmetric = both(noise=0, kernel="symmetric", kernel_width=cfg.symmetric_width)
    recurrent = both(noise=0, bump_recurrence=cfg.recurrent_share)
    steered = travel(near, torch.tensor(_STEERING).repeat_interleave(steps // 5), noise=0)

    run.figure("fig4", figures.snapshots("Fig. 4: the edge and the bump keep their shape", quiet))
    run.figure("fig5", figures.time_courses("Fig. 5: log time, and exponential units", quiet))
    run.figure("fig6", figures.time_courses("Fig. 6: one run with noise", noisy))
    run.figure("fig7", figures.heat_maps(noisy))
    run.figure("figa1", figures.snapshots("Fig. A1: a symmetric kernel", symmetric))
    run.figure("figa2", figures.time_courses("Fig. A2: log time, but no exponentials", symmetric))
    run.figure("spread", figures.spread(noisy))
    run.figure("velocity", figures.steering(steered))

    def follows(claim: str, *journeys: Journey) -> Claim:
        error = max(journey.edge_error() for journey in journeys)
        return Claim(claim, "largest distance from Eq. 10, in units", error, "at_most", 0.15)

    spread = {name: journey.spread() for name, journey in noisy.items()}
    growing = spread["future"]
    claims = {
        "past": follows("The edge follows log time into the past", quiet["past"]),
        "future": follows("The edge follows log time towards the future", quiet["future"]),
        "exponential": Claim(
            "Single units follow exponentials",
            "largest error of F(s)",
            max(journey.exponential_error() for journey in quiet.values()),
            "at_most",
            0.05,
        ),
        "noise": Claim(
            "Noise blows up growing integrators, but not the attractor",
            "their final RMS error of F(s) over the attractor's",
            growing["integrators_rms_error"] / growing["transform_rms_error"],
            "at_least",
            10,
        ),
        "symmetric": follows("A symmetric edge follows log time too", *symmetric.values()),
        "symmetric_rescaled": Claim(
            "Its units are one curve, rescaled in time",
            "largest gap between units at equal s |t|",
            max(journey.rescaling_error() for journey in symmetric.values()),
            "at_most",
            0.05,
        ),
        "symmetric_not_exponential": Claim(
            "That curve is no exponential",
            "largest error of F(s)",
            min(journey.exponential_error() for journey in symmetric.values()),
            "at_least",
            0.1,
        ),
        "recurrent_bump": follows("Recurrent bump weights change little", *recurrent.values()),
        "velocity": follows("With velocity dz/dt the edge follows log z", steered),
    }
    offset = quiet["past"].network.offset
    return {"offset": offset, "claims": report(run, claims), "spread": spread}

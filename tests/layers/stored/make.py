"""What the committed files of this folder hold. `python -m tests.layers.stored.make` writes those
that are absent. A file that a release has written is never replaced: add another beside it."""

import tempfile
from pathlib import Path
from unittest.mock import patch

import torch
from PIL import Image
from safetensors.torch import save_file

from laplace_nn import (
    AssociativeMemory,
    EdgeBumpAttractor,
    EpisodicBlock,
    EpisodicTimeline,
    InverseLaplace,
    LaplaceEncoder,
    LaplaceFuture,
    ReservoirMemory,
    ScaleInvariantBlock,
    TimelineBlock,
    Timescales,
    WorkingMemory,
)
from laplace_nn.video import ThumbnailEncoder, VideoMemory, embed
from laplace_nn.video.memory import catalogue

FOLDER = Path(__file__).parent
ORDERS = {"post": 3, "cme": 5, "stehfest": 4, "finite_difference": 2}
STEPS = 90  # of `signal`, in each file
COLOURS = {"red": (220, 30, 30), "green": (30, 200, 30), "blue": (30, 30, 220), "white": (250,) * 3}
# What videos-v1 (folded; stills, with 30 s before the fifth) and videos-v2 show, and for how many
# seconds: red leads to green, and later to blue.
FILM = [("white", 200), ("red", 10), ("green", 10), ("white", 150), ("red", 10), ("blue", 10)]
FILM += [("white", 60), ("red", 10)]


def signal(steps):
    """`[2,T,2]`, from a formula, since random numbers may change with torch."""
    rates = torch.tensor([[[0.11, 0.47]], [[0.29, 0.05]]], dtype=torch.float64)
    return (torch.arange(steps)[:, None] * rates + 1).sin().float()


def layers():
    """Every core layer with every method, by name."""
    made = {}
    for method, order in ORDERS.items():
        working = Timescales(4, 16, 3, order, method)
        episodic = Timescales(10, 60, 4, order, method, g=1)
        common = {"stateful": True, "learnable": method == "post"}
        made |= {
            f"encoder-{method}": LaplaceEncoder(working, **common),
            f"inverse-{method}": InverseLaplace(working),
            f"working-{method}": WorkingMemory(working, **common),
            f"associative-{method}": AssociativeMemory(2, working, **common),
        }
        for storage in ("history", "dense", "compact"):
            made[f"{storage}-{method}"] = EpisodicTimeline(
                2, working, episodic, storage=storage, **common
            )
    return torch.nn.ModuleDict(made)


def timeline(storage):
    working, episodic = Timescales(4, 16, 3, 3), Timescales(10, 60, 4, 3, "cme", g=1)
    mask = torch.tensor([[True, False], [True, True]])
    return EpisodicTimeline(2, working, episodic, 0.5, storage, mask=mask, learnable=True)


@torch.no_grad()
def trained_and_fed(module):
    """As it was when it was saved."""
    for parameter in module.parameters():
        parameter.copy_(torch.tensor([0.1, -0.2, 0.3]))
    if isinstance(module, EpisodicTimeline) and not module.stateful:
        module.write(signal(STEPS)[:, :-2])
        module.write(signal(STEPS)[:, -2:])
    elif not isinstance(module, InverseLaplace):
        module(signal(STEPS))
    return module


def state_dicts(path):
    made = layers()
    for layer in made.values():
        trained_and_fed(layer)
    save_file({name: value.contiguous() for name, value in made.state_dict().items()}, path)


def models():
    """The other layers. Some have random weights, so their file holds their next answers too."""
    working, episodic = Timescales(4, 16, 3, 3), Timescales(10, 60, 4, 3, g=1)
    return torch.nn.ModuleDict(
        {
            "future": LaplaceFuture(2, working, rho=[0.5, 0.9], stateful=True),
            "timeline": TimelineBlock(2, 3, working, stateful=True),
            "invariant": ScaleInvariantBlock(2, 3, working, stateful=True, kernel_size=2),
            "episodic": EpisodicBlock(2, 3, working, episodic, stateful=True, heads=1, head_size=2),
            "attractor": EdgeBumpAttractor(stateful=True, noise=0),
            "reservoir": ReservoirMemory(2, n_features=2, n_cues=2, n_neurons=30, substeps=5),
        }
    )


@torch.no_grad()
def answers(made):
    """Continue each of `models()` with the same input."""
    x = signal(20)
    inputs = {
        "future": ((x > 0.9).float(),),
        "attractor": (x[..., 0],),
        "reservoir": (torch.eye(2), 4),
    }
    return {name: model(*inputs.get(name, (x,))).contiguous() for name, model in made.items()}


def model_state_dicts(path):
    made = models()
    made["reservoir"].write(torch.eye(2), signal(4), signal(4))
    answers(made)
    state = {name: value.clone() for name, value in made.state_dict().items()}
    save_file(state | {f"answers/{name}": y for name, y in answers(made).items()}, path)


def videos(path):
    """`FILM` at 2 fps with merged frames, and then two dated photos of one name."""
    memory = VideoMemory(ThumbnailEncoder(1), fps=2, span=500)
    with tempfile.TemporaryDirectory() as folder, patch.object(catalogue, "EXACT_FRAMES", 100):
        stills = {colour: Path(folder, f"{colour}.png") for colour in COLOURS}
        for colour, still in stills.items():
            Image.new("RGB", (16, 9), COLOURS[colour]).save(still)
        looks = {c: embed(file, memory.encoder, cache=False).vectors for c, file in stills.items()}
        film = torch.cat([looks[colour].expand(2 * seconds, -1) for colour, seconds in FILM])
        memory.remember(film, name="/videos/film.mp4")
        for colour, year in [("blue", 2021), ("green", 2019)]:
            taken = f"{year}-05-03 14:30+02:00"
            memory.remember(stills[colour], name=f"/photos/{year}/IMG_0001.png", taken=taken)
    memory.save(path)


if __name__ == "__main__":
    makers = {
        "state-dicts-0.2": state_dicts,
        "models-0.2": model_state_dicts,
        "timeline-v1": lambda path: trained_and_fed(timeline("compact")).save(path),
        "videos-v2": videos,
    }
    for name, make in makers.items():
        if not (path := FOLDER / f"{name}.safetensors").exists():
            make(path)

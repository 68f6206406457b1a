"""Install the package as users do, and run the main job away from the checkout.

Once from a wheel built from the working tree, and once from the git URL of its last commit. Each
goes into a new environment that borrows this one's dependencies, which saves installing torch.
The wheel is also tried with DINOv2, which is downloaded once.
"""

import json
import os
import subprocess
import sys
import sysconfig
import venv
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory

from PIL import ImageEnhance

from laplace_nn.experiments.paris_london import scenes
from laplace_nn.experiments.paris_london.rendered import write_video

CHECKOUT = Path(__file__).resolve().parents[1]
FPS, PLACE_FRAMES = 2, 6


def check(requirement: str, folder: Path, with_weights: bool) -> None:
    home = folder / "environment"
    venv.create(home, symlinks=True)
    python, command = home / "bin" / "python", home / "bin" / "laplace-nn"
    pip = [sys.executable, "-m", "pip", "--python", str(python), "--disable-pip-version-check"]
    subprocess.run([*pip, "install", "--quiet", "--no-deps", requirement], check=True)
    # A folder named in a .pth file is searched last, and its own .pth files are not read:
    # the editable install of the checkout stays invisible.
    packages = next(home.glob("lib/python*/site-packages"))
    (packages / "dependencies.pth").write_text(sysconfig.get_path("purelib") + "\n")

    environment = {**os.environ, "LAPLACE_NN_CACHE": str(folder / "cache"), "PYTHONPATH": ""}

    def run(*arguments: str | Path) -> str:
        return subprocess.check_output(arguments, cwd=folder, env=environment, text=True)

    configs = run(python, "-c", "from laplace_nn.experiments.launch import CONFIGS; print(CONFIGS)")
    if not Path(configs.strip()).is_relative_to(packages):
        sys.exit(f"the installed package takes its configs from {configs}")
    print(run(command, "run"))
    (results,) = folder.glob("outputs/*/results.json")
    probabilities = json.loads(results.read_text(encoding="utf-8"))["probabilities"]
    if min(probabilities[city][city] for city in ("paris", "london")) < 0.95:
        sys.exit(f"the installed package gives the wrong answer: {probabilities}")
    if with_weights:
        check_dinov2(run, command, folder)


def check_dinov2(run: Callable[..., str], command: Path, folder: Path) -> None:
    """Index a drawn walk with real weights, and ask with a part of it at dusk."""
    places = [scenes.skyline(city) for city in scenes.CITIES] + [scenes.hotel(0.5)]
    walk = [view for place in places for view in scenes.pan(place, PLACE_FRAMES)]
    dusk = [ImageEnhance.Brightness(view).enhance(0.6) for view in walk]
    (folder / "roll").mkdir()
    write_video(folder / "roll" / "VID_20240503_120000.mp4", walk, FPS)
    write_video(folder / "cue.mp4", dusk[PLACE_FRAMES : 2 * PLACE_FRAMES], FPS)
    memory = ["--memory", "walk.memory", "--encoder", "dinov2", "--fps", str(FPS)]
    print(run(command, "index", "roll", *memory))
    question = ["walk.memory", "--at", "2024-05-03", "--cue", "cue.mp4", "--json"]
    answer = json.loads(run(command, "recall", *question))
    end = (2 * PLACE_FRAMES - 1) / FPS
    if not answer["next"] or abs(answer["sight"]["timestamp_seconds"] - end) > 1:
        sys.exit(f"with DINOv2, the cue that ends at {end} s is not found there: {answer}")
    print(f"With DINOv2, the cue is found at {answer['sight']['timestamp_seconds']} s")


def main() -> None:
    with TemporaryDirectory() as temporary:
        folder = Path(temporary).resolve()
        # Through the source distribution, so that it is checked too.
        build = [sys.executable, "-m", "build", "--outdir", str(folder), str(CHECKOUT)]
        subprocess.run(build, check=True, stdout=subprocess.DEVNULL)
        sources = {"wheel": str(next(folder.glob("*.whl"))), "git": f"git+{CHECKOUT.as_uri()}"}
        for name, requirement in sources.items():
            print(f"Installing from {name}", flush=True)
            check(requirement, folder / name, with_weights=name == "wheel")


if __name__ == "__main__":
    main()

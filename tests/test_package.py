"""What the package says about itself."""

import subprocess
import sys
from pathlib import Path

from omegaconf import OmegaConf

from laplace_nn import __version__


def test_the_citation_has_the_packages_version():
    assert OmegaConf.load(Path(__file__).parents[1] / "CITATION.cff").version == __version__


def test_the_command_gives_the_version_without_loading_torch():
    code = "from laplace_nn.cli import main; main(['--version'])"
    command = [sys.executable, "-X", "importtime", "-c", code]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert done.stdout == f"laplace-nn {__version__}\n"
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "typer" in imported and imported.isdisjoint({"torch", "numpy"})

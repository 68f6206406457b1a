from copy import deepcopy
from functools import cache, partial
from http.server import HTTPServer, SimpleHTTPRequestHandler
from threading import Thread

import pytest
from hydra.core.override_parser.overrides_parser import OverridesParser
from omegaconf import OmegaConf

from laplace_nn.experiments.launch import CONFIGS, compose
from laplace_nn.experiments.overrides import protect
from laplace_nn.experiments.runner import Run, train

_composed = cache(compose)


def _config(*overrides):
    """As `compose`, which is slow, and so is called once for each choice of config files."""
    files = [o for o in overrides if o[0] == "~" or (CONFIGS / o.partition("=")[0]).is_dir()]
    cfg = deepcopy(_composed(*files))
    values = [protect(override) for override in overrides if override not in files]
    for each in OverridesParser.create().parse_overrides(values):
        OmegaConf.update(cfg, each.key_or_group, each.value(), force_add=each.is_add())
    return cfg


@pytest.fixture
def served(tmp_path, cache_folder, monkeypatch):
    """An empty folder, and its local address. The cache is empty too."""
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    (folder := tmp_path / "served").mkdir()
    handler = partial(SimpleHTTPRequestHandler, directory=folder)
    with HTTPServer(("127.0.0.1", 0), handler) as server:
        Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield folder, f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


@pytest.fixture
def no_figures(monkeypatch):
    monkeypatch.setattr(Run, "figure", lambda *_: None)


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Runs an experiment into tmp_path/out. Saving figures is slow, so it must be asked for."""

    def run(*overrides, figures=False):
        with monkeypatch.context() as patch:
            if not figures:
                patch.setattr(Run, "figure", lambda *_: None)
            return train(_config(*overrides, f"output_dir={tmp_path / 'out'}"))

    return run

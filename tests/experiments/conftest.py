from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler
from threading import Thread

import pytest

from laplace_nn.experiments.launch import compose
from laplace_nn.experiments.runner import Run, train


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
def run(tmp_path, monkeypatch):
    """Runs an experiment into tmp_path/out. Saving figures is slow, so it must be asked for."""

    def run(*overrides, figures=False):
        with monkeypatch.context() as patch:
            if not figures:
                patch.setattr(Run, "figure", lambda *_: None)
            return train(compose(*overrides, f"output_dir={tmp_path / 'out'}"))

    return run

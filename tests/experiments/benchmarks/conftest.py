from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler
from threading import Thread

import pytest


@pytest.fixture
def served(tmp_path, cache_folder, monkeypatch):
    """An empty folder, and its address on this machine. The cache is empty too."""
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setenv("LAPLACE_NN_CACHE", str(cache_folder.parent))
    (folder := tmp_path / "served").mkdir()
    handler = partial(SimpleHTTPRequestHandler, directory=folder)
    with HTTPServer(("127.0.0.1", 0), handler) as server:
        Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield folder, f"http://127.0.0.1:{server.server_port}"
        server.shutdown()

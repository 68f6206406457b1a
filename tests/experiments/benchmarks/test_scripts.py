import importlib
import json
from pathlib import Path

import pytest

from laplace_nn.experiments.launch import compose


@pytest.fixture
def script(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[3] / "scripts")
    return importlib.import_module


def test_the_docs_tables_are_those_of_the_records(script):
    report = script("report_peers")
    assert report.page() == report.PAGE.read_text("utf-8"), "run scripts/report_peers.py"


def test_each_default_rate_is_the_one_that_the_search_chose(script):
    report = script("report_peers")
    for experiment in report.COLUMNS.keys() - {"spoken_digits"}:  # whose older runs must resume
        models = compose(f"experiment={experiment}").models
        chosen = {name: record["learning_rate"] for name, record in report.read(experiment).items()}
        assert chosen == {name: models[name].learning_rate for name in chosen}


def test_validation_chooses_the_rate_and_only_final_runs_are_tested(script, tmp_path, monkeypatch):
    compare, tested = script("compare_peers"), []

    def train(cfg):
        loss = {0.001: 2.0, 0.003: 1.9}[cfg.training.learning_rate]
        results = {"seed": cfg.seed, "metric": "cross_entropy", "validation": loss}
        if cfg.test:
            tested.append((cfg.model, cfg.seed, cfg.training.learning_rate))
        return results | {"parameters": 1, "cpu_seconds": 1, "test": {"loss": 1 + cfg.seed}}

    monkeypatch.setattr(compare, "train", train)
    options = f"--models lstm attention --seeds 0 1 --records {tmp_path}".split()
    monkeypatch.setattr("sys.argv", ["", "shakespeare", str(tmp_path), *options])
    compare.main()
    assert tested == [(model, seed, 0.003) for seed in (0, 1) for model in ("lstm", "attention")]
    record = json.loads((tmp_path / "shakespeare.json").read_text())["lstm"]
    assert script("report_peers").cell(record, "loss") == "1.500 (1.000\N{EN DASH}2.000)"

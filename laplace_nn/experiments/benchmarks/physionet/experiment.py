"""A model is trained and scored on each split, and the scores are averaged.

A model is `training.members` networks, each with its own start and loss, whose logits are averaged.
"""

from collections.abc import Iterator, Mapping
from copy import deepcopy
from functools import partial
from pathlib import Path
from statistics import mean
from typing import Any

import torch
from hydra.utils import instantiate
from lightning import seed_everything
from omegaconf import open_dict
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits
from torchmetrics import Metric
from torchmetrics.functional.classification import binary_auroc, binary_average_precision
from torchmetrics.utilities import dim_zero_cat

from laplace_nn.core import checks
from laplace_nn.experiments.benchmarks.irregular import Examples, Irregular, reads_summaries
from laplace_nn.experiments.benchmarks.physionet import features, records
from laplace_nn.experiments.runner import Results, Run
from laplace_nn.experiments.training.fit import fit
from laplace_nn.experiments.training.learner import Batch, Batches, generator

_LEAST_SPREAD = 0.5  # so that standardising does not blow up a rare variable
_NEWER = "data.summaries", "training.keep", "network.mixer.events"


class Area(Metric):
    """The area under the ROC or the precision-recall curve.

    A row holds the risk by all members, the risk by the first `alone`, and the label.
    """

    rows: list[Tensor]

    def __init__(self, precision: bool, alone: bool = False) -> None:
        super().__init__()
        self.area = binary_average_precision if precision else binary_auroc
        self.alone = alone
        self.add_state("rows", [], dist_reduce_fx="cat")

    def update(self, rows: Tensor) -> None:
        self.rows.append(rows.view(-1, 3))

    def compute(self) -> Tensor:
        together, first, labels = dim_zero_cat(self.rows).T
        risks = first if self.alone else together
        if not risks.isfinite().all():
            raise ValueError("the model's risks are not all finite")
        return self.area(risks, labels.long())


class PhysioNet(Irregular):
    metric, mode = "auroc", "max"
    shaping = ("training.members", "data.summaries")
    network: nn.ModuleList

    def __init__(self, network: nn.Module, settings: dict[str, Any], stays: records.Stays) -> None:
        members = checks.count("training.members", settings["training"]["members"])
        sizes = {"features": _features(settings), "classes": 1}
        others = (
            instantiate(settings["network"], _convert_="all", **sizes) for _ in range(members - 1)
        )
        super().__init__(nn.ModuleList([network, *others]), settings)
        self.window = checks.count("data.window", settings["data"]["window"])
        self.died, self.part = stays.died, stays.parts[:, settings["data"]["split"] - 1]
        for index, name in enumerate(records.PARTS):
            if len(self.died[self.part == index].unique()) < 2:
                raise ValueError(f"the {name} part of a split needs both deaths and survivals")
        self.seen, self.static = features.normalise(stays, self.part == 0)
        x, dt, died = self._read("train")
        real = x if dt is None else x[dt > 0]
        self.centre, self.spread = real.mean(0), real.std(0).clamp(min=_LEAST_SPREAD)
        self.prior = float(died.float().mean().logit())  # what a network's output of 0 means
        self.training_set = self._scaled(Examples(x, dt, died))
        self.validation_set = self._scaled(self._read("validation"))

    def test_sets(self) -> dict[str, Batches]:
        return {
            prefix + area: partial(self._test, drop)
            for prefix, drop in (("", 0.0), ("one_member_", 0.0), ("half_dropped_", 0.5))
            for area in ("auroc", "auprc")
        }

    def new_score(self, name: str) -> Metric:
        return Area(precision=name.endswith("auprc"), alone=name.startswith("one_member"))

    def measure(self, batch: Batch) -> tuple[Tensor, Tensor]:
        logits = torch.cat([member(*batch[:-1]) for member in self.network], 1).float() + self.prior
        died = batch[-1].float()[:, None]
        loss = binary_cross_entropy_with_logits(logits, died.expand_as(logits), reduction="none")
        risks = torch.stack([logits.mean(1), logits[:, 0]], 1).sigmoid()
        return loss.mean(1), torch.cat([risks, died], 1)

    def _test(self, drop: float) -> Iterator[Batch]:
        yield from self._scaled(self._read("test", drop)).batches()

    def _scaled(self, examples: Examples) -> Examples:
        return examples._replace(x=(examples.x - self.centre) / self.spread)

    def _read(self, part: str, drop: float = 0.0) -> Examples:
        """The stays of one part. Each measurement is lost with the probability `drop`."""
        chosen = self.part == records.PARTS.index(part)
        seen = self.seen.where(chosen[self.seen.stay])
        seen = seen._replace(stay=(chosen.cumsum(0) - 1)[seen.stay])
        if drop:
            seen = seen.where(torch.rand(len(seen.stay), generator=generator(part)) >= drop)
        if not reads_summaries(self.settings["network"]):
            summarised = _summarised(self.settings["data"])
            x, dt = features.steps(seen, self.static[chosen], self.window, summarised)
            return Examples(x, dt, self.died[chosen])
        return Examples(features.summaries(seen, self.static[chosen]), None, self.died[chosen])


def _summarised(data: Mapping[str, Any]) -> bool:
    summarised = data.get("summaries", False)
    if not isinstance(summarised, bool):
        raise ValueError(f"data.summaries must be true or false, not {summarised!r}")
    return summarised


def _features(settings: Mapping[str, Any]) -> int:
    in_step = features.step_features(_summarised(settings["data"]))
    return features.SUMMARY_FEATURES if reads_summaries(settings["network"]) else in_step


def physionet(run: Run) -> Results:
    data = run.cfg.data
    splits = [checks.count("each of data.splits", split) for split in data.splits]
    if not splits or max(splits) > records.SPLITS or len(set(splits)) < len(splits):
        raise ValueError(f"data.splits must list some of 1 to {records.SPLITS}; got {splits}")
    stays = records.load(records.locate(data.root, data.url, data.splits_url))
    runs = {str(split): _fit_split(run, split, stays) for split in splits}
    each = list(runs.values())
    results = {key: each[0][key] for key in ("model", "parameters", "metric")}
    results["cpu_seconds"] = sum(one["cpu_seconds"] for one in each)
    results["validation"] = mean(one["validation"] for one in each)
    rows = [["validation, auroc", f"{results['validation']:.4f}"]]
    if run.cfg.test:
        results["test"] = {key: mean(one["test"][key] for one in each) for key in each[0]["test"]}
        rows += [[f"test, {name}", f"{value:.4f}"] for name, value in results["test"].items()]
    run.table([f"{results['model']}, mean of splits {', '.join(runs)}", "area"], rows)
    return results | {"splits": runs}


def _fit_split(whole: Run, split: int, stays: records.Stays) -> Results:
    """Train in a folder of the split's own."""
    cfg = deepcopy(whole.cfg)
    with open_dict(cfg):
        cfg.output_dir, cfg.data.split = str(whole.folder / f"split{split}"), split
        del cfg.data["splits"]
        if cfg.checkpoint is not None:  # the `output_dir` of an earlier run
            cfg.checkpoint = str(Path(str(cfg.checkpoint), f"split{split}/checkpoints/best.ckpt"))
    seed_everything(cfg.seed, verbose=False)  # whichever splits came before
    run = Run(cfg)
    run.say(f"Split {split}")
    try:
        results = fit(run, partial(PhysioNet, stays=stays), _NEWER, features=_features, classes=1)
    finally:
        run.logger.finalize("finished")
    with open_dict(whole.cfg):  # What an old checkpoint settled holds for the other splits too.
        whole.cfg.models, whole.cfg.training = cfg.models, cfg.training
        if "summaries" not in cfg.data:
            whole.cfg.data.pop("summaries", None)
    return results

"""export_families.py FOLDER NAME=SHAPE...: exports networks in training mode, with an open batch.

A name is one of torchvision's classifiers, `u-net` or `crnn`. A shape is that of one picture, as in `3x224x224`.
"""

import importlib
import sys
from pathlib import Path

import torch
from torch import nn
from torchvision import models

sys.dont_write_bytecode = True
sys.path.insert(0, str(Path(__file__).parents[2] / "bench" / "workloads"))
architectures = importlib.import_module("architectures")
training = importlib.import_module("training")


def build(name: str, side: int) -> nn.Module:
    own = {"u-net": architectures.UNet, "crnn": architectures.Crnn}
    if name in own:
        return own[name]()
    settings: dict[str, object] = {"num_classes": architectures.CLASSES}
    if name in ("googlenet", "inception_v3"):
        settings |= {"aux_logits": False, "init_weights": False}
    if name.startswith("vit"):
        settings["image_size"] = side
    model = models.get_model(name, **settings)
    if name.startswith("vit"):
        # A head of zeros would leave every other gradient zero too.
        nn.init.normal_(model.heads.head.weight, std=0.02)
    return model


def main(folder: Path, requests: list[str]) -> None:
    for request in requests:
        name, shape = request.split("=")
        dims = [2, *map(int, shape.split("x"))]
        torch.manual_seed(0)
        training.export_module(build(name, dims[-1]).train(), dims, str(folder / f"{name}.onnx"))


main(Path(sys.argv[1]), sys.argv[2:])

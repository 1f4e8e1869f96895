"""families.py FOLDER NAME=SHAPE...: exports networks in training mode, with an open batch.

A name is one of torchvision's classifiers, `u-net`, `crnn` or `retinanet`. A shape is that of a batch, as in
`32x3x224x224`. With `--saved`, it prints the bytes of activations that PyTorch keeps for the gradients.
"""

import argparse
import json
from pathlib import Path

import torch
from architectures import CLASSES, Crnn, RetinaNet, UNet
from torch import nn
from torchvision import models

from training import export_module

OWN = {"u-net": UNet, "crnn": Crnn, "retinanet": RetinaNet}


def build(name: str, side: int) -> nn.Module:
    if name in OWN:
        return OWN[name]()
    settings: dict[str, object] = {"num_classes": CLASSES}
    if name in ("googlenet", "inception_v3"):
        settings |= {"aux_logits": False, "init_weights": False}
    if name == "mobilenet_v2":
        # The benchmark compares its loss with that of another library, which cannot draw the same masks.
        settings["dropout"] = 0.0
    if name.startswith("vit"):
        settings["image_size"] = side
    model = models.get_model(name, **settings)
    if name.startswith("vit"):
        # A head of zeros would leave every other gradient zero too.
        nn.init.normal_(model.heads.head.weight, std=0.02)
    if name == "inception_v3":
        # With biases of zero, a change in the last bit of the input moves its gradients by several percent.
        for norm in model.modules():
            if isinstance(norm, nn.BatchNorm2d):
                nn.init.ones_(norm.bias)
    return model


def saved_bytes(model: nn.Module, dims: list[int]) -> int:
    storages: dict[int, int] = {}

    def note(tensor: torch.Tensor) -> torch.Tensor:
        storages[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage().nbytes()
        return tensor

    with torch.autograd.graph.saved_tensors_hooks(note, lambda tensor: tensor):
        results = model(torch.randn(dims))
    weights = {weight.untyped_storage().data_ptr() for weight in model.parameters()}
    del results
    return sum(size for address, size in storages.items() if address not in weights)


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("folder", type=Path)
    parser.add_argument("requests", nargs="+")
    parser.add_argument("--saved", action="store_true")
    arguments = parser.parse_args()
    saved = {}
    for request in arguments.requests:
        name, shape = request.split("=")
        dims = [int(size) for size in shape.split("x")]
        torch.manual_seed(0)
        model = build(name, dims[-1]).train()
        export_module(model, [2, *dims[1:]], str(arguments.folder / f"{name}.onnx"))
        if arguments.saved:
            saved[name] = saved_bytes(model, dims)
    print(json.dumps(saved))


main()

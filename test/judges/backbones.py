"""Saves networks of timm and torchvision with random weights, and what each computes from two pictures.

Usage: backbones.py FOLDER LIBRARY.NAME...
"""

from __future__ import annotations

import sys
from pathlib import Path

import numpy as np
import timm
import torch
from safetensors.torch import save_file
from torch import Tensor, nn
from torchvision import models

MEAN = torch.tensor([0.485, 0.456, 0.406]).view(3, 1, 1)
DEVIATION = torch.tensor([0.229, 0.224, 0.225]).view(3, 1, 1)


def pictures(count: int) -> tuple[Tensor, Tensor]:
    pixels = torch.randint(256, (count, 3, 64, 96), dtype=torch.uint8)
    return pixels, (pixels / 255 - MEAN) / DEVIATION


def settle(network: nn.Module) -> None:
    """Gives the norms scales and statistics as training would, so that every layer shows in the result."""
    for module in network.modules():
        if isinstance(module, nn.BatchNorm2d):
            nn.init.uniform_(module.weight, 0.3, 0.8)
            module.momentum = None
        if isinstance(getattr(module, "bias", None), Tensor):
            nn.init.normal_(module.bias, 0.4, 0.3)
    network.train()(pictures(6)[1])
    network.eval()


def last_map(network: nn.Module, x: Tensor) -> Tensor:
    if hasattr(network, "forward_features"):
        return network.forward_features(x)
    return getattr(network, "features", nn.Sequential(*list(network.children())[:-2]))(x)


def save(folder: Path, given: str) -> None:
    torch.manual_seed(0)
    library, name = given.split(".")
    network = (timm.create_model if library == "timm" else models.get_model)(name, num_classes=7)
    settle(network)
    save_file(network.state_dict(), folder / f"{given}.safetensors")
    pixels, image = pictures(2)
    values = {
        "image": image,
        "bgr": pixels.flip(1).permute(0, 2, 3, 1),
        "logits": network(image),
        "features": last_map(network, image),
    }
    np.savez(folder / f"{given}.npz", **{key: value.contiguous().numpy() for key, value in values.items()})


if __name__ == "__main__":
    torch.set_num_threads(1)
    torch.set_grad_enabled(False)
    for each in sys.argv[2:]:
        save(Path(sys.argv[1]), each)

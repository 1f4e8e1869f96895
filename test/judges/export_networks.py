"""Exports networks with PyTorch's default exporter, and records PyTorch's gradients beside each.

Usage: export_networks.py FOLDER NAME...
A name is one of SMALL, or any torchvision classifier.
"""

from __future__ import annotations

import sys
from pathlib import Path
from typing import Callable

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional
from torchvision import models


class Decoder(nn.Module):
    """A causal transformer layer over token embeddings."""

    def __init__(self) -> None:
        super().__init__()
        self.embedding = nn.Embedding(40, 16)
        self.layer = nn.TransformerEncoderLayer(16, 2, 32, 0.0, "gelu", batch_first=True, norm_first=True)

    def forward(self, tokens: Tensor) -> Tensor:
        mask = nn.Transformer.generate_square_subsequent_mask(tokens.shape[1])
        return self.layer(self.embedding(tokens), mask, is_causal=True)


class Reader(nn.Module):
    """A spatial transformer, then recurrent layers over the columns of the picture."""

    def __init__(self) -> None:
        super().__init__()
        self.locate = nn.Linear(3, 6)
        self.lstm = nn.LSTM(12, 5, bidirectional=True, batch_first=True)
        self.gru = nn.GRU(10, 4, batch_first=True)

    def forward(self, x: Tensor) -> Tensor:
        grid = functional.affine_grid(self.locate(x.mean((2, 3))).view(-1, 2, 3), [2, 3, 4, 6], False)
        columns = functional.grid_sample(x, grid, align_corners=False).flatten(1, 2).transpose(1, 2)
        return self.gru(self.lstm(columns)[0])[0]


def pictures(size: int) -> Tensor:
    return torch.randn(2, 3, size, size)


def narrow_mobilenet() -> nn.Module:
    blocks = [[1, 8, 1, 1], [2, 16, 2, 2]]
    return models.MobileNetV2(5, inverted_residual_setting=blocks, dropout=0.0)


SMALL: dict[str, Callable[[], tuple[nn.Module, Tensor]]] = {
    "mobilenet": lambda: (narrow_mobilenet(), pictures(16)),
    "vit": lambda: (models.VisionTransformer(16, 8, 1, 2, 16, 32, num_classes=5), pictures(16)),
    "swin": lambda: (models.SwinTransformer([2, 2], 8, [2, 1], [2, 2], [2, 2], num_classes=5), pictures(16)),
    "decoder": lambda: (Decoder(), torch.randint(40, (2, 6))),
    "reader": lambda: (Reader(), pictures(8)),
    "bags": lambda: (nn.EmbeddingBag(40, 8), torch.randint(40, (3, 4))),
}


def export(folder: Path, name: str) -> None:
    torch.manual_seed(0)
    network, x = SMALL[name]() if name in SMALL else (models.get_model(name, num_classes=5), pictures(64))
    network.eval()
    with torch.no_grad():
        # Heads that start at zero would stop every gradient, and equal tensors would be stored as one.
        for parameter in network.parameters():
            parameter.add_(torch.randn_like(parameter) * 0.02)
    folder.mkdir(parents=True, exist_ok=True)
    torch.onnx.export(network, (x,), folder / "model.onnx", input_names=["x"], output_names=["y"])

    y = network(x.requires_grad_(x.is_floating_point()))
    seed = torch.randn_like(y)
    y.backward(seed)
    tensors = {"x": x, **dict(network.named_parameters())}
    gradients = {f"{key}_grad": value.grad for key, value in tensors.items() if value.grad is not None}
    recorded = {**tensors, **gradients, "y": y, "y_grad": seed}
    np.savez(folder / "values.npz", **{key: v.detach().contiguous().numpy() for key, v in recorded.items()})


if __name__ == "__main__":
    torch.set_num_threads(1)
    for given in sys.argv[2:]:
        export(Path(sys.argv[1], given), given)

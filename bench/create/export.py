"""export.py FOLDER: writes distilgpt2.onnx and detr.onnx. It needs transformers and timm."""

import sys
from pathlib import Path

import torch
from torch import Tensor, nn
from transformers import DetrForObjectDetection, GPT2LMHeadModel


class Language(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.model = GPT2LMHeadModel.from_pretrained("distilbert/distilgpt2", attn_implementation="eager")

    def forward(self, tokens: Tensor) -> Tensor:
        return self.model(tokens, use_cache=False).logits


class Detector(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.model = DetrForObjectDetection.from_pretrained(
            "facebook/detr-resnet-50", attn_implementation="eager"
        )

    def forward(self, pictures: Tensor) -> Tensor:
        found = self.model(pictures)
        return torch.cat([found.logits, found.pred_boxes], -1)


def export(model: nn.Module, x: Tensor, open_axes: list, path: Path) -> None:
    shapes = [dict.fromkeys(open_axes, torch.export.Dim.DYNAMIC)]
    names = {"input_names": ["x"], "output_names": ["y"]}
    torch.onnx.export(model.eval(), (x,), path, dynamic_shapes=shapes, external_data=False, **names)


folder = Path(sys.argv[1])
folder.mkdir(parents=True, exist_ok=True)
for name, network, x, open_axes in [
    ("distilgpt2", Language, torch.randint(1000, (2, 16)), [0, 1]),
    ("detr", Detector, torch.randn(2, 3, 256, 320), [0, 2, 3]),
]:
    if not (folder / f"{name}.onnx").exists():
        export(network(), x, open_axes, folder / f"{name}.onnx")

"""Writes torchvision's DeepLabV3 by each of PyTorch's exporters into a folder, with a batch for it."""

import json
import sys
from pathlib import Path

import numpy as np
import torch
from torch.nn.functional import cross_entropy
from torchvision.models.segmentation import deeplabv3_mobilenet_v3_large

torch.manual_seed(0)
model = deeplabv3_mobilenet_v3_large(weights=None, weights_backbone=None, aux_loss=True)
# Running statistics that suit the weights, as a trained model has them.
for layer in model.modules():
    if isinstance(layer, torch.nn.BatchNorm2d):
        layer.momentum = None
model(torch.rand(8, 3, 64, 64))
model.eval()

folder, example = Path(sys.argv[1]), (torch.rand(1, 3, 64, 64),)
names = {"input_names": ["input"], "output_names": ["out", "aux"]}
axes = {name: {0: "batch", 2: "height", 3: "width"} for name in ("input", "out", "aux")}
torch.onnx.export(model, example, folder / "default.onnx", external_data=False, verbose=False, **names)
torch.onnx.export(model, example, folder / "traced.onnx", dynamo=False, dynamic_axes=axes, **names)

# Prints the loss as torchvision's training script has it, and the accuracy.
pictures = torch.rand(3, 3, 64, 64)
with torch.no_grad():
    scores = model(pictures)
masks = scores["out"].argmax(1)
masks[:, :16] = torch.randint(21, (3, 16, 64))
masks[:, :, :8] = 255
np.savez(folder / "batch.npz", input=pictures.numpy(), masks=masks.numpy().astype("u1"))
main, auxiliary = (cross_entropy(scores[name], masks, ignore_index=255).item() for name in ("out", "aux"))
right = (scores["out"].argmax(1) == masks)[masks != 255].float().mean().item()
print(json.dumps({"loss": main + 0.5 * auxiliary, "pixelAccuracy": right}))

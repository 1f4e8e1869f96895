"""Exports a ResNet-18's safetensors by PyTorch's defaults, which fold its norms: WEIGHTS SIDE OUTPUT."""

import sys

import timm
import torch

weights, side, output = sys.argv[1:]
model = timm.create_model("resnet18", checkpoint_path=weights).eval()
torch.onnx.export(model, (torch.rand(1, 3, int(side), int(side)),), output, verbose=False)

"""benchmark_networks.py FOLDER: exports networks of the benchmark at small sizes, with float64 gradients."""

import importlib
import sys
from pathlib import Path

import numpy
import torch

sys.dont_write_bytecode = True
sys.path.insert(0, str(Path(__file__).parents[2] / "bench" / "workloads"))
training = importlib.import_module("training")

SHAPES = {
    "efficientnet-b0": [4, 3, 64, 64],
    "u-net": [2, 3, 32, 32],
    "vit": [2, 3, 224, 224],
    "video-cnn": [2, 3, 4, 8, 8],
}


def main(folder: Path) -> None:
    for name, dims in SHAPES.items():
        training.export(name, dims, str(folder / f"{name}.onnx"))
        labels = torch.randint(10, dims[:1] + dims[2:] if name == "u-net" else dims[:1])
        batch = {"image": torch.randn(dims), "labels": labels}
        tensors = batch | training.gradients(batch, True, name, "float32")
        numpy.savez(folder / f"{name}.npz", **{key: tensor.numpy() for key, tensor in tensors.items()})


main(Path(sys.argv[1]))

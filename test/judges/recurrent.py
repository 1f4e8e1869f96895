"""recurrent.py FOLDER: PyTorch's recurrent layers with their weights in cuDNN's order, as MODE.npz."""

import sys
from functools import partial

import numpy
import torch

LAYERS = {
    "LSTM": torch.nn.LSTM,
    "GRU": torch.nn.GRU,
    "RNN_TANH": torch.nn.RNN,
    "RNN_RELU": partial(torch.nn.RNN, nonlinearity="relu"),
}

torch.manual_seed(0)
for mode, make in LAYERS.items():
    layer = make(3, 4, num_layers=2, bidirectional=mode != "RNN_TANH")
    x = torch.randn(5, 2, 3)
    h, c = torch.randn(2, 2 * (1 + layer.bidirectional), 2, 4)
    y, last = layer(x, (h, c) if mode == "LSTM" else h)
    y.square().sum().backward()
    parts = [value for kind in ("weight", "bias") for name, value in layer.named_parameters() if kind in name]
    tensors = {"x": x, "h": h, "y": y, "w": torch.cat([part.flatten() for part in parts])}
    tensors["w_grad"] = torch.cat([part.grad.flatten() for part in parts])
    tensors.update({"c": c, "hy": last[0], "cy": last[1]} if mode == "LSTM" else {"hy": last})
    numpy.savez(f"{sys.argv[1]}/{mode}.npz", **{name: value.detach() for name, value in tensors.items()})

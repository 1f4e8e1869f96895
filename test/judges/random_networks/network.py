"""A whole random network, with its loss and its inputs."""

from __future__ import annotations

from typing import Callable

import numpy as np
import torch
from draw import Call, Draw
from maps import MAPS, convolution
from sequences import SEQUENCES
from torch import Tensor, nn
from torch.nn import functional as F

CLASSES = 5
WORDS = 23
NORMS = (nn.LayerNorm, nn.GroupNorm, nn.modules.batchnorm._NormBase)

LOSSES: dict[str, Callable[[Tensor, Tensor], Tensor]] = {
    "cross entropy": F.cross_entropy,
    "cross entropy that ignores 0": lambda y, t: F.cross_entropy(y, t, ignore_index=0),
    "squares": F.mse_loss,
    "smooth L1": lambda y, t: torch.where((y - t).abs() < 1, (y - t) ** 2 / 2, (y - t).abs() - 0.5).mean(),
    "binary cross entropy": F.binary_cross_entropy_with_logits,
    "product": lambda y, t: (y * t).sum(),
}

POOLS: dict[str, Callable[[Tensor], Tensor]] = {
    "mean": lambda x: x.flatten(2).mean(2),
    "most": lambda x: x.flatten(2).max(2)[0],
    "last": lambda x: x.flatten(2)[:, :, -1],
}


class Network(nn.Module):
    def __init__(self, body: nn.Module, loss: str, penalised: bool) -> None:
        super().__init__()
        self.body, self.loss, self.penalised = body, loss, penalised

    def forward(self, x: Tensor, target: Tensor) -> Tensor:
        # A penalty that comes first is a weight's first reader, though it is no layer.
        penalties = [0.01 * p.square().sum() for p in list(self.parameters())[:3] if self.penalised]
        return sum(penalties, LOSSES[self.loss](self.body(x), target))

    def extra_repr(self) -> str:
        return self.loss + (", with a penalty" if self.penalised else "")


def draw_inputs(d: Draw, shapes: str) -> list[Tensor]:
    """What the exporter sees, and what is trained on."""
    rank = d.of(0, 0, 1, 2, 2, 2, 2, 3)
    sizes = [d.randint(*[(4, 12), (8, 40), (6, 20), (4, 8)][rank]) for _ in range(max(rank, 1))]
    batches = [d.randint(2, 4)] * 2 if shapes == "fixed" else [2, d.of(1, 3, 5)]
    grown = [size + d.randint(1, 4) for size in sizes] if shapes == "open sizes" else sizes
    channels = d.of(1, 3, 3, 8)
    return [
        torch.randn(batch, channels, *own) if rank else torch.randint(WORDS, (batch, *own))
        for batch, own in zip(batches, (sizes, grown))
    ]


def draw_body(d: Draw, samples: list[Tensor]) -> nn.Sequential:
    """Its result has the classes on axis 1."""
    layers = nn.Sequential()

    def add(layer: nn.Module) -> None:
        layers.append(layer)
        samples[:] = [layer(x) for x in samples]

    is_sequence = not samples[0].is_floating_point()
    if is_sequence:
        add(nn.Embedding(WORDS, d.width()))
    else:
        layers.append(d.layer([convolution], samples))
        layers.extend(d.chain(MAPS, samples, d.randint(2, 6)))
        is_sequence = samples[-1][0, 0].numel() <= 64 and d.chance(0.4)
        if is_sequence:
            add(Call("as a sequence", lambda x: x.flatten(2).transpose(1, 2)))
    if is_sequence:
        layers.extend(d.chain(SEQUENCES, samples, d.randint(1, 5)))
        add(nn.Linear(samples[0].shape[2], CLASSES))
        add(Call("classes first", lambda x: x.transpose(1, 2)))
    if d.chance(0.6):
        same = samples[0].shape[1:] == samples[1].shape[1:]
        add(nn.Flatten() if same and d.chance(0.3) else Call(*d.choice(list(POOLS.items()))))
        add(nn.Linear(samples[0].shape[1], CLASSES))
    return layers


def starts_plain(module: nn.Module) -> bool:
    """Whether its parameters usually start as one repeated value. Exporters then take several for one."""
    is_scale = isinstance(module, Call) and module.label.startswith(("x * p", "RMS"))
    return is_scale or isinstance(module, (*NORMS, nn.PReLU))


def tell_weights_apart(network: nn.Module, keeps_fresh: bool) -> None:
    """Gives each other element a value of its own, by which it is found however the exporter lays it out."""
    tensors = []
    for module in network.modules():
        for tensor in [*module.parameters(recurse=False), *module.buffers(recurse=False)]:
            if keeps_fresh and starts_plain(module) and isinstance(tensor, nn.Parameter):
                if isinstance(module, Call):
                    tensor.fill_(0.5)
            elif tensor.is_floating_point():
                tensors.append(tensor.add_(torch.randn_like(tensor) * 0.05))
    values = np.concatenate([tensor.flatten().numpy() for tensor in tensors])
    while len(first := np.unique(values, return_index=True)[1]) < len(values):
        repeated = np.setdiff1d(np.arange(len(values)), first)
        values[repeated] = np.nextafter(values[repeated], np.float32(np.inf))
    for tensor, own in zip(tensors, torch.from_numpy(values).split([t.numel() for t in tensors])):
        tensor.copy_(own.view_as(tensor))


@torch.no_grad()
def draw_network(d: Draw, shapes: str) -> tuple[Network, list[tuple[Tensor, Tensor]]]:
    """With two pairs of an input and a target: one to export with, and one to train on."""
    inputs = draw_inputs(d, shapes)
    results = list(inputs)
    network = Network(draw_body(d, results), d.choice(list(LOSSES)), not d.folds and d.chance(0.2))
    tell_weights_apart(network, d.chance(0.5))
    if network.loss.startswith("cross"):
        targets = [torch.randint(y.shape[1], y[:, 0].shape) for y in results]
        for target in targets:
            # The mean over no labels is not a number.
            target.view(-1)[0] = 1
    else:
        targets = [torch.rand(y.shape) for y in results]
    return network, list(zip(inputs, targets))

"""Layers that take a tensor of any layout, and ways to join layers."""

from __future__ import annotations

import torch
from draw import Call, Draw, Kind, need, parameter
from torch import Tensor, nn
from torch.nn import functional as F

ACTIVATIONS = [
    *[nn.ReLU] * 4,
    *[nn.ReLU6, nn.SiLU, nn.GELU] * 2,
    *[nn.LeakyReLU, nn.ELU, nn.SELU, nn.CELU, nn.Mish, nn.Softplus, nn.Softsign, nn.Tanh, nn.Sigmoid],
    *[nn.Hardswish, nn.Hardsigmoid, nn.Hardtanh, nn.LogSigmoid, nn.Tanhshrink],
    lambda: nn.GELU("tanh"),
    lambda: nn.Hardtanh(0, 0.7),
]

FUNCTIONS = {
    "sin": torch.sin,
    "erf": torch.erf,
    "atan": torch.atan,
    "signed root": lambda x: x * (x * x + 1).rsqrt(),
    "log1p": lambda x: x.abs().log1p(),
    "bell": lambda x: (-x.pow(2)).exp(),
    "where": lambda x: torch.where(x > 0.1, x, x.tanh() * 0.3),
    "floor of -0.3": lambda x: x.clamp(min=-0.3),
    "maximum": lambda x: torch.maximum(x, x.cos() * 0.5),
    "quotient": lambda x: x / (2 + x.sin()),
    "one minus": lambda x: 1 - x,
}

ALONG_AN_AXIS = {
    "softmax": lambda x, axis: x.softmax(axis) * 3,
    "log_softmax": lambda x, axis: x.log_softmax(axis),
    "normalize": lambda x, axis: F.normalize(x + 0.1, dim=axis) * 2,
    "centre": lambda x, axis: x - x.mean(axis, keepdim=True),
    "less the most": lambda x, axis: x - x.amax(axis, keepdim=True) * 0.5,
    "logsumexp": lambda x, axis: x - x.logsumexp(axis, keepdim=True) * 0.5,
    "standardise": lambda x, axis: x / (x.var(axis, keepdim=True, unbiased=False) + 0.5).sqrt(),
    "cumsum": lambda x, axis: x.cumsum(axis) * 0.3,
    "flip": lambda x, axis: x + x.flip(axis) * 0.5,
    "roll": lambda x, axis: x.roll(1, axis),
    "drop the first": lambda x, axis: x[(slice(None),) * axis + (slice(1, None),)],
    "every other": lambda x, axis: x[(slice(None),) * axis + (slice(None, None, 2),)],
    "cat": lambda x, axis: torch.cat([x, x.sin()], axis),
    "stack": lambda x, axis: torch.stack([x, x.cos()], axis).mean(axis),
}


def activation(d: Draw, _: list[Tensor]) -> nn.Module:
    return d.choice(ACTIVATIONS)()


def function(d: Draw, _: list[Tensor]) -> nn.Module:
    return Call(*d.choice(list(FUNCTIONS.items())))


def along_an_axis(d: Draw, samples: list[Tensor]) -> nn.Module:
    (label, apply), axis = d.choice(list(ALONG_AN_AXIS.items())), d.randrange(1, samples[0].dim())
    return Call(f"{label} along {axis}", lambda x: apply(x, axis))


def broadcast(d: Draw, samples: list[Tensor]) -> nn.Module:
    """A parameter that spans some of the axes, as a layer scale or a table of positions does."""
    sizes = zip(samples[0].shape[1:], samples[-1].shape[1:])
    dims = [size if size == other and d.chance(0.6) else 1 for size, other in sizes]
    choices = {"x * p": torch.mul, "x + p": torch.add, "p - x": lambda x, p: p - x}
    if not d.folds:
        choices["x / exp(p)"] = lambda x, p: x / p.exp()
    label, apply = d.choice(list(choices.items()))
    return Call(f"{label} of {dims}", apply, parameter(*dims))


def joins(kinds: list[Kind], channels: int) -> list[Kind]:
    """Blocks that hold layers of those kinds. `channels` is the axis along which branches are joined."""

    def body(d: Draw, samples: list[Tensor]) -> nn.Module:
        need(d.depth < 3)
        return d.chain(kinds, list(samples), d.randint(1, 3), keep_shape=True)

    def residual(d: Draw, samples: list[Tensor]) -> nn.Module:
        after = d.of(nn.ReLU, nn.Identity)()
        return Call("residual", lambda x, f, g: g(f(x) + x), body(d, samples), after)

    def gated(d: Draw, samples: list[Tensor]) -> nn.Module:
        return Call("gated", lambda x, f: x * f(x).sigmoid(), body(d, samples))

    def branches(d: Draw, samples: list[Tensor]) -> nn.Module:
        parts = body(d, samples), body(d, samples)
        return Call("branches", lambda x, f, g: torch.cat([f(x), g(x)], channels), *parts)

    def twice(d: Draw, samples: list[Tensor]) -> nn.Module:
        return Call("called twice", lambda x, f: f(f(x).tanh() + x), body(d, samples))

    def halves(_: Draw, samples: list[Tensor]) -> nn.Module:
        need(samples[0].shape[channels] % 2 == 0)
        return nn.GLU(channels)

    def masked(d: Draw, samples: list[Tensor]) -> nn.Module:
        return Call("masked", lambda x, f: f(x) * (x > 0.05).to(x.dtype) + x, body(d, samples))

    return [residual, residual, residual, gated, branches, twice, halves, masked]


ANYWHERE: list[Kind] = [activation, activation, function, along_an_axis, along_an_axis, broadcast]

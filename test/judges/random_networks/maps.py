"""Layers over `[batch, channels, ...]`, with one to three further axes."""

from __future__ import annotations

from typing import Any

import torch
from common import ANYWHERE, activation, joins
from draw import Call, Draw, Kind, need, parameter
from torch import Tensor, nn
from torch.nn import functional as F

LINEAR_MODES = {1: "linear", 2: "bilinear", 3: "trilinear"}


def layout_of(samples: list[Tensor]) -> tuple[int, int]:
    """The channels, and the number of axes after them."""
    return samples[0].shape[1], samples[0].dim() - 2


def of_rank(name: str, rank: int) -> Any:
    return getattr(nn, f"{name}{rank}d")


def per_axis(d: Draw, rank: int, *choices: int) -> list[int]:
    return [d.of(*choices) for _ in range(rank)] if d.chance(0.25) else [d.of(*choices)] * rank


def convolution(d: Draw, samples: list[Tensor]) -> nn.Module:
    channels, rank = layout_of(samples)
    groups = d.of(1, 1, 1, channels, d.divisor(channels))
    outputs = d.of(channels, d.width() if groups == 1 else groups * d.randint(1, 3))
    kernel, dilation = per_axis(d, rank, 1, 1, 2, 3, 3, 3, 3, 4, 5, 7), per_axis(d, rank, 1, 1, 1, 1, 2)
    stride = per_axis(d, rank, 1, 1, 1, 1, 2, 2, 3)
    half = [(size - 1) * gap // 2 for size, gap in zip(kernel, dilation)]
    # onnxruntime does not run the older exporter's "same" with a dilation.
    padding = d.of(half, half, half, per_axis(d, rank, 0, 1, 2), "same" if max(dilation) == 1 else half)
    mode = d.of(*["zeros"] * 12, "reflect", "replicate", "circular")
    return of_rank("Conv", rank)(
        channels, outputs, kernel, stride, padding, dilation, groups, d.chance(0.5), mode
    )


def transposed_convolution(d: Draw, samples: list[Tensor]) -> nn.Module:
    channels, rank = layout_of(samples)
    groups, stride = d.of(1, 1, d.divisor(channels)), per_axis(d, rank, 1, 2, 2, 3)
    extra = [d.randrange(step) for step in stride]
    outputs = d.width() if groups == 1 else groups * d.randint(1, 2)
    kernel, padding = per_axis(d, rank, 2, 3, 4), per_axis(d, rank, 0, 1)
    return of_rank("ConvTranspose", rank)(
        channels, outputs, kernel, stride, padding, extra, groups, d.chance(0.5), d.of(1, 1, 1, 2)
    )


def computed_kernel(d: Draw, samples: list[Tensor]) -> nn.Module:
    """Weight standardisation."""
    channels, rank = layout_of(samples)
    need(not d.folds)
    convolve, axes = getattr(F, f"conv{rank}d"), list(range(1, rank + 2))

    def apply(x: Tensor, w: Tensor) -> Tensor:
        centred = w - w.mean(axes, keepdim=True)
        return convolve(x, centred / (centred.square().sum(axes, keepdim=True) + 0.1).sqrt(), padding=1)

    return Call("standardised kernel", apply, parameter(channels, channels, *[3] * rank))


def norm(d: Draw, samples: list[Tensor]) -> nn.Module:
    channels, rank = layout_of(samples)
    kind = d.of("batch", "batch", "batch", "group", "group", "instance", "layer", "response")
    affine = d.chance(0.8)
    if kind == "batch":
        need(not d.folds)
        return of_rank("BatchNorm", rank)(channels, d.of(1e-5, 1e-3), d.of(0.1, 0.03), affine)
    if kind == "group":
        return nn.GroupNorm(d.divisor(channels), channels, affine=affine)
    if kind == "instance":
        return of_rank("InstanceNorm", rank)(channels, 1e-3, affine=affine)
    if kind == "layer":
        return Call(
            "channels last", lambda x, f: f(x.transpose(1, -1)).transpose(1, -1), nn.LayerNorm(channels)
        )
    need(rank == 2)
    return nn.LocalResponseNorm(3, alpha=0.5)


def pool(d: Draw, samples: list[Tensor]) -> nn.Module:
    _, rank = layout_of(samples)
    kernel, stride = per_axis(d, rank, 2, 3, 3), per_axis(d, rank, 1, 2, 2)
    padding, ceil = per_axis(d, rank, 0, 1), d.chance(0.25)
    if d.chance(0.6):
        return of_rank("MaxPool", rank)(kernel, stride, padding, d.of(1, 1, 1, 2), ceil_mode=ceil)
    return of_rank("AvgPool", rank)(kernel, stride, padding, ceil, d.chance(0.5))


def block(d: Draw, samples: list[Tensor]) -> nn.Module:
    """The order of layers that the step fuses."""
    kinds = [convolution, norm, activation, pool][: d.of(2, 3, 3, 3, 4)]
    return nn.Sequential(*[d.layer([kind], samples) for kind in kinds])


def resize(d: Draw, samples: list[Tensor]) -> nn.Module:
    _, rank = layout_of(samples)
    mode = d.of("nearest", LINEAR_MODES[rank], LINEAR_MODES[rank], "bicubic" if rank == 2 else "nearest")
    target = d.of({"scale_factor": d.of(2.0, 2.0, 0.5, 1.5)}, {"size": per_axis(d, rank, 4, 7, 10)})
    corners = None if mode == "nearest" else d.chance(0.3)
    return nn.Upsample(mode=mode, align_corners=corners, **target)


def skip_connection(d: Draw, samples: list[Tensor]) -> nn.Module:
    need(d.depth < 2)
    mode = d.of("nearest", LINEAR_MODES[layout_of(samples)[1]])
    down = nn.Sequential(d.layer([pool], samples), d.layer([block], samples))
    return Call(
        f"skip, {mode}", lambda x, f: torch.cat([F.interpolate(f(x), x.shape[2:], mode=mode), x], 1), down
    )


def squeeze_excite(d: Draw, samples: list[Tensor]) -> nn.Module:
    channels, rank = layout_of(samples)
    conv, gate = of_rank("Conv", rank), d.of(nn.Sigmoid, nn.Hardsigmoid)
    layers = (
        of_rank("AdaptiveAvgPool", rank)(1),
        conv(channels, 4, 1),
        nn.SiLU(),
        conv(4, channels, 1),
        gate(),
    )
    return Call("squeeze-excite", lambda x, f: x * f(x), nn.Sequential(*layers))


def shuffle(d: Draw, samples: list[Tensor]) -> nn.Module:
    channels, rank = layout_of(samples)
    groups = d.divisor(channels)

    def channel_shuffle(x: Tensor) -> Tensor:
        batch, rest = x.shape[0], x.shape[2:]
        return x.reshape(batch, groups, channels // groups, *rest).transpose(1, 2).reshape(batch, -1, *rest)

    pixels = [nn.PixelShuffle(2), nn.PixelUnshuffle(2)] if rank == 2 else []
    return d.of(Call(f"shuffle of {groups} groups", channel_shuffle), *pixels)


def pad(d: Draw, samples: list[Tensor]) -> nn.Module:
    mode = d.of("constant", "constant", "reflect", "replicate")
    pads = [d.randint(-1 if mode == "constant" else 0, 2) for _ in range(2 * layout_of(samples)[1])]
    value = 0.25 if mode == "constant" else None
    return Call(f"pad {pads}, {mode}", lambda x: F.pad(x, pads, mode, value))


def learned_slope(d: Draw, samples: list[Tensor]) -> nn.Module:
    return nn.PReLU(d.of(1, layout_of(samples)[0]))


def warp(_: Draw, samples: list[Tensor]) -> nn.Module:
    channels, rank = layout_of(samples)
    need(rank == 2)

    def apply(x: Tensor, flow: nn.Module) -> Tensor:
        return F.grid_sample(x, flow(x).tanh().permute(0, 2, 3, 1), align_corners=False)

    return Call("warp", apply, nn.Conv2d(channels, 2, 3, padding=1))


MAPS: list[Kind] = [
    *ANYWHERE,
    *[convolution, block] * 4,
    *[norm, pool] * 2,
    *[transposed_convolution, computed_kernel, resize, skip_connection, squeeze_excite],
    *[shuffle, pad, learned_slope, warp],
]
MAPS += joins(MAPS, channels=1)

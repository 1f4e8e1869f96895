"""Layers over `[batch, steps, features]`."""

from __future__ import annotations

import torch
from common import ANYWHERE, activation, joins
from draw import Call, Draw, Kind, need, parameter
from torch import Tensor, nn
from torch.nn import functional as F


def features_of(samples: list[Tensor]) -> int:
    return samples[0].shape[-1]


def linear(d: Draw, samples: list[Tensor]) -> nn.Module:
    features = features_of(samples)
    return nn.Linear(features, d.of(features, d.width()), d.chance(0.7))


def feed_forward(d: Draw, samples: list[Tensor]) -> nn.Module:
    features, hidden = features_of(samples), d.width()
    return nn.Sequential(nn.Linear(features, hidden), activation(d, samples), nn.Linear(hidden, features))


def tied_pair(d: Draw, samples: list[Tensor]) -> nn.Module:
    """An autoencoder whose decoder is its encoder transposed."""
    need(not d.folds)
    return Call(
        "tied pair", lambda x, w: F.linear(x, w).tanh() @ w, parameter(d.width(), features_of(samples))
    )


def norm(d: Draw, samples: list[Tensor]) -> nn.Module:
    features = features_of(samples)
    if d.chance(0.7):
        return nn.LayerNorm(features, d.of(1e-5, 1e-3), d.chance(0.8), bias=d.chance(0.8))
    return Call(
        "RMS norm", lambda x, w: w * x * (x.pow(2).mean(-1, True) + 1e-3).rsqrt(), parameter(features)
    )


def attention(d: Draw, samples: list[Tensor]) -> nn.Module:
    features = features_of(samples)
    heads, kind = d.divisor(features), d.of("fused", "causal", "by hand", "einsum")
    size = features // heads

    def attend(x: Tensor, project: nn.Module) -> Tensor:
        batch, steps = x.shape[:2]
        q, k, v = project(x).reshape(batch, steps, 3, heads, size).permute(2, 0, 3, 1, 4).unbind(0)
        if kind == "einsum":
            y = torch.einsum("bhqk,bhkd->bhqd", torch.einsum("bhqd,bhkd->bhqk", q, k).softmax(-1), v)
        elif kind == "by hand":
            ahead = torch.ones(steps, steps).triu(1) > 0
            y = (q @ k.transpose(-1, -2) / size**0.5).masked_fill(ahead, -torch.inf).softmax(-1) @ v
        else:
            y = F.scaled_dot_product_attention(q, k, v, is_causal=kind == "causal")
        return y.transpose(1, 2).reshape(batch, steps, features)

    return Call(f"attention, {kind}, {heads} heads", attend, nn.Linear(features, 3 * features))


def encoder_layer(d: Draw, samples: list[Tensor]) -> nn.Module:
    features = features_of(samples)
    settings = {"activation": d.of("relu", "gelu"), "batch_first": True, "norm_first": d.chance(0.5)}
    return nn.TransformerEncoderLayer(features, d.divisor(features), d.width(), 0.0, **settings)


def recurrent(d: Draw, samples: list[Tensor]) -> nn.Module:
    settings = {"bias": d.chance(0.8), "bidirectional": d.chance(0.4), "batch_first": True}
    # The default exporter unrolls a plain RNN, and would fold the bias of its first step.
    kind = d.of(nn.LSTM, nn.LSTM, nn.GRU, nn.GRU if d.folds else nn.RNN)
    layer = kind(features_of(samples), d.width(), d.of(1, 1, 2), **settings)
    return Call("outputs", lambda x, f: f(x)[0], layer)


def class_token(_: Draw, samples: list[Tensor]) -> nn.Module:
    token = parameter(1, 1, features_of(samples))
    return Call("class token", lambda x, t: torch.cat([t.expand(x.shape[0], -1, -1), x], 1), token)


def mixing(d: Draw, samples: list[Tensor]) -> nn.Module:
    """A convolution along the steps."""
    features = features_of(samples)
    layer = nn.Conv1d(features, features, 3, padding=1, groups=d.of(1, features))
    return Call("along the steps", lambda x, f: f(x.transpose(1, 2)).transpose(1, 2), layer)


SEQUENCES: list[Kind] = [
    *ANYWHERE,
    *[linear, norm, attention] * 3,
    *[feed_forward, recurrent] * 2,
    *[tied_pair, encoder_layer, class_token, mixing],
]
SEQUENCES += joins(SEQUENCES, channels=2)

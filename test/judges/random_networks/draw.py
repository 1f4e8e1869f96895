"""Draws layers one after another, each to fit what the last one gives."""

from __future__ import annotations

import random
from typing import Any, Callable, Sequence

import torch
from torch import Tensor, nn

ATTEMPTS = 100


class Call(nn.Module):
    """A function of its input, and of the layers and parameters that it is given."""

    def __init__(self, label: str, function: Callable[..., Tensor], *parts: nn.Module | nn.Parameter) -> None:
        super().__init__()
        self.label, self.function = label, function
        self.names = [f"part{index}" for index in range(len(parts))]
        for name, part in zip(self.names, parts):
            setattr(self, name, part)

    def forward(self, x: Tensor) -> Tensor:
        return self.function(x, *[getattr(self, name) for name in self.names])

    def extra_repr(self) -> str:
        return self.label


def parameter(*dims: int) -> nn.Parameter:
    return nn.Parameter(torch.randn(dims) * 0.5)


class Draw(random.Random):
    """The choices of one network."""

    def __init__(self, seed: int) -> None:
        super().__init__(seed)
        # An exporter that folds constants loses a parameter that is not used as it is stored.
        self.folds = self.chance(0.5)
        self.depth = 0

    def chance(self, share: float) -> bool:
        return self.random() < share

    def of(self, *choices: Any) -> Any:
        return self.choice(choices)

    def width(self) -> int:
        """On both sides of the kernels' vector lengths."""
        return self.of(3, 4, 6, 8, 8, 12, 16, 16, 17, 24, 32, 36)

    def divisor(self, count: int) -> int:
        return self.choice([part for part in range(1, count + 1) if count % part == 0])

    def layer(self, kinds: Sequence[Kind], samples: list[Tensor], keep_shape: bool = False) -> nn.Module:
        """One that takes each of `samples`, which then become its results."""
        for _ in range(ATTEMPTS):
            self.depth += 1
            try:
                layer = self.choice(kinds)(self, list(samples))
                results = [layer(x) for x in samples]
            except (Unfit, RuntimeError, ValueError):
                continue
            finally:
                self.depth -= 1
            if all(y.shape == x.shape if keep_shape else is_usable(y) for x, y in zip(samples, results)):
                samples[:] = results
                return layer
        raise Unfit

    def chain(
        self, kinds: Sequence[Kind], samples: list[Tensor], count: int, keep_shape: bool = False
    ) -> nn.Sequential:
        return nn.Sequential(*[self.layer(kinds, samples, keep_shape) for _ in range(count)])


class Unfit(Exception):
    """That kind of layer does not suit this place."""


def need(condition: bool) -> None:
    if not condition:
        raise Unfit


def is_usable(y: Tensor) -> bool:
    """The default exporter fixes any size of 1, and a large tensor only costs time."""
    return min(y.shape[1:]) > 1 and y[0].numel() <= 20_000


Kind = Callable[[Draw, "list[Tensor]"], nn.Module]

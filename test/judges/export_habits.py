"""Exports small networks at a batch of one, and records what PyTorch gives for a batch of three.

Usage: export_habits.py FOLDER. Files are named for the network and the exporter, `jit` or `export`.
"""

import copy
import json
import sys
from pathlib import Path

import torch
from torch import Tensor, nn
from torchvision.ops import FrozenBatchNorm2d, StochasticDepth

WIDTH = 8
WORDS = 11


class Language(nn.Module):
    """A tied head, a layer used twice, equal norms, a class token, attention and stochastic depth."""

    def __init__(self) -> None:
        super().__init__()
        self.embedding = nn.Embedding(WORDS, WIDTH)
        self.token = nn.Parameter(torch.randn(1, 1, WIDTH))
        self.twice = nn.Linear(WIDTH, WIDTH)
        self.first_norm = nn.LayerNorm(WIDTH)
        self.second_norm = nn.LayerNorm(WIDTH)
        self.attention = nn.MultiheadAttention(WIDTH, 2, batch_first=True)
        # The default exporter deletes a bias of zeros.
        nn.init.normal_(self.attention.out_proj.bias)
        self.depth = StochasticDepth(0.25, "row")
        self.head = nn.Linear(WIDTH, WORDS, bias=False)
        self.head.weight = self.embedding.weight

    def forward(self, words: Tensor) -> Tensor:
        x = torch.cat([self.token.expand(words.shape[0], -1, -1), self.embedding(words)], 1)
        x = self.twice(self.second_norm(self.twice(self.first_norm(x)).tanh()))
        return self.head(x + self.depth(self.attention(x, x, x, need_weights=False)[0]))


class Vision(nn.Module):
    """Buffers that normalise the input, a frozen batch norm, and sizes that the export fixes."""

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("centre", torch.rand(1, 3, 1, 1))
        self.register_buffer("spread", torch.rand(1, 3, 1, 1) + 1)
        self.conv = nn.Conv2d(3, 6, 3, padding=1)
        self.norm = FrozenBatchNorm2d(6)
        for buffer in self.norm.buffers():
            buffer.uniform_(0.5, 1.5)
        self.head = nn.Linear(6 * 36, 4)

    def forward(self, pictures: Tensor) -> Tensor:
        x = self.norm(self.conv((pictures - self.centre) / self.spread)).tanh()
        x = x.view(x.shape[0], 2, 3, 4, 4).transpose(1, 2).reshape(x.shape[0], 6, 4, 4)
        return self.head(nn.functional.interpolate(x, size=(6, 6)).view(x.shape[0], -1))


class Twins(nn.Module):
    """Fresh norms and cloned layers, of which some are called twice, and a kernel that two layers share."""

    def __init__(self) -> None:
        super().__init__()
        self.norms = nn.ModuleList(nn.LayerNorm(5) for _ in range(2))
        self.linear = nn.Linear(5, 5)
        self.Clone = copy.deepcopy(self.linear)
        self.conv = nn.Conv1d(3, 3, 1, bias=False)
        self.left = nn.Conv1d(3, 3, 1)
        self.right = nn.Conv1d(3, 3, 1)
        self.right.weight = self.left.weight

    def forward(self, x: Tensor) -> Tensor:
        for _ in range(2):
            x = self.linear(self.norms[0](x).sin())
            x = self.Clone(self.norms[1](self.conv(x)).sin())
        return self.right(self.left(x).sin())


class Scale(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.gamma = nn.Parameter(torch.full((4,), 0.5))

    def forward(self, x: Tensor) -> Tensor:
        return x * self.gamma.view(4, 1)


class Fresh(nn.Module):
    """Norms and scales that all start from the same few values, and norms that have no weights."""

    def __init__(self) -> None:
        super().__init__()
        self.bare = nn.InstanceNorm1d(4)
        self.groups = nn.ModuleList(
            [nn.GroupNorm(2, 4), nn.GroupNorm(4, 4), nn.GroupNorm(2, 4, affine=False)]
        )
        self.layers = nn.ModuleList([nn.LayerNorm(4, elementwise_affine=False), nn.LayerNorm(4)])
        self.roots = nn.ModuleList(nn.RMSNorm(4) for _ in range(2))
        self.scales = nn.ModuleList(Scale() for _ in range(2))
        self.first, self.second = (nn.Parameter(torch.full((4,), 0.5)) for _ in range(2))

    def forward(self, x: Tensor) -> Tensor:
        for layer in [self.bare, *self.groups, self.groups[0], *self.layers, *self.roots, *self.scales]:
            x = x + layer(x).sin() / 2
        return (x * self.first).sin() * self.second


def as_json(tensor: Tensor) -> dict[str, object]:
    return {
        "type": str(tensor.dtype).removeprefix("torch."),
        "dims": list(tensor.shape),
        "data": tensor.flatten().tolist(),
    }


def export(net: nn.Module, x: Tensor, path: Path, *, dynamo: bool, **settings: object) -> None:
    mode = settings if dynamo else {"training": torch.onnx.TrainingMode.PRESERVE}
    names = {"input_names": ["x"], "output_names": ["y"]}
    torch.onnx.export(net, (x[:1],), path, dynamo=dynamo, external_data=False, verbose=False, **names, **mode)


def record(net: nn.Module, x: Tensor, path: Path, *, dynamo: bool, **settings: object) -> None:
    """Writes the model, and its outputs before and after three steps of SGD on half their mean square."""
    export(net.eval(), x, path.with_suffix(".onnx"), dynamo=dynamo, **settings)
    before = net(x)
    if isinstance(net, Language) and not dynamo:
        export(net.train(), x, path.with_suffix(".train.onnx"), dynamo=dynamo)
    optimizer = torch.optim.SGD(net.eval().parameters(), lr=0.1)
    for _ in range(3):
        optimizer.zero_grad()
        (net(x).square().mean() / 2).backward()
        optimizer.step()
    results = {"x": x, "before": before, "after": net(x)}
    path.with_suffix(".json").write_text(
        json.dumps({name: as_json(value) for name, value in results.items()})
    )


def main() -> None:
    folder = Path(sys.argv[1])
    torch.manual_seed(0)
    torch.set_num_threads(1)
    torch.backends.mha.set_fastpath_enabled(False)
    for exporter in ("jit", "export"):
        dynamo = exporter == "export"
        record(Language(), torch.randint(WORDS, (3, 5)), folder / f"language-{exporter}", dynamo=dynamo)
        record(Vision(), torch.randn(3, 3, 4, 4), folder / f"vision-{exporter}", dynamo=dynamo)
    for name, optimize in (("twins-export", True), ("twins-unoptimised", False)):
        record(Twins(), torch.randn(3, 3, 5), folder / name, dynamo=True, optimize=optimize)
    # From opset 23 on, each of these norms is one node.
    for opset in (20, 23):
        record(Fresh(), torch.randn(3, 4, 4), folder / f"fresh-{opset}", dynamo=True, opset_version=opset)


if __name__ == "__main__":
    main()

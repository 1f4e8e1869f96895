"""The workloads of training.ts in PyTorch. As a program, `training.py ARCHITECTURE DIMS FILE` exports one."""

import json
import sys
import warnings
from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F
from architectures import ARCHITECTURES
from torch import nn

Tensors = dict[str, torch.Tensor]
Step = Callable[[], Tensors]


def build(architecture: str, tensors: Tensors) -> nn.Module:
    """Seeded, so that it has the weights of its export, unless `tensors` holds others."""
    torch.manual_seed(0)
    model = ARCHITECTURES[architecture]()
    for name, weight in model.state_dict().items():
        if name in tensors:
            weight.copy_(tensors[name])
    return model.train()


def loss_of(model: nn.Module, image: torch.Tensor, labels: torch.Tensor, precision: str) -> torch.Tensor:
    with torch.autocast("cpu", torch.bfloat16, enabled=precision == "bfloat16"):
        return F.cross_entropy(model(image), labels)


def training_step(
    tensors: Tensors, prepare: Callable[..., Any], architecture: str, precision: str, sgd: dict[str, float]
) -> Step:
    """Channels last and the fused optimizer are PyTorch's faster choices on a CPU."""
    layout = torch.channels_last if tensors["image"].dim() == 4 else torch.channels_last_3d
    model = build(architecture, tensors).to(memory_format=layout)
    image, labels = tensors["image"].to(memory_format=layout), tensors["labels"]
    optimizer = torch.optim.SGD(model.parameters(), sgd["learningRate"], sgd["momentum"], fused=True)
    forward = prepare(loss_of)

    def step() -> Tensors:
        optimizer.zero_grad(set_to_none=True)
        loss = forward(model, image, labels, precision)
        loss.backward()
        optimizer.step()
        return {"loss": loss}

    return step


def gradients(tensors: Tensors, exact: bool, architecture: str, precision: str, **_: Any) -> Tensors:
    dtype = torch.float64 if exact else torch.float32
    model = build(architecture, tensors).to(dtype)
    loss_of(
        model, tensors["image"].to(dtype), tensors["labels"], "float32" if exact else precision
    ).backward()
    return {name: weight.grad for name, weight in model.named_parameters()}


def export(architecture: str, dims: list[int], path: str) -> None:
    export_module(build(architecture, {}), dims, path)


def export_module(
    model: nn.Module, dims: list[int], path: str, outputs: tuple[str, ...] = ("logits",)
) -> None:
    """The batch stays open. The older exporter is the one that keeps batch norm in its training mode."""
    warnings.simplefilter("ignore")
    torch.onnx.export(
        model,
        (torch.randn(dims),),
        path,
        dynamo=False,
        training=torch.onnx.TrainingMode.TRAINING,
        do_constant_folding=False,
        opset_version=17,
        input_names=["image"],
        output_names=list(outputs),
        dynamic_axes={"image": {0: "N"}},
    )


if __name__ == "__main__":
    export(sys.argv[1], json.loads(sys.argv[2]), sys.argv[3])

"""The workloads of training.ts in PyTorch. As a program, `training.py ARCHITECTURE DIMS FILE` exports one."""

import json
import sys
import warnings
from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F
from architectures import ARCHITECTURES, Bert, Crnn, RetinaNet
from torch import nn
from torchvision import ops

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


def batch_of(tensors: Tensors, dtype: torch.dtype) -> Tensors:
    batch = {name: x.to(dtype) if x.is_floating_point() else x for name, x in tensors.items()}
    if "boxes" in batch:
        batch["one_hot"] = F.one_hot(batch["labels"].clamp(min=0), 81)[..., 1:].to(dtype)
    return batch


def detection_loss(logits: torch.Tensor, deltas: torch.Tensor, batch: Tensors) -> torch.Tensor:
    """On anchors that are matched already. Label 0 is background, and -1 is ignored."""
    counted, positive = batch["labels"] >= 0, batch["labels"] > 0
    classes = ops.sigmoid_focal_loss(logits[counted], batch["one_hot"][counted], reduction="sum")
    boxes = F.smooth_l1_loss(deltas[positive], batch["boxes"][positive], reduction="sum", beta=0.11)
    return (classes + boxes) / positive.sum()


def ctc_loss(logits: torch.Tensor, labels: torch.Tensor) -> torch.Tensor:
    count, length = labels.shape
    return F.ctc_loss(logits.log_softmax(2), labels, [len(logits)] * count, [length] * count, reduction="sum")


def loss_of(model: nn.Module, batch: Tensors, precision: str) -> torch.Tensor:
    with torch.autocast("cpu", torch.bfloat16, enabled=precision == "bfloat16"):
        results = model(batch["tokens" if isinstance(model, Bert) else "image"])
        if isinstance(model, RetinaNet):
            return detection_loss(*results, batch)
        return (ctc_loss if isinstance(model, Crnn) else F.cross_entropy)(results, batch["labels"])


def training_step(
    tensors: Tensors, prepare: Callable[..., Any], architecture: str, precision: str, sgd: dict[str, float]
) -> Step:
    """Channels last and the fused optimizer are PyTorch's faster choices on a CPU."""
    model, batch = build(architecture, tensors), batch_of(tensors, torch.float32)
    if "image" in batch:
        layout = torch.channels_last if batch["image"].dim() == 4 else torch.channels_last_3d
        model, batch["image"] = model.to(memory_format=layout), batch["image"].to(memory_format=layout)
    optimizer = torch.optim.SGD(model.parameters(), sgd["learningRate"], sgd["momentum"], fused=True)
    forward = prepare(loss_of)

    def step() -> Tensors:
        optimizer.zero_grad(set_to_none=True)
        loss = forward(model, batch, precision)
        loss.backward()
        optimizer.step()
        return {"loss": loss}

    return step


def gradients(tensors: Tensors, exact: bool, architecture: str, precision: str, **_: Any) -> Tensors:
    dtype = torch.float64 if exact else torch.float32
    model = build(architecture, tensors).to(dtype)
    loss_of(model, batch_of(tensors, dtype), "float32" if exact else precision).backward()
    return {name: weight.grad for name, weight in model.named_parameters() if weight.requires_grad}


def export(architecture: str, dims: list[int], path: str) -> None:
    export_module(build(architecture, {}), dims, path)


def export_module(model: nn.Module, dims: list[int], path: str) -> None:
    """The batch stays open. The older exporter is the one that keeps batch norm in its training mode."""
    warnings.simplefilter("ignore")
    name, x = ("tokens", torch.randint(2, dims)) if isinstance(model, Bert) else ("image", torch.randn(dims))
    torch.onnx.export(
        model,
        (x,),
        path,
        dynamo=False,
        training=torch.onnx.TrainingMode.TRAINING,
        do_constant_folding=False,
        opset_version=17,
        input_names=[name],
        output_names=["logits", "deltas"] if isinstance(model, RetinaNet) else ["logits"],
        dynamic_axes={name: {0: "N"}},
    )


if __name__ == "__main__":
    export(sys.argv[1], json.loads(sys.argv[2]), sys.argv[3])

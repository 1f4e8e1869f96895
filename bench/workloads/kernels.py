"""The workloads of kernels.ts in PyTorch. What depends only on the labels is done outside the timed step."""

from typing import Callable, Dict, Sequence

import torch
import torch.nn.functional as F
import torchvision.ops

Tensors = Dict[str, torch.Tensor]
Step = Callable[[], Tensors]
Layer = Callable[[torch.Tensor], torch.Tensor]
# torch.compile, or nothing.
Prepare = Callable[[Layer], Layer]

ALPHA = 0.25


def loss_step(x: torch.Tensor, loss_of: Layer) -> Step:
    x.requires_grad_()

    def step() -> Tensors:
        loss = loss_of(x)
        (x_grad,) = torch.autograd.grad(loss, x)
        return {"loss": loss, "x_grad": x_grad}

    return step


def layer_step(
    tensors: Tensors,
    layer: Layer,
    channels_last: bool,
    parameters: Sequence[str] = (),
) -> Step:
    """PyTorch sees channels-last data as NCHW with other strides; nothing is copied."""
    inward, outward = ((0, 3, 1, 2), (0, 2, 3, 1)) if channels_last else ((0, 1, 2, 3),) * 2
    x = tensors["x"].permute(inward).requires_grad_()
    y_grad = tensors["y_grad"].permute(inward)
    sources = [x] + [tensors[name].requires_grad_() for name in parameters]

    def step() -> Tensors:
        y = layer(x)
        x_grad, *rest = torch.autograd.grad(y, sources, y_grad)
        results = {f"{name}_grad": gradient for name, gradient in zip(parameters, rest)}
        return {"y": y.permute(outward), "x_grad": x_grad.permute(outward), **results}

    return step


def sigmoid_focal(tensors: Tensors, prepare: Prepare, axis: int, gamma: float) -> Step:
    x, labels = tensors["x"], tensors["labels"].long()
    targets = F.one_hot(labels, x.shape[axis] + 1)[..., 1:].movedim(-1, axis).float().contiguous()
    positives = targets.sum()
    return loss_step(
        x, prepare(lambda x: torchvision.ops.sigmoid_focal_loss(x, targets, ALPHA, gamma, "sum") / positives)
    )


def softmax_focal(tensors: Tensors, prepare: Prepare, axis: int, gamma: float) -> Step:
    labels = tensors["labels"].long()
    weights = torch.where(labels > 0, ALPHA, 1 - ALPHA) / (labels > 0).sum()
    classes_last = axis == tensors["x"].dim() - 1
    if classes_last:
        labels, weights = labels.flatten(), weights.flatten()

    def loss_of(x: torch.Tensor) -> torch.Tensor:
        cross_entropy = F.cross_entropy(x.flatten(0, -2) if classes_last else x, labels, reduction="none")
        return (weights * (1 - torch.exp(-cross_entropy)) ** gamma * cross_entropy).sum()

    return loss_step(tensors["x"], prepare(loss_of))


def smooth_l1(tensors: Tensors, prepare: Prepare) -> Step:
    inside, outside = tensors["inside"], tensors["outside"]
    target = inside * tensors["target"]
    return loss_step(
        tensors["x"],
        prepare(lambda x: (outside * F.smooth_l1_loss(inside * x, target, reduction="none")).sum() / len(x)),
    )


def drop_block(tensors: Tensors, prepare: Prepare, channels_last: bool) -> Step:
    torch.manual_seed(0)
    return layer_step(
        tensors, prepare(lambda x: torchvision.ops.drop_block2d(x, p=0.1, block_size=7)), channels_last
    )


def batch_norm(tensors: Tensors, prepare: Prepare, channels_last: bool) -> Step:
    state = [tensors[name] for name in ("mean", "variance", "gamma", "beta")]
    return layer_step(
        tensors, prepare(lambda x: F.batch_norm(x, *state, training=True)), channels_last, ("gamma", "beta")
    )

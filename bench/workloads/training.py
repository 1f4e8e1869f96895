"""The workloads of training.ts in PyTorch."""

import re
from collections import OrderedDict
from typing import Any, Callable, Dict

import torch
import torch.nn.functional as F
import torchvision.models
from torch import nn

Tensors = Dict[str, torch.Tensor]
Step = Callable[[], Tensors]


def training_step(
    model: nn.Module, tensors: Tensors, learningRate: float, momentum: float, witnesses: str
) -> Step:
    """Channels last is PyTorch's faster layout for these networks on a CPU."""
    model.load_state_dict({name: tensors.get(name, value) for name, value in model.state_dict().items()})
    model.to(memory_format=torch.channels_last)
    image, labels = tensors["image"].to(memory_format=torch.channels_last), tensors["labels"]
    optimizer = torch.optim.SGD(model.parameters(), lr=learningRate, momentum=momentum)

    def train() -> torch.Tensor:
        optimizer.zero_grad(set_to_none=True)
        loss = F.cross_entropy(model(image), labels)
        loss.backward()
        optimizer.step()
        return loss

    results = {"loss": train()}
    results.update(
        (name, weight.clone()) for name, weight in model.named_parameters() if re.search(witnesses, name)
    )

    def step() -> Tensors:
        train()
        return results

    return step


def small_cnn(tensors: Tensors, **settings: Any) -> Step:
    layers = OrderedDict()
    for index, (inputs, outputs) in enumerate([(1, 32), (32, 64)], 1):
        layers[f"conv{index}"] = nn.Conv2d(inputs, outputs, 3, padding=1, bias=False)
        layers[f"bn{index}"] = nn.BatchNorm2d(outputs)
        layers[f"relu{index}"] = nn.ReLU(inplace=True)
        layers[f"pool{index}"] = nn.MaxPool2d(2)
    layers["flatten"] = nn.Flatten()
    layers["fc"] = nn.Linear(64 * 7 * 7, 10)
    return training_step(nn.Sequential(layers), tensors, **settings)


def resnet_18(tensors: Tensors, **settings: Any) -> Step:
    return training_step(torchvision.models.resnet18(), tensors, **settings)

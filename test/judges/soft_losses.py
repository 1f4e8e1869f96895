"""Prints PyTorch's values and gradients for losses with class weights, smoothing and CTC lengths."""

import json
from typing import Callable, Dict

import torch
from torch import Tensor
from torch.nn import functional


def as_json(tensor: Tensor) -> Dict[str, object]:
    kind = "float32" if tensor.is_floating_point() else "int64"
    return {"type": kind, "dims": list(tensor.shape), "data": tensor.flatten().tolist()}


def case(x: Tensor, loss_of: Callable[[Tensor], Tensor], **feeds: Tensor) -> Dict[str, object]:
    leaf = x.double().requires_grad_()
    loss = loss_of(leaf)
    loss.backward()
    return {name: as_json(t) for name, t in {"x": x, "loss": loss, "gradient": leaf.grad, **feeds}.items()}


def main() -> None:
    torch.manual_seed(0)
    x, labels, targets = torch.randn(2, 3, 4), torch.randint(3, (2, 4)), torch.rand(2, 3, 4).softmax(1)
    labels[0, 1] = 255
    soft = {"weight": torch.tensor([0.01, 0.0, 0.05]).double(), "label_smoothing": 0.2}

    def sparse(reduction: str) -> Callable[[Tensor], Tensor]:
        return lambda x: functional.cross_entropy(x, labels, ignore_index=255, reduction=reduction, **soft)

    frames = torch.randn(5, 4, 3)
    strings = torch.tensor([[1, 1, -1], [1, 1, 1], [1, -1, -1], [-1, -1, -1]])

    def ctc(lengths: Tensor, blank: int = 0) -> Dict[str, object]:
        counts = (strings >= 0).sum(1)
        options = {"blank": blank, "reduction": "sum", "zero_infinity": True}
        return case(
            frames,
            lambda x: functional.ctc_loss(x.log_softmax(2), strings.relu(), lengths, counts, **options),
            labels=strings,
            lengths=lengths,
        )

    smoothed = targets.double() * 0.8 + 0.1
    cases = {
        "sparse": case(x, sparse("mean"), labels=labels),
        "sparse sum": case(x, sparse("sum"), labels=labels),
        "dense": case(x, lambda x: functional.cross_entropy(x, targets.double(), **soft), labels=targets),
        "binary": case(x, lambda x: functional.binary_cross_entropy_with_logits(x, smoothed), labels=targets),
        "lengths": ctc(torch.tensor([3, 5, 1, 2])),
        "unaligned": ctc(torch.tensor([2, 4, 3, 0]), blank=2),
    }
    print(json.dumps(cases))


if __name__ == "__main__":
    main()

"""record.py FOLDER SEED...: exports each seed's network, and records PyTorch's gradients in float64.

It writes SEED.onnx, SEED.npz and SEED.json, unless the last is there. Every fourth seed goes through the
default exporter, which takes twenty times as long as the older one.
"""

from __future__ import annotations

import copy
import json
import logging
import sys
import warnings
from pathlib import Path
from typing import Tuple

import numpy as np
import onnxruntime
import torch
from draw import Draw
from network import Network, draw_network
from torch import Tensor

Batch = Tuple[Tensor, Tensor]
INPUTS = ["x", "target"]


def open_axes(batches: list[Batch]) -> list[list[int]]:
    """For each input, the axes on which the two batches differ."""
    return [[axis for axis in range(a.dim()) if a.shape[axis] != b.shape[axis]] for a, b in zip(*batches)]


def export(d: Draw, network: Network, batch: Batch, axes: list[list[int]], path: Path, dynamo: bool) -> None:
    if dynamo:
        shapes = [dict.fromkeys(own, torch.export.Dim.DYNAMIC) for own in axes]
        settings = {"optimize": d.folds, "dynamic_shapes": shapes, "opset_version": d.of(18, 20, 23)}
    else:
        names = [{a: f"{name}_{a}" if a else "batch" for a in own} for name, own in zip(INPUTS, axes)]
        settings = {
            "do_constant_folding": d.folds,
            "dynamic_axes": dict(zip(INPUTS, names)),
            "opset_version": d.of(16, 16, 17, 17, 18, 20),
            "training": torch.onnx.TrainingMode.TRAINING
            if network.training
            else torch.onnx.TrainingMode.EVAL,
        }
    torch.onnx.export(
        network,
        batch,
        path,
        dynamo=dynamo,
        external_data=False,
        verbose=False,
        input_names=INPUTS,
        output_names=["loss"],
        **settings,
    )


def stepped(network: Network, batch: Batch, dtype: torch.dtype) -> tuple[float, Network]:
    """The loss, and a copy with its gradients and its next statistics."""
    twin = copy.deepcopy(network).to(dtype)
    loss = twin(*[x.to(dtype) if x.is_floating_point() else x for x in batch])
    loss.backward()
    return loss.item(), twin


def check_export(path: Path, network: Network, batch: Batch) -> None:
    """A file that does not compute the network's loss says nothing of us."""
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = 1, 4
    options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
    session = onnxruntime.InferenceSession(path, options)
    [got] = session.run(["loss"], {name: x.numpy() for name, x in zip(INPUTS, batch)})
    wanted = copy.deepcopy(network)(*batch).item()
    if not abs(got - wanted) <= 2e-5 * max(abs(wanted), 1):
        raise ValueError(f"onnxruntime gives a loss of {got} for the file, and PyTorch {wanted}")


def record(seed: int, folder: Path) -> dict[str, object]:
    torch.manual_seed(seed)
    d, dynamo = Draw(seed), seed % 4 == 0
    shapes = d.of("fixed", "fixed", "open batch", "open batch", "open sizes", "batch to be opened")
    network, batches = draw_network(d, shapes)
    # The default exporter always writes a batch norm with its stored statistics.
    network.train(not dynamo and not d.folds and d.chance(0.8))
    names = [name for name, _ in network.named_parameters()]
    frozen = names[: d.randrange(len(names))] if not d.folds and d.chance(0.25) else []
    is_opened = shapes == "batch to be opened"
    exporter = f"{'default' if dynamo else 'older'} exporter, {'folding' if d.folds else 'not folding'}"
    notes = {
        "description": f"{exporter}, {shapes}, input {list(batches[1][0].shape)}\n{network}",
        "options": {"frozen": frozen, "openBatch": is_opened},
    }
    path = folder / f"{seed}.onnx"
    try:
        export(d, network, batches[0], [[], []] if is_opened else open_axes(batches), path, dynamo)
        check_export(path, network, batches[0 if is_opened else 1])
    except Exception as error:
        return {**notes, "badExport": f"{type(error).__name__}: {str(error.__cause__ or error)[:300]}"}

    (loss, exact), (_, rounded) = (stepped(network, batches[1], t) for t in (torch.float64, torch.float32))
    tensors, rounding = dict(zip(INPUTS, batches[1])), {}
    for name, weight in network.named_parameters():
        if name not in frozen:
            gradient = exact.get_parameter(name).grad
            tensors |= {f"before/{name}": weight, f"result/{name}": gradient}
            rounding[name] = (rounded.get_parameter(name).grad - gradient).abs().max().item()
    # ONNX defines the running variance without Bessel's correction, so only the mean is comparable.
    for name, mean in network.named_buffers():
        if network.training and name.endswith("running_mean"):
            tensors |= {f"before/{name}": mean, f"result/{name}": exact.get_buffer(name)}
    np.savez(folder / f"{seed}.npz", **{key: x.detach().contiguous().numpy() for key, x in tensors.items()})
    return {**notes, "loss": loss, "rounding": rounding}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    logging.disable(logging.ERROR)
    torch.set_num_threads(1)
    torch.backends.mha.set_fastpath_enabled(False)
    for given in sys.argv[2:]:
        notes_path = Path(sys.argv[1], f"{given}.json")
        if not notes_path.exists():
            notes_path.write_text(json.dumps(record(int(given), notes_path.parent)))

"""The PyTorch contender: peer.py pytorch|compiled PEER_AS_JSON THREADS FOLDER. See contender.ts."""

import gc
import importlib
import json
import sys
import time
from pathlib import Path
from typing import Any, Callable, Dict, List
from urllib.parse import quote, unquote

import numpy
import torch

Tensors = Dict[str, torch.Tensor]


def time_for(step: Callable[[], Any], seconds: float) -> List[float]:
    times = []
    end = time.perf_counter() + seconds
    while not times or time.perf_counter() < end:
        start = time.perf_counter()
        step()
        times.append((time.perf_counter() - start) * 1000)
    return times


def save(folder: Path, results: Tensors) -> None:
    folder.mkdir()
    for name, tensor in results.items():
        numpy.save(folder / f"{quote(name, safe='')}.npy", tensor.detach().contiguous().numpy())


def main() -> None:
    name, peer, threads, folder = sys.argv[1], json.loads(sys.argv[2]), int(sys.argv[3]), Path(sys.argv[4])
    torch.set_num_threads(threads)
    sys.dont_write_bytecode = True
    sys.path.insert(0, str(Path(__file__).parents[1] / "workloads"))
    module, settings = importlib.import_module(Path(peer["file"]).stem), peer.get("settings", {})
    prepare = torch.compile if name == "compiled" else lambda function: function
    tensors = {
        unquote(path.stem): torch.from_numpy(numpy.load(path)) for path in (folder / "inputs").iterdir()
    }
    for line in sys.stdin:
        command, argument = json.loads(line)
        if command == "start":
            step = getattr(module, peer["function"])(tensors, prepare, **settings)
        if command == "save":
            save(Path(argument), step())
        if command.endswith("gradients"):
            save(Path(argument), module.gradients(tensors, exact=command == "exact gradients", **settings))
        if command == "collect":
            gc.collect()
        print(json.dumps(time_for(step, argument) if command == "time" else []), flush=True)


main()

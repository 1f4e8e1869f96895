"""The PyTorch contender: peer.py PEER_AS_JSON THREADS FOLDER. contender.ts describes what it is asked."""

import json
import runpy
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
    peer, threads, folder = json.loads(sys.argv[1]), int(sys.argv[2]), Path(sys.argv[3])
    torch.set_num_threads(threads)
    make_step = runpy.run_path(str(Path(__file__).parents[1] / "workloads" / peer["file"]))[peer["function"]]
    tensors = {
        unquote(path.stem): torch.from_numpy(numpy.load(path)) for path in (folder / "inputs").iterdir()
    }
    for line in sys.stdin:
        command, argument = json.loads(line)
        if command == "start":
            step = make_step(tensors, **peer.get("settings", {}))
        if command == "save":
            save(Path(argument), step())
        print(json.dumps(time_for(step, argument) if command == "time" else []), flush=True)


main()

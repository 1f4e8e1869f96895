"""Saves a Dragon model as a graph and its weights, for `dragon-onnx convert`.

    from save_dragon import save

    save(module.eval(), {"image": example}, "net")  # a dragon.vm.torch module
    save(detector, inputs, "net", by_name=True)     # one that takes a dict, as SeetaDet's do
    save(keras_model, {"image": example}, "net")    # a keras model, or a function of Dragon 2024's tensors
    save({"y": y}, {"x": x}, "net")                 # symbolic tensors of Dragon 2024
    save(function, {"x": x}, "net")                 # a dragon.function of Dragon 2019, once it has run

Each writes net.pb and net.pkl. Then: dragon-onnx convert net.pb --weights net.pkl -o net.onnx
"""

import contextlib
import os
import pickle
from typing import Any, Dict, Iterator, List, NamedTuple, Optional, Sequence
from unittest import mock

import dragon
import numpy

FORMAT = 1
Named = Dict[str, Any]


class Recording(NamedTuple):
    """Tensors are known by their ids in Dragon's workspace."""

    graph: Any
    inputs: Dict[str, str]
    examples: Named
    outputs: Dict[str, str]
    values: Dict[str, numpy.ndarray]
    weight_names: Dict[str, str]
    trainable: List[str]
    training: bool


def save(
    model: Any,
    inputs: Named,
    path: str,
    training: Optional[bool] = None,
    losses: Optional[Sequence[str]] = None,
    by_name: bool = False,
) -> None:
    """Writes `path`.pb and `path`.pkl.

    `inputs` are examples by name, in the order of the model's arguments: arrays or Dragon's tensors.
    With `by_name` a module gets them as one dict, as SeetaDet's detectors do.
    `training` is the phase; by default the model's own.
    `losses` names outputs; by default the scalars, in training.
    """
    if hasattr(model, "meta_graph"):
        recording = _function_2019(model, inputs)
    elif hasattr(model, "state_dict"):
        recording = _trace_module(model, inputs, training, by_name)
    else:
        recording = _symbolic(model, inputs, training)
    graph = recording.graph
    names = {**recording.weight_names, **recording.inputs}
    for op in graph.op:
        op.input[:] = [names.get(name, name) for name in op.input]
        op.output[:] = [names.get(name, name) for name in op.output]
    # An output may be an input too, or have a name that is reused, so each is a copy.
    for name, tensor in recording.outputs.items():
        graph.op.add(type="Identity", name=name, input=[names.get(tensor, tensor)], output=[name])
    if recording.outputs:
        graph.output[:] = list(recording.outputs)
    graph.name = os.path.basename(path)
    graph.input[:] = list(recording.inputs.values())
    is_training = recording.training if training is None else training
    if losses is None:
        losses = [name for name, tensor in recording.outputs.items() if is_training and _is_scalar(tensor)]
    examples = recording.examples.values()
    graph.arg.add(name="phase", s=b"TRAIN" if is_training else b"TEST")
    graph.arg.add(name="dragon_onnx.format", i=FORMAT)
    graph.arg.add(
        name="dragon_onnx.input_ranks", ints=[-1 if x.shape is None else len(x.shape) for x in examples]
    )
    for name, texts in {
        "input_types": [str(x.dtype or "float32") for x in examples],
        "trainable": [names.get(tensor, tensor) for tensor in recording.trainable],
        "losses": losses,
    }.items():
        graph.arg.add(name="dragon_onnx." + name, strings=[text.encode() for text in texts])
    weights = {names.get(tensor, tensor): value for tensor, value in recording.values.items()}
    for suffix, data in {".pkl": pickle.dumps(weights, protocol=4), ".pb": graph.SerializeToString()}.items():
        with open(path + suffix + ".part", "wb") as file:
            file.write(data)
        os.replace(path + suffix + ".part", path + suffix)


def _fetch(tensor: str) -> numpy.ndarray:
    if not hasattr(dragon, "get_workspace"):
        return dragon.workspace.FetchTensor(tensor)
    found = dragon.get_workspace().get_tensor(tensor)
    if found is None or found.dtype == "unknown":
        raise ValueError(
            f"The graph reads {tensor}, which has no value. List it among the inputs, or fill it."
        )
    return found.ToNumpy().copy()


def _is_scalar(tensor: str) -> bool:
    found = dragon.get_workspace().get_tensor(tensor)
    return found.size == 1 and found.ndim == 0 and found.dtype.startswith("float")


def _reads(op: Any) -> List[str]:
    """With the tensors that supply its arguments."""
    supplied = [text for arg in op.arg if arg.name.endswith("_desc") for text in [arg.s, *arg.strings]]
    names = [*op.input, *(text.decode().replace("$NAME", op.name) for text in supplied)]
    return [name for name in names if name not in ("", "NULL")]


def _stored(graph: Any, inputs: Sequence[str]) -> List[str]:
    """What the graph reads before it writes it, and is not fed."""
    known, stored = set(inputs), []
    for op in graph.op:
        stored += [name for name in _reads(op) if name not in known]
        known.update(_reads(op), op.output)
    return stored


def _named(results: Any) -> Named:
    if isinstance(results, dict):
        return results
    if isinstance(results, (list, tuple)):
        return {f"output{i}": tensor for i, tensor in enumerate(results)}
    return {"output": results}


def _function_2019(function: Any, inputs: Named) -> Recording:
    graph = type(function.meta_graph)()
    graph.CopyFrom(function.meta_graph)
    fed = {tensor.name: name for name, tensor in inputs.items()}
    values = {name: _fetch(name) for name in _stored(graph, list(fed))}
    training = any(arg.name == "phase" and arg.s == b"TRAIN" for arg in graph.arg)
    return Recording(graph, fed, inputs, {}, values, {}, [], training)


def _symbolic(model: Any, inputs: Named, training: Optional[bool]) -> Recording:
    from dragon.core.autograph.graph_lib import GraphLib

    results = model
    if callable(model):
        # Layers make their weights at the first call, and only an eager one fills them.
        model(*(dragon.constant(x) if isinstance(x, numpy.ndarray) else x for x in inputs.values()))
        inputs = {name: dragon.Tensor(x.shape, str(x.dtype), symbolic=True) for name, x in inputs.items()}
        with dragon.graph_mode():
            results = model(*inputs.values(), **({} if training is None else {"training": training}))
    outputs = _named(results)
    graph = GraphLib.from_outputs(list(outputs.values()))._def
    fed = {tensor.id: name for name, tensor in inputs.items()}
    values = {name: _fetch(name) for name in _stored(graph, list(fed))}
    weights = getattr(model, "weights", [])
    names = [weight.name for weight in weights]
    return Recording(
        graph,
        fed,
        inputs,
        {name: tensor.id for name, tensor in outputs.items()},
        values,
        {w.id: f"{w.name}_{i}" if names.count(w.name) > 1 else w.name for i, w in enumerate(weights)},
        [weight.id for weight in getattr(model, "trainable_weights", [])],
        any(arg.name == "grad_sources" for arg in graph.arg),
    )


@contextlib.contextmanager
def _tracing(graph: Any, values: Dict[str, numpy.ndarray], inputs: Sequence[str]) -> Iterator[None]:
    """Records each operator just before it runs, when what it reads still has the value that it will see."""
    from dragon.core.framework.tapes import Tape
    from dragon.vm import torch
    from dragon.vm.torch.core.autograd import grad_mode

    known = set(inputs)

    class Recorder(Tape):
        _tracing, _exporting = "", True

        def add_element(self, element: Any) -> None:
            op = graph.op.add()
            op.ParseFromString(element.SerializeAs())
            values.update((name, _fetch(name)) for name in op.input if name and name not in known)
            known.update(op.input, op.output)
            if not grad_mode.is_grad_enabled():
                for name in op.output:
                    graph.op.add(type="GradientStop", name=op.name + "/stop", input=[name], output=[name])

    def detach(tensor: Any) -> Any:
        with torch.no_grad():
            return torch.autograd.Function.apply("Identity", tensor.device, [tensor])

    with Recorder(), torch.enable_grad(), mock.patch.object(torch.Tensor, "detach", detach):
        yield


def _trace_module(module: Any, inputs: Named, training: Optional[bool], by_name: bool) -> Recording:
    from dragon.core.proto.dragon_pb2 import GraphDef
    from dragon.vm import torch

    state = module.state_dict()
    device = next((tensor.device for tensor in state.values()), torch.device("cpu"))
    examples = {
        name: torch.from_numpy(x.copy()).to(device=device) if isinstance(x, numpy.ndarray) else x
        for name, x in inputs.items()
    }
    fed = {tensor.id: name for name, tensor in examples.items()}
    modes = {child: child.training for child in module.modules()}
    buffers = [(buffer, torch.from_numpy(_fetch(buffer.id))) for buffer in module.buffers()]
    graph, values = GraphDef(), {}
    try:
        if training is not None:
            module.train(training)
        is_training = module.training
        with _tracing(graph, values, list(fed)):
            outputs = _named(module(dict(examples)) if by_name else module(*examples.values()))
    finally:
        # A run in training moves the running statistics.
        for buffer, before in buffers:
            buffer.copy_(before)
        for child, mode in modes.items():
            child.training = mode
    values.update((name, _fetch(name)) for name in _stored(graph, list(fed)) if name not in values)
    return Recording(
        graph,
        fed,
        examples,
        {name: tensor.id for name, tensor in outputs.items()},
        values,
        {tensor.id: name for name, tensor in reversed(list(state.items()))},
        [parameter.id for parameter in module.parameters() if parameter.requires_grad],
        is_training,
    )

"""Prints kernels.json: the type constraints of each opset-18 kernel of onnxruntime's CUDA provider.

It needs PyPI's onnxruntime-gpu, in the version of onnxruntime-node, and what its providers link.
"""

import json

import onnxruntime
from onnxruntime.capi import _pybind_state

OPSET = 18

kernels = {}
for kernel in _pybind_state.get_all_opkernel_def():
    first, last = kernel.version_range
    if kernel.provider == "CUDAExecutionProvider" and kernel.domain == "" and first <= OPSET <= last:
        constraints = kernels.setdefault(kernel.op_name, {})
        for name, types in kernel.type_constraints.items():
            elements = {t.removeprefix("tensor(").removesuffix(")") for t in types if t.startswith("tensor(")}
            constraints[name] = constraints.get(name, set()) | elements

table = {op: {name: " ".join(sorted(types)) for name, types in kernels[op].items()} for op in sorted(kernels)}
print(json.dumps({"version": onnxruntime.__version__, "kernels": table}))

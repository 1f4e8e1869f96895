"""check_models.py FOLDER: prints as JSON what ONNX's checker holds against each model there."""

import json
import sys
from pathlib import Path

import onnx


def fault_of(path: Path) -> str:
    try:
        onnx.checker.check_model(str(path), full_check=True)
    except (onnx.checker.ValidationError, onnx.shape_inference.InferenceError) as error:
        return str(error)
    return ""


print(json.dumps({path.name: fault_of(path) for path in Path(sys.argv[1]).glob("*.onnx")}))

"""run_with_library.py LIBRARY MODEL INPUTS OUTPUTS: runs a model, and prints its nodes' types."""

import json
import sys
from pathlib import Path

import numpy
import onnxruntime

library, model, inputs, outputs = sys.argv[1:]
options = onnxruntime.SessionOptions()
options.register_custom_ops_library(library)
options.enable_profiling, options.profile_file_prefix = True, outputs
session = onnxruntime.InferenceSession(model, options)
results = session.run(None, dict(numpy.load(inputs)))
numpy.savez(outputs, **{output.name: result for output, result in zip(session.get_outputs(), results)})
events = json.loads(Path(session.end_profiling()).read_text())
print(json.dumps([event["args"]["op_name"] for event in events if event["cat"] == "Node"]))

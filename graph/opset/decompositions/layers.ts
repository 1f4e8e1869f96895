// Activations and normalisations that newer opsets and onnxruntime have as one operator.
import { attribute } from '../../attributes.js';
import type { GraphBuilder } from '../../builder.js';
import type { Node, Value } from '../../model.js';

export function gelu(g: GraphBuilder, x: Value, approximate: boolean): Value {
  const gate = approximate
    ? g.tanh(g.mul(g.add(x, g.mul(g.pow(x, 3), 0.044715)), Math.sqrt(2 / Math.PI)))
    : g.op('Erf', [g.div(x, Math.SQRT2)]);
  return g.mul(g.mul(x, g.add(gate, 1)), 0.5);
}

export function swish(g: GraphBuilder, x: Value, alpha: number): Value {
  return g.mul(x, g.sigmoid(alpha === 1 ? x : g.mul(x, alpha)));
}

export function rmsNormalization(
  g: GraphBuilder,
  node: Node,
  given: Value,
  scale: Value,
  epsilon: number = 1e-5,
): Value {
  const x = given.type === 'float16' ? g.cast(given, 'float32') : given;
  const rows = g.op('Flatten', [x], { axis: attribute(node, 'axis', 'int', -1) });
  const root = g.sqrt(
    g.add(g.mean(g.mul(rows, rows), [1], true), attribute(node, 'epsilon', 'float', epsilon)),
  );
  return g.mul(g.cast(g.reshape(g.div(rows, root), g.shape(x)), scale.type), scale);
}

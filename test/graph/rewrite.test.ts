import { describe, expect, it } from 'vitest';
import { GraphBuilder } from '../../graph/builder.js';
import { prune } from '../../graph/edit.js';
import type { Graph } from '../../graph/model.js';
import { rewrite } from '../../graph/rewrite/rewrite.js';
import { rule } from '../../graph/rewrite/rule.js';

/** Each line is `output = Op inputs...`. The input is x. */
function graphOf(lines: string[], outputs: string[]): Graph {
  const g = new GraphBuilder();
  g.input('x', { type: 'float32', dims: [2] });
  for (const [output, , opType, ...inputs] of lines.map((line) => line.split(' ')))
    g.op(
      opType,
      inputs.map((name) => g.value(name)),
      {},
      { outputs: [output] },
    );
  for (const name of outputs) g.output(g.value(name));
  return g.graph;
}

function linesOf(graph: Graph): string[] {
  prune(graph);
  return graph.nodes.map(({ outputs, opType, inputs }) => [outputs[0], '=', opType, ...inputs].join(' '));
}

describe('rewrite', () => {
  const negations = rule({ op: 'Neg', inputs: ['Neg'] }, ({ g, nodes }) => g.value(nodes[1].inputs[0]));

  it('takes the first rule that answers, and keeps the names of tensors', () => {
    const graph = graphOf(['a = Relu x', 'b = Abs a'], ['b']);
    rewrite(graph, [
      rule('Relu', () => undefined),
      rule('Tanh Relu', ({ g, inputs: [x] }) => g.exp(x)),
      rule('Relu', ({ g, inputs: [x] }) => g.log(x)),
    ]);
    expect(linesOf(graph)).toEqual(['a = Exp x', 'b = Abs a']);
  });

  it('matches inputs as they were rewritten', () => {
    const graph = graphOf(['a = Abs x', 'b = Neg a'], ['b']);
    rewrite(graph, [rule('Abs', ({ g, inputs: [x] }) => g.neg(x)), negations]);
    expect(linesOf(graph)).toEqual(['b = Identity x']);
  });

  it('redirects the readers when names need not be kept', () => {
    const graph = graphOf(['a = Neg x', 'b = Neg a', 'c = Abs b'], ['c']);
    expect(rewrite(graph, [negations], { keepNames: false }).aliases).toEqual(new Map([['b', 'x']]));
    expect(linesOf(graph)).toEqual(['c = Abs x']);
  });

  describe('a pattern with readers', () => {
    const fuse = rule({ op: 'Exp', readers: ['Log'] }, ({ g, nodes, inputs: [x], replaceLater }) => {
      replaceLater(nodes[1], () => g.relu(x));
      return [];
    });
    const chain = ['a = Exp x', 'b = Log a'];

    it('replaces each node where it stood', () => {
      const graph = graphOf([chain[0], 'c = Abs x', chain[1]], ['b', 'c']);
      rewrite(graph, [fuse]);
      expect(linesOf(graph)).toEqual(['c = Abs x', 'b = Relu x']);
    });

    it.each([
      ['the caller', chain, ['a', 'b']],
      ['another node', [...chain, 'c = Abs a'], ['b', 'c']],
    ])('does not fit where %s reads the tensor too', (_, lines, outputs) => {
      const graph = graphOf(lines, outputs);
      rewrite(graph, [fuse]);
      expect(linesOf(graph)).toEqual(lines);
    });
  });
});

import { describeNode } from '../attributes.js';
import { subgraphsOf } from '../edit.js';
import { InputError } from '../errors.js';
import { IR_VERSION, OPSET, type Model } from '../model.js';
import { operatorsOf } from '../rewrite/pattern.js';
import { rewrite } from '../rewrite/rewrite.js';
import { rule, type Rule } from '../rewrite/rule.js';
import { operatorKey } from '../shapes/rule.js';
import { FUSED } from './fused.js';
import { IDIOMS } from './idioms.js';
import { NEWER } from './newer.js';
import { OLDER } from './older.js';
import { SEQUENCES } from './sequences.js';

const OLDEST_OPSET = 7;
const NEWEST_OPSET = 26;

/** The rules that bring nodes of that opset to 18. A node that none takes means the same in both. */
export function upgradeRules(version: number): Rule[] {
  return [...OLDER, ...NEWER, ...FUSED, ...IDIOMS, ...SEQUENCES]
    .filter(({ versions: [first, last] }) => first <= version && version <= last)
    .map(({ pattern, replace }) =>
      rule(pattern, (match) => {
        if (!match.node.inputs[0] && subgraphsOf(match.node).length === 0)
          throw new InputError(`${describeNode(match.node)} has no input.`);
        return replace(match, version);
      }),
    );
}

export function checkOpset(version: number): void {
  if (version >= OLDEST_OPSET && version <= NEWEST_OPSET) return;
  throw new InputError(
    `The model has opset ${version}, and only ${OLDEST_OPSET} to ${NEWEST_OPSET} are supported. Export it with opset ${OPSET}.`,
  );
}

/** The nodes that replace one are named after it, and take over what its exporter noted. */
function keepingMetadata(model: Model, edit: () => void): void {
  const { graph, nodeMetadata } = model;
  const byName = new Map(graph.nodes.map(({ name, outputs }) => [name, nodeMetadata?.get(outputs[0])]));
  edit();
  if (!nodeMetadata) return;
  const inherited = graph.nodes.flatMap(({ name, outputs }) => {
    const entries = name && byName.get(name.split('/')[0]);
    return entries ? [[outputs[0], entries] as const] : [];
  });
  model.nodeMetadata = new Map([...inherited, ...nodeMetadata]);
}

/** Rewrites the model's graph, in place, for opset 18. Inline its functions first if they are of another opset. */
export function upgradeOpset(model: Model): Model {
  const version = model.opsets.get('') ?? OPSET;
  checkOpset(version);
  const rules = upgradeRules(version);
  const changed = new Set(rules.flatMap(({ pattern }) => operatorsOf(pattern)));
  // Rewriting a subgraph also gives it the types that its file left out.
  if (model.graph.nodes.some((node) => changed.has(operatorKey(node)) || subgraphsOf(node).length > 0))
    keepingMetadata(model, () => rewrite(model.graph, rules, { subgraphs: true }));
  model.opsets.set('', OPSET);
  model.irVersion = IR_VERSION;
  return model;
}

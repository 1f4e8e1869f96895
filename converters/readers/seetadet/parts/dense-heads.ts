// Heads that predict at every anchor of every level.
import {
  activate,
  concat,
  conv,
  convBlock,
  normalize,
  reshape,
  transpose,
  type BlockStyle,
} from './layers.js';
import type { Feature, Scope } from './scope.js';

/** The names of a head's results. */
export interface Predictions {
  scores: string;
  deltas: string;
}

/** `logits` are its scores before their softmax. */
export interface SoftmaxPredictions extends Predictions {
  logits: string;
}

export interface TowerOptions extends BlockStyle {
  depth: number;
  classes: number;
  /** For each cell. */
  anchors: number;
  /** FCOS's: a score is also weighed by how central its place is. */
  centerness: boolean;
}

/** The levels share the convolutions. Only batch norms, whose statistics differ by level, are their own. */
function tower(s: Scope, name: string, map: Feature, level: number, options: TowerOptions): Feature {
  const { depth, separable, norm = '', activation = '' } = options;
  let x = map;
  for (let layer = 0; layer < depth; layer++) {
    const filtered = convBlock(s.at(`${name}_conv`, layer), x, x.channels, 3, { separable });
    const at = s.at(`${name}_norm`, layer, ...(norm.includes('BN') ? [level] : []));
    x = activate(at, normalize(at, filtered, norm), activation);
  }
  return x;
}

/** `[N, fields, anchors]`, from maps whose channels go by field, then anchor. */
function joinLevels(s: Scope, maps: readonly Feature[], fields: number): Feature {
  return concat(
    s,
    maps.map((x) => reshape(s, x, [0, fields, -1])),
    2,
  );
}

/** RetinaNet's and FCOS's: probabilities `[N, anchors, classes]` and deltas `[N, 4, anchors]`. */
export function towerHead(s: Scope, maps: readonly Feature[], options: TowerOptions): Predictions {
  const { classes, anchors, separable, centerness } = options;
  const [forClasses, forBoxes] = ['cls', 'bbox'].map((name) =>
    maps.map((x, level) => tower(s, name, x, level, options)),
  );
  const predict = (name: string, towers: readonly Feature[], fields: number): Feature =>
    joinLevels(
      s.at(name),
      towers.map((x) => convBlock(s.at(name), x, fields * anchors, 3, { separable })),
      fields,
    );
  let scores = activate(s, predict('cls_score', forClasses, classes), 'Sigmoid');
  if (centerness) {
    const central = activate(s, predict('ctrness', forBoxes, 1), 'Sigmoid');
    scores = s.apply('Sqrt', s.apply('Mul', scores, {}, [central.name]));
  }
  return { scores: transpose(s, scores, [0, 2, 1]).name, deltas: predict('bbox_pred', forBoxes, 4).name };
}

/** Logits `[N, anchors]` and deltas `[N, 4, anchors]`. */
export function rpnHead(
  s: Scope,
  maps: readonly Feature[],
  { depth, anchors }: { depth: number; anchors: number },
): Predictions {
  const hidden = maps.map((map) => {
    let x = map;
    for (let layer = 0; layer < depth; layer++)
      x = activate(s, conv(s.at('output_conv', layer), x, x.channels, 3), 'ReLU');
    return x;
  });
  const predict = (name: string, fields: number): Feature =>
    joinLevels(
      s.at(name),
      hidden.map((x) => conv(s.at(name), x, fields * anchors, 1)),
      fields,
    );
  return { scores: reshape(s, predict('cls_score', 1), [0, -1]).name, deltas: predict('bbox_pred', 4).name };
}

/** Probabilities `[N, anchors, 1 + classes]` and deltas `[N, anchors, 4]`. `anchors` has a count for each level's cells. */
export function ssdHead(
  s: Scope,
  maps: readonly Feature[],
  { classes, anchors, separable }: { classes: number; anchors: readonly number[]; separable: boolean },
): SoftmaxPredictions {
  const predict = (name: string, fields: number): Feature => {
    const levels = maps.map((x, level) => {
      const [at, channels] = [s.at(name, level), anchors[level] * fields];
      const y = separable ? convBlock(at, x, channels, 3, { separable }) : conv(at, x, channels, 3);
      return reshape(at, transpose(at, y, [0, 2, 3, 1]), [0, -1, fields]);
    });
    return concat(s.at(name), levels, 1);
  };
  const logits = predict('cls_score', 1 + classes).name;
  return { logits, scores: s.op('Softmax', [logits], { axis: 2 }), deltas: predict('bbox_pred', 4).name };
}

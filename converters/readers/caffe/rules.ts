import type { Phase } from '../../network/operator.js';
import type { Message } from '../protobuf/message.js';

export interface NetState {
  phase: Phase;
  level: number;
  stages: ReadonlySet<string>;
}

function phaseOf(message: Message): Phase | undefined {
  return message.choice('phase', ['TRAIN', 'TEST'])?.toLowerCase() as Phase | undefined;
}

export function readState(state: Message, requested?: Phase): NetState {
  const phase = phaseOf(state);
  return {
    phase: requested ?? phase ?? 'test',
    level: state.int('level') ?? 0,
    stages: new Set(state.strings('stage')),
  };
}

function meets(rule: Message, { phase, level, stages }: NetState): boolean {
  const conditions = [
    (phaseOf(rule) ?? phase) === phase,
    level >= (rule.int('min_level') ?? level),
    level <= (rule.int('max_level') ?? level),
    rule.strings('stage').every((stage) => stages.has(stage)),
    !rule.strings('not_stage').some((stage) => stages.has(stage)),
  ];
  return conditions.every(Boolean);
}

/** Dragon also takes a layer's own `phase` as a rule. */
export function isIncluded(layer: Message, state: NetState): boolean {
  const [included, excluded] = ['include', 'exclude'].map((list) =>
    layer.messages(list).map((rule) => meets(rule, state)),
  );
  const inPhase = (phaseOf(layer) ?? state.phase) === state.phase;
  return inPhase && !excluded.includes(true) && (included.length === 0 || included.includes(true));
}

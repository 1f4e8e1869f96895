// Every loss as graph nodes, for the converter and for attaching one to a model that has none.
export * from './classification.js';
export * from './ctc.js';
export * from './regression.js';
export type { ReductionName } from './terms.js';
export * from './boxes.js';

import {
  ANY_VERSION,
  attachFunctions,
  DOMAIN_VERSION,
  isCustomDomain,
} from '../../custom-ops/definitions/index.js';
import { allNodes } from '../../graph/edit.js';
import { InputError } from '../../graph/errors.js';
import type { Model } from '../../graph/model.js';
import { readModel } from '../../graph/onnx/read.js';
import { inlineFunctions } from '../../graph/opset/inline.js';
import { upgradeOpset } from '../../graph/opset/upgrade.js';

/** Reads an ONNX file as the gradient rules expect it: opset 18, with no local functions but our own ops. A `Model` is changed in place. */
export function readTrainableModel(source: Uint8Array | Model): Model {
  const model = source instanceof Uint8Array ? readModel(source) : source;
  for (const [domain, version] of model.opsets) {
    if (isCustomDomain(domain) && version > DOMAIN_VERSION && version !== ANY_VERSION) {
      throw new InputError(
        `The model uses version ${version} of ${domain}, and this release has ${DOMAIN_VERSION}. Upgrade dragon-onnx.`,
      );
    }
  }
  upgradeOpset(inlineFunctions(model, isCustomDomain));
  // Such a model also imports every domain that its onnxruntime knew, in versions that another may not have.
  const used = new Set([
    '',
    ...allNodes([model.graph, ...model.functions].flatMap(({ nodes }) => nodes)).map(({ domain }) => domain),
  ]);
  model.opsets = new Map([...model.opsets].filter(([domain]) => used.has(domain)));
  return attachFunctions(model);
}

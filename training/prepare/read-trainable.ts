import { DOMAIN_VERSION, isCustomDomain } from '../../custom-ops/definitions/index.js';
import { InputError } from '../../graph/errors.js';
import type { Model } from '../../graph/model.js';
import { inlineFunctions } from '../../graph/opset/inline.js';
import { upgradeOpset } from '../../graph/opset/upgrade.js';
import { readModel } from '../../graph/onnx/read.js';

/** Reads an ONNX file as the gradient rules expect it: opset 18, with no local functions but our own ops. A `Model` is changed in place. */
export function readTrainableModel(source: Uint8Array | Model): Model {
  const model = source instanceof Uint8Array ? readModel(source) : source;
  for (const [domain, version] of model.opsets) {
    if (isCustomDomain(domain) && version > DOMAIN_VERSION) {
      throw new InputError(
        `The model uses version ${version} of ${domain}, and this release has ${DOMAIN_VERSION}. Upgrade dragon-onnx.`,
      );
    }
  }
  return upgradeOpset(inlineFunctions(model, isCustomDomain));
}

// Converted networks in the test phase. They have no custom ops, so our backend should add nothing to their time.
import { convert } from '../../converters/convert.js';
import { loadPublicCases, type Case } from '../../test/support/cases.js';
import type { Workload } from '../harness/workload.js';
import { floats } from './data.js';
import { convertNetwork, RESNET_18 } from './networks.js';

const resNet18: Workload = {
  name: 'resnet-18',
  description: 'one image of 224 x 224',
  table: 'overhead',
  prepare: () => ({
    model: convertNetwork(RESNET_18, 'test').model,
    tensors: { image: floats(0, [1, ...RESNET_18.dims]) },
  }),
};

/** As in finding faces: the first stage scans a picture, and the others judge the crops that are left. */
const MTCNN_INPUTS = [
  [1, 3, 240, 320],
  [128, 3, 24, 24],
  [16, 3, 48, 48],
];

function mtcnnStage(stage: Case, index: number): Workload {
  const dims = MTCNN_INPUTS[index];
  return {
    name: stage.name,
    description: `\`[${dims}]\``,
    table: 'overhead',
    prepare() {
      const [input] = Object.keys(stage.inputs);
      const { model } = convert(stage.read(stage.graph), {
        weights: stage.read(stage.weights!),
        inputs: { [input]: { type: 'float32', dims } },
      });
      return { model, tensors: { [input]: floats(0, dims) } };
    },
  };
}

/** MTCNN is left out where the public models are absent. */
export const INFERENCE_WORKLOADS: readonly Workload[] = [
  resNet18,
  ...loadPublicCases('mtcnn').map(mtcnnStage),
];

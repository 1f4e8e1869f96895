import { float32, int64, shapeInInput, stepOp } from './signature.js';

export const roiAlignGrad = stepOp({
  name: 'RoiAlignGrad',
  doc: 'The gradient of a RoiAlign in mode `avg`, over maps of this shape.',
  inputs: { dy: float32, rois: float32, batch_indices: int64, shape: int64 },
  outputs: ['dx'],
  attributes: { sampling_ratio: 'int', spatial_scale: 'float', half_pixel: 'int' },
  shapes: shapeInInput(3),
});

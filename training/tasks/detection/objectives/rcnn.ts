// SeetaDet's Faster, Mask and Cascade R-CNN.
import { withScaledGradient } from '../../../../custom-ops/layers/blocks.js';
import {
  centredBoxes,
  clipBoxes,
  decodeWeighted,
  LARGEST_DELTAS,
  shortSides,
} from '../../../../custom-ops/layers/detection/boxes.js';
import { imageLimits, selectProposals } from '../../../../custom-ops/layers/detection/decoders.js';
import { PyramidPooler } from '../../../../custom-ops/layers/detection/pooling.js';
import {
  firstRegions,
  maskTargets,
  sampleRegions,
  type Objects,
  type Regions,
} from '../../../../custom-ops/layers/detection/sampling.js';
import { sigmoidCrossEntropy } from '../../../../custom-ops/layers/losses/index.js';
import { hasOutlines } from '../../../../data/dataset.js';
import {
  anchorFeeds,
  MASK_SIDE,
  maskFeeds,
  OBJECT_INPUTS,
  objectFeeds,
} from '../../../../data/detection/target-feeds.js';
import { countAnchors, IGNORED, type Assignment } from '../../../../data/detection/targets.js';
import type { GraphBuilder } from '../../../../graph/builder.js';
import { quote } from '../../../../graph/errors.js';
import { DECODERS, levelsOf, type Decoder } from '../../../../graph/metadata/decoders.js';
import type { RcnnTraining, RoiHead } from '../../../../graph/metadata/detector-training.js';
import type { Model, Value } from '../../../../graph/model.js';
import { trainingFraming } from './framing.js';
import {
  anchorBoxLoss,
  anchorInputs,
  BETA,
  dividedBy,
  NEW_DETAILS,
  NEW_SCORES,
  wide,
  type Losses,
  type Objective,
} from './objective.js';
import { objectInputs, regionBoxLoss, regionClassLoss, roisFor } from './regions.js';
import { replay } from './replay.js';

interface Proposals {
  boxes: Value;
  kept: Value;
}

class RcnnLosses {
  private readonly objects: Objects;

  constructor(
    private readonly g: GraphBuilder,
    private readonly training: RcnnTraining,
    private readonly decoder: Decoder,
  ) {
    this.objects = objectInputs(g);
  }

  all(mask?: RoiHead): Losses {
    const { g, objects } = this;
    const { stages, sampling, boxLoss, agnostic } = this.training;
    const losses = this.rpn();
    let proposals = this.proposals();
    stages.forEach((stage, index) => {
      const regions = sampleRegions(g, proposals, objects, { ...stage.matching, ...sampling });
      const pooled = this.pool(stage, regions);
      const features = stages.length > 1 ? withScaledGradient(g, pooled, 1 / stages.length) : pooled;
      const [logits, deltas] = replay(g, stage.pooled, features, [stage.logits, stage.deltas]);
      const options = { ...boxLoss, weights: stage.weights, firstLabel: 1, agnostic };
      const prefix = stages.length > 1 ? `stage${index + 1}_` : '';
      losses[`${prefix}class_loss`] = regionClassLoss(g, logits, regions);
      losses[`${prefix}box_loss`] = regionBoxLoss(
        g,
        deltas,
        [regions, objects],
        options,
        this.timesPictures(sampling.count),
      );
      if (mask && index === 0)
        losses.mask_loss = this.mask(mask, firstRegions(g, regions, sampling.positives));
      if (index < stages.length - 1) proposals = this.refined(regions, deltas, stage.weights);
    });
    return losses;
  }

  private rpn(): Losses {
    const { g } = this;
    const [{ sampling, boxLoss }, { scores, deltas }] = [this.training.rpn, this.decoder.tensors];
    const targets = anchorInputs(g);
    const boxes = anchorBoxLoss(g, wide(g, deltas), targets, { ...boxLoss, beta: BETA.anchors });
    return {
      rpn_class_loss: sigmoidCrossEntropy(g, wide(g, scores), targets.labels, { reduction: 'valid' }),
      rpn_box_loss: dividedBy(g, boxes, this.timesPictures(sampling.count)),
    };
  }

  private proposals(): Proposals {
    const { g, decoder } = this;
    const { topK, limit, nmsThreshold } = this.training.rpn;
    const { scores, deltas, imageInfo, gridInfo } = decoder.tensors;
    const inputs = {
      scores: g.stopGradient(wide(g, scores)),
      deltas: g.min(g.stopGradient(wide(g, deltas)), g.unsqueeze(g.vector(LARGEST_DELTAS), [1])),
      imageInfo: g.value(imageInfo),
      gridInfo: g.value(gridInfo),
    };
    return selectProposals(
      g,
      inputs,
      { ...decoder, topK },
      { threshold: nmsThreshold, limit, dropEmpty: true },
    );
  }

  /** A cascade's next stage starts from all of this one's regions, moved by its deltas. */
  private refined({ boxes, labels }: Regions, deltas: Value, weights: readonly number[]): Proposals {
    const { g } = this;
    const moves = g.reshape(g.stopGradient(deltas), g.shape(boxes));
    const limits = imageLimits(g, g.value(this.decoder.tensors.imageInfo));
    const moved = clipBoxes(g, decodeWeighted(g, centredBoxes(g, boxes), moves, weights), limits);
    return { boxes: moved, kept: g.and(g.greater(labels, IGNORED), g.greater(shortSides(g, moved), 0)) };
  }

  private mask(head: RoiHead, regions: Regions): Value {
    const { g } = this;
    const masks = g.input(OBJECT_INPUTS.masks, { type: 'uint8', dims: [null, null, MASK_SIDE, MASK_SIDE] });
    const [logits] = replay(g, head.pooled, this.pool(head, regions), [head.logits]);
    const [classes, side] = logits.dims!.slice(1).map(Number);
    const labels = g.cast(g.relu(g.sub(g.reshape(regions.labels, [-1]), 1)), 'int64');
    const rows = g.add(g.mul(g.iota(g.dim(labels, 0)), classes), labels);
    const own = g.gather(g.reshape(logits, [-1, side, side]), rows);
    return sigmoidCrossEntropy(g, own, maskTargets(g, regions, this.objects, masks, side), {
      reduction: 'valid',
    });
  }

  private pool(head: RoiHead, regions: Regions): Value {
    const { g } = this;
    const maps = this.training.maps.map((name) => wide(g, name));
    return new PyramidPooler(g, maps, this.training.minLevel, head).poolInFixedShapes(roisFor(g, regions));
  }

  /** SeetaDet divides a box loss by the samples that it asked for, however few it got. */
  private timesPictures(count: number): Value {
    return this.g.mul(this.g.dim(this.objects.labels, 0), count);
  }
}

export function rcnnObjective(model: Model, training: RcnnTraining, classes: number): Objective {
  const { rpn, stages, sampling, agnostic, mask } = training;
  const decoder = DECODERS.read(model)!.decoders[0];
  const assignment: Assignment = { levels: levelsOf(decoder), matching: rpn.matching };
  const details = [...(agnostic ? [] : stages.map(({ deltas }) => deltas)), ...(mask ? [mask.logits] : [])];
  return {
    heads: [
      ...stages.map(({ logits }) => ({ logits, classes, hasBackground: true, start: NEW_SCORES })),
      ...details.map((logits) => ({ logits, classes, start: NEW_DETAILS })),
    ],
    losses(g, data, note) {
      const trainsMasks = mask && hasOutlines(data);
      if (mask && !trainsMasks)
        note(`${quote(data.name)} has boxes but no outlines, so the mask head is not trained.`);
      return new RcnnLosses(g, training, decoder).all(trainsMasks ? mask : undefined);
    },
    input() {
      const needsMasks = model.graph.inputs.some(({ name }) => name === OBJECT_INPUTS.masks);
      return {
        ...trainingFraming(model, training),
        targets: (scenes, size) => ({
          ...anchorFeeds(assignment, scenes, size, rpn.sampling),
          ...objectFeeds(
            scenes,
            Math.max(Math.min(rpn.limit, countAnchors(assignment, size)), sampling.count),
          ),
          ...(needsMasks && maskFeeds(scenes)),
        }),
      };
    },
  };
}

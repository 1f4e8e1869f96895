// `run`, where the results are tensors.
import type { InferenceSession } from 'onnxruntime-common';
import { createSession } from '../../custom-ops/node/index.js';
import { fitArray, type Need } from '../../data/arrays/fitting.js';
import { inMemory } from '../../data/dataset.js';
import type { Picture } from '../../data/pictures/picture.js';
import { copyModel, upstreamInputs, prune } from '../../graph/edit.js';
import { InputError, quote } from '../../graph/errors.js';
import { nextName, RANDOM_STATE } from '../../graph/metadata/training-info.js';
import type { Model } from '../../graph/model.js';
import { writeModelOfAnySize } from '../../graph/onnx/external-data.js';
import { quoteAll } from '../../graph/option-checks.js';
import { tensorOf } from '../../graph/tensor/tensor.js';
import { sessionOptionsOf } from '../options.js';
import { formatType } from '../print.js';
import { runInBatches } from './batches.js';
import { inputsOf, openFeeds, type Feed, type FeedFile } from './feeds.js';
import { writes, type RunFlags } from './flags.js';
import { mixesSamples, needsIn, scalarsOf, type Subject } from './model.js';
import { pictureFeed } from './pictures.js';
import { showTensors } from './results.js';

function outputsToFetch(
  outputNames: readonly string[],
  lacking: (output: string) => Need[],
  model: Model | undefined,
  flags: RunFlags,
): readonly string[] {
  const unknown = flags.fetch?.find((name) => !outputNames.includes(name));
  if (unknown !== undefined)
    throw new InputError(`The model has no output ${quote(unknown)}. It has ${quoteAll(outputNames)}.`);
  const statistics = new Set(Array.from(model?.graph.initializers.keys() ?? [], nextName));
  const possible = outputNames.filter((name) => lacking(name).length === 0);
  const names = flags.fetch ?? (possible.some((name) => !statistics.has(name)) ? possible : outputNames);
  const missing = [...new Set(names.flatMap(lacking))].map(
    (need) => `${quote(need.name)} (${formatType(need)})`,
  );
  if (missing.length > 0)
    throw new InputError(
      `No data was given for ${missing.join(', ')}. Pass NAME=FILE.npy, or an .npz file with those names.`,
    );
  if (writes(flags, 'npy') && names.length > 1)
    throw new InputError(
      `A .npy file holds one array. Write an .npz file, or pick one of ${quoteAll(names)} with --fetch.`,
    );
  return names;
}

/** onnxruntime wants every input of a session, so those that the outputs do not need must go. */
function sessionOfPart(whole: Model, outputs: readonly string[], flags: RunFlags): Promise<InferenceSession> {
  const part = copyModel(whole);
  part.graph.outputs = part.graph.outputs.filter(({ name }) => outputs.includes(name));
  prune(part.graph, { inputs: true });
  const { model, externalData } = writeModelOfAnySize(part);
  return createSession(model, { ...sessionOptionsOf(flags), externalData });
}

export async function runTensors(
  subject: Subject,
  files: readonly FeedFile[],
  pictures: readonly Picture[],
  flags: RunFlags,
): Promise<void> {
  const { path, model, heads } = subject;
  const openWhole = (): Promise<InferenceSession> => createSession(path, sessionOptionsOf(flags));
  // Of a file that we cannot read, only a session tells the inputs and outputs.
  let session = model ? undefined : await openWhole();
  try {
    const needs = needsIn(subject, model?.graph.inputs ?? inputsOf(session!));
    const feeds = new Map<string, Feed>(pictures.length > 0 ? [await pictureFeed(model, pictures)] : []);
    openFeeds(files, needs, feeds);
    if (!feeds.has(RANDOM_STATE))
      feeds.set(RANDOM_STATE, {
        array: inMemory(tensorOf('int64', [2], [flags.seed, 0])),
        subject: '--seed',
      });

    const unfed = needs.filter(({ name }) => !feeds.has(name));
    const lacking = (output: string): Need[] =>
      unfed.filter(
        ({ name }) => !model || upstreamInputs(model.graph, [output]).some((input) => input.name === name),
      );
    const outputs = outputsToFetch(
      model?.graph.outputs.map(({ name }) => name) ?? session!.outputNames,
      lacking,
      model,
      flags,
    );
    session ??= await (unfed.length > 0 ? sessionOfPart(model!, outputs, flags) : openWhole());
    const sources = needs
      .filter(({ name }) => session!.inputNames.includes(name))
      .map((need) => {
        const feed = feeds.get(need.name)!;
        return { ...need, array: feed.array, fit: fitArray(feed.subject, need, feed.array) };
      });
    const results = await runInBatches(
      {
        session,
        sources,
        outputs,
        mixesSamples: mixesSamples(model),
        means: heads.length > 0 ? scalarsOf(model) : [],
      },
      flags.batchSize,
    );
    await showTensors(results, subject, flags);
  } finally {
    await session?.release();
  }
}

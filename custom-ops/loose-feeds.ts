import type { InferenceSessionHandler } from 'onnxruntime-common';
import { isLoose, shapeToFeed } from '../graph/metadata/loose-inputs.js';

/** Lets a session take its loose inputs in any rank. */
export function withLooseFeeds(handler: InferenceSessionHandler): InferenceSessionHandler {
  const loose = handler.inputMetadata.flatMap((input) =>
    input.isTensor && isLoose(input.shape) ? [input] : [],
  );
  if (loose.length === 0) return handler;
  const run = handler.run.bind(handler);
  handler.run = (feeds, ...rest) => {
    const fitted = { ...feeds };
    for (const { name, shape } of loose) {
      const feed = feeds[name];
      if (feed?.location === 'cpu' && feed.dims.length !== shape.length)
        fitted[name] = feed.reshape(shapeToFeed(shape, feed.dims));
    }
    return run(fitted, ...rest);
  };
  return handler;
}

const MOST_POINTS = 2000;

/** The losses of a run, in bounded space: when there are too many points, neighbours merge. */
export interface History {
  /** The steps that a whole point stands for. */
  stride: number;
  /** Each is the sum of its steps, the sum of their losses, and their count. */
  points: [number, number, number][];
}

export function emptyHistory(): History {
  return { stride: 1, points: [] };
}

export function record(history: History, step: number, loss: number): void {
  const last = history.points.at(-1);
  if (last && last[2] < history.stride) [step, loss, 1].forEach((value, i) => (last[i] += value));
  else history.points.push([step, loss, 1]);
  if (history.points.length <= MOST_POINTS) return;
  history.stride *= 2;
  history.points = history.points.flatMap((point, index, all) =>
    index % 2 ? [] : [point.map((value, i) => value + (all[index + 1]?.[i] ?? 0)) as typeof point],
  );
}

export function curveOf({ points }: History): [number, number][] {
  return points.map(([steps, losses, count]) => [steps / count, losses / count]);
}

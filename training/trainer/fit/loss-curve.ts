const MOST_POINTS = 2000;

/** The losses of a run, in bounded space: when there are too many points, neighbours merge. */
export interface LossCurve {
  /** The steps that a whole point stands for. */
  stride: number;
  /** Each is the sum of its steps, the sum of their losses, and their count. */
  points: [number, number, number][];
}

export function emptyCurve(): LossCurve {
  return { stride: 1, points: [] };
}

export function record(curve: LossCurve, step: number, loss: number): void {
  const last = curve.points.at(-1);
  if (last && last[2] < curve.stride) [step, loss, 1].forEach((value, i) => (last[i] += value));
  else curve.points.push([step, loss, 1]);
  if (curve.points.length <= MOST_POINTS) return;
  curve.stride *= 2;
  curve.points = curve.points.flatMap((point, index, all) =>
    index % 2 ? [] : [point.map((value, i) => value + (all[index + 1]?.[i] ?? 0)) as typeof point],
  );
}

export function pointsOf({ points }: LossCurve): [number, number][] {
  return points.map(([steps, losses, count]) => [steps / count, losses / count]);
}

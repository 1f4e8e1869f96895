import cliProgress from 'cli-progress';

const LOG_INTERVAL_MS = 10_000;
/** The weight of the old value in the loss that is shown. */
const SMOOTHING = 0.9;

export function formatLoss(loss: number): string {
  return loss.toPrecision(4);
}

/** A bar on stderr with the loss and the time left. Where that is not a terminal, a line now and then. */
export class Progress {
  private readonly bar = new cliProgress.SingleBar(
    {
      format: '{bar} {value}/{total} steps | loss {loss} | {eta_formatted} left',
      barsize: 30,
      etaBuffer: 100,
      noTTYOutput: true,
      notTTYSchedule: LOG_INTERVAL_MS,
      // The default switches the terminal's wrapping off, and leaves it so if the process is killed.
      linewrap: true,
    },
    cliProgress.Presets.shades_classic,
  );
  private smoothed?: number;

  constructor(private readonly total: number) {}

  update(step: number, loss: number): void {
    const isFirst = this.smoothed === undefined;
    this.smoothed = SMOOTHING * (this.smoothed ?? loss) + (1 - SMOOTHING) * loss;
    const payload = { loss: formatLoss(this.smoothed) };
    if (isFirst) this.bar.start(this.total, step, payload);
    else this.bar.update(step, payload);
  }

  stop(): void {
    this.bar.stop();
  }
}

import cliProgress from 'cli-progress';
import { formatLoss } from '../figures.js';
import { printableLines } from '../print.js';

const LOG_INTERVAL_MS = 10_000;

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

  update(step: number, loss: number, total: number): void {
    const payload = { loss: formatLoss(loss) };
    if (this.bar.isActive) this.bar.update(step, payload);
    else this.bar.start(total, step, payload);
  }

  /** A line above the bar. */
  say(line: string): void {
    if (this.bar.isActive && process.stderr.isTTY) process.stderr.write('\r\x1b[K');
    console.error(printableLines(line));
  }

  stop(): void {
    this.bar.stop();
  }
}

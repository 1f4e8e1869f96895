import { formatLoss } from '../figures.js';
import { printableLines } from '../print.js';
import { progressBar } from '../progress-bar.js';

/** The bar of a training, with its loss. */
export class Progress {
  private readonly bar = progressBar('steps | loss {loss}');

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

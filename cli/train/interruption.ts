import { constants } from 'node:os';

/** On Ctrl-C, mpirun sends its ranks SIGTERM. So do batch schedulers. */
const SIGNALS = ['SIGINT', 'SIGTERM'] as const;

/** npx and the terminal may each pass on the same Ctrl-C. */
const ECHO_MS = 1000;

/** Notes a request to stop, so that the run can end between steps. A second request ends the process. */
export class Interruption {
  /** What a shell reports for a process that this signal ended. */
  exitCode?: number;
  private readonly controller = new AbortController();
  readonly signal = this.controller.signal;
  private firstAt = 0;

  constructor() {
    for (const signal of SIGNALS) process.on(signal, this.onSignal);
  }

  close(): void {
    for (const signal of SIGNALS) process.off(signal, this.onSignal);
  }

  private readonly onSignal = (signal: NodeJS.Signals): void => {
    if (this.exitCode === undefined) {
      this.exitCode = 128 + constants.signals[signal];
      this.firstAt = performance.now();
      this.controller.abort();
    } else if (performance.now() - this.firstAt > ECHO_MS) {
      this.close();
      process.kill(process.pid, signal);
    }
  };
}

import cliProgress from 'cli-progress';

const LOG_INTERVAL_MS = 10_000;

/** A bar on stderr with the time left. Where that is not a terminal, a line now and then. */
export function progressBar(counted: string, options: cliProgress.Options = {}): cliProgress.SingleBar {
  return new cliProgress.SingleBar(
    {
      format: `{bar} {value}/{total} ${counted} | {eta_formatted} left`,
      barsize: 30,
      etaBuffer: 100,
      noTTYOutput: true,
      notTTYSchedule: LOG_INTERVAL_MS,
      // The default switches the terminal's wrapping off, and leaves it so if the process is killed.
      linewrap: true,
      ...options,
    },
    cliProgress.Presets.shades_classic,
  );
}

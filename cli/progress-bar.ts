import cliProgress from 'cli-progress';

const LOG_INTERVAL_MS = 10_000;

/** Until it has seen the count rise, cli-progress gives a text in place of the seconds. */
export function formatTimeLeft(seconds: number | string): string {
  if (typeof seconds !== 'number') return 'estimating the time';
  const minutes = Math.floor(seconds / 60);
  if (minutes >= 60) return `${Math.floor(minutes / 60)}h${minutes % 60}m`;
  return minutes > 0 ? `${minutes}m${seconds % 60}s` : `${seconds}s`;
}

/** A bar on stderr with the time left. Where that is not a terminal, a line now and then. */
export function progressBar(counted: string, options: cliProgress.Options = {}): cliProgress.SingleBar {
  return new cliProgress.SingleBar(
    {
      format: `{bar} {value}/{total} ${counted} | {eta_formatted} left`,
      formatTime: formatTimeLeft,
      barsize: 30,
      // Enough steps to take in the validations between them.
      etaBuffer: 1000,
      noTTYOutput: true,
      notTTYSchedule: LOG_INTERVAL_MS,
      // The default switches the terminal's wrapping off, and leaves it so if the process is killed.
      linewrap: true,
      ...options,
    },
    cliProgress.Presets.shades_classic,
  );
}

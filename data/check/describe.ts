import { printable } from '../../graph/errors.js';
import { quoteAll } from '../../graph/option-checks.js';
import { table } from '../../graph/table.js';
import { FORMATS } from '../formats/formats.js';
import { counted } from '../reading/findings.js';
import type { DatasetReport } from './check.js';

/** A report as lines for a person, without its errors. Beyond `mostClasses`, only the rarest are shown. */
export function describeDataset(report: DatasetReport, mostClasses: number = Infinity): string[] {
  const { name, format, kind, classes, splits, otherSplits, passedOver, notes, warnings } = report;
  const figure = (count: number): string => count.toLocaleString('en');
  const totalOf = (label: number): number => splits.reduce((sum, { counts }) => sum + counts[label], 0);
  const shown =
    classes.length > mostClasses
      ? [...classes.keys()].sort((a, b) => totalOf(a) - totalOf(b)).slice(0, mostClasses)
      : [...classes.keys()];
  const rows = [
    ...(splits.some((split) => split.name) ? [['split', ...splits.map((split) => split.name ?? '')]] : []),
    [kind === 'arrays' ? 'samples' : 'pictures', ...splits.map(({ samples }) => figure(samples))],
    ...(report.counted && report.counted !== 'pictures'
      ? [
          [
            report.counted,
            ...splits.map(({ counts }) => figure(counts.reduce((sum, count) => sum + count, 0))),
          ],
        ]
      : []),
    ...shown.map((label) => [`  ${classes[label]}`, ...splits.map(({ counts }) => figure(counts[label]))]),
  ];
  return [
    `${name}: ${FORMATS[format].title}${classes.length > 0 ? `, ${counted(classes.length, 'class', 'classes')}` : ''}`,
    ...(splits.length > 0 ? table(rows, '  ') : []),
    ...(shown.length > 0 && shown.length < classes.length
      ? [`These are the ${shown.length} rarest classes. 'inspect' lists all.`]
      : []),
    ...(otherSplits.length > 0 ? [`Splits that are not used: ${quoteAll(otherSplits)}.`] : []),
    ...passedOver.map(
      ({ what, count, examples }) =>
        `Passed over ${what}: ${figure(count)} (${quoteAll(examples)}${count > examples.length ? ', ...' : ''}).`,
    ),
    ...notes,
    ...warnings.map((warning) => `Warning: ${warning}`),
  ].map(printable);
}

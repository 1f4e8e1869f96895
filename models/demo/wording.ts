/** The library's advice names flags. Here the same is done with the page's controls, or cannot be done. */
const CONTROLS: readonly [RegExp, string][] = [
  [
    / To train from scratch, let the net's fillers make them[^\n]*/g,
    ' Drop its weights, or tick “Make missing weights”.',
  ],
  [/ or inputs: \{.*\} \}/g, ''],
  [/--input (\S+=\S+)/g, '“$1” under Inputs'],
  [/--input\b/g, 'Inputs'],
  [/--phase (train|test)/g, 'the Phase “$1”'],
  [/Give the weights with --weights, or the 'weights' option of convert/g, 'Drop the weights here too'],
  [/ with --weights\b/g, ' as the weights'],
  [/--outputs\b/g, 'Outputs'],
  [/--initialize\b/g, '“Make missing weights”'],
  [/and give their folder as the backbone/g, 'and choose “A file of yours”'],
  [/ --optimizer, --lr or --no-recipe overrule it\./g, ''],
  // The line on preprocessing lists flags as facts, and not as advice.
  [/(?<!Pictures become .*)--[a-z][\w-]+/g, 'the command line’s $&'],
];

export function inPageWords(message: string): string {
  return CONTROLS.reduce((text, [pattern, words]) => text.replace(pattern, words), message);
}

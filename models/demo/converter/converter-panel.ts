import { mergeWeights } from '../../../converters/convert-options.js';
import { convert, type ConvertOptions } from '../../../convert.js';
import { parseInputSpec } from '../../../converters/network/inputs/input-spec.js';
import { identify } from '../../../converters/readers/identify.js';
import { readWeights } from '../../../converters/readers/index.js';
import { isConfig } from '../../../converters/readers/seetadet/config.js';
import { formatReport } from '../../../converters/report.js';
import { isPicturePath } from '../../../data/pictures/picture.js';
import { openPicture } from '../../../data/pictures/web-picture.js';
import { inFile, InputError, messageOf, quote } from '../../../graph/errors.js';
import { textOf } from '../../../graph/files/encoding.js';
import { SCENE_SIDE } from '../../digit-detector/scenes.js';
import { fetchDetector } from '../detector-files.js';
import { byId, element, saveFile, showMessage } from '../dom.js';
import { tryOnPicture } from './picture-trial.js';
import { inPageWords } from '../wording.js';

type Role = 'Graph' | 'Weights' | 'Picture';

interface ChosenFile {
  role: Role;
  name: string;
  bytes: Uint8Array;
}

const MOST_NAMED = 3;

let chosen: ChosenFile[] = [];
/** Counts the changes, so that a slow trial does not show after a later one. */
let changes = 0;
const download = byId<HTMLButtonElement>('download');
const phase = byId<HTMLSelectElement>('phase');
const [inputs, outputs] = ['inputs', 'outputs'].map((id) => byId<HTMLTextAreaElement>(id));
const initialize = byId<HTMLInputElement>('initialize');
const [report, trial] = [byId('report'), byId('trial')];

/** Undefined for a stray file, such as a README or a solver beside the net. */
function roleOf(name: string, bytes: Uint8Array): Role | undefined {
  if (isPicturePath(name)) return 'Picture';
  try {
    const format = identify(bytes, quote(name));
    if (format !== 'text') return format === 'graph-def' || format === 'onnx' ? 'Graph' : 'Weights';
    const text = textOf(bytes);
    return isConfig(text) || /^\s*(op|layers?)\s*:?\s*[{<]|\b(op|layers?)\s*\{/m.test(text)
      ? 'Graph'
      : undefined;
  } catch (error) {
    if (error instanceof InputError) return undefined;
    throw error;
  }
}

function filesOf(role: Role): ChosenFile[] {
  return chosen.filter((file) => file.role === role);
}

function linesOf({ value }: HTMLTextAreaElement): string[] {
  return value
    .split('\n')
    .map((line) => line.trim())
    .filter(Boolean);
}

function fileRow(file: ChosenFile): HTMLElement {
  const { role, name, bytes } = file;
  const remove = Object.assign(element('button', '', '×'), { ariaLabel: `Remove ${name}` });
  remove.onclick = () => update(() => (chosen = chosen.filter((other) => other !== file)));
  const size = `${Math.ceil(bytes.length / 1000).toLocaleString('en-US')} kB`;
  return element(
    'li',
    '',
    element('span', '', role),
    element('code', '', name),
    element('span', '', size),
    remove,
  );
}

function convertChosen(): Uint8Array | undefined {
  const [graph, ...others] = filesOf('Graph');
  if (!graph) return void showMessage(report, chosen.length > 0 ? 'Now add the graph.' : '');
  if (others.length > 0)
    return void showMessage(report, 'There are several graphs. Remove all but one with its ×.');
  const conversion = convert(graph.bytes, {
    weights: mergeWeights(
      filesOf('Weights').map(({ name, bytes }) => [quote(name), inFile(name, () => readWeights(bytes))]),
    ),
    inputs: new Map(linesOf(inputs).map(parseInputSpec)),
    outputs: outputs.value.trim() ? linesOf(outputs) : undefined,
    phase: (phase.value || undefined) as ConvertOptions['phase'],
    initialize: initialize.checked,
  });
  if (conversion.externalData)
    throw new InputError('The model is over 2 GB. Convert it with the command line.');
  showMessage(report, inPageWords(formatReport(conversion.report)));
  download.onclick = () => saveFile(`${graph.name.replace(/\.\w+$/, '')}.onnx`, conversion.model);
  download.disabled = false;
  return conversion.model;
}

function showRefusal(error: unknown): void {
  const message = inPageWords(messageOf(error));
  // A graph that came first is no mistake.
  const isWaiting = filesOf('Weights').length === 0 && /\bweights?\b/i.test(message);
  showMessage(report, isWaiting ? `Now add the weights.\n\n${message}` : message, !isWaiting);
}

async function showTrial(model: Uint8Array | undefined): Promise<void> {
  const [[picture], change] = [filesOf('Picture'), ++changes];
  showMessage(trial, !model ? '' : picture ? 'Running…' : 'Drop a picture to try the model on it.');
  if (!model || !picture) return;
  try {
    const views = await tryOnPicture(
      model,
      openPicture(new File([picture.bytes as Uint8Array<ArrayBuffer>], picture.name)),
    );
    if (change === changes) trial.replaceChildren(...views);
  } catch (error) {
    if (change === changes) showMessage(trial, inPageWords(messageOf(error)), true);
  }
}

/** Makes a change, then converts again. */
async function update(change?: () => unknown): Promise<void> {
  let model: Uint8Array | undefined;
  try {
    download.disabled = true;
    await change?.();
    model = convertChosen();
  } catch (error) {
    showRefusal(error);
  }
  byId('chosen').replaceChildren(...chosen.toSorted((a, b) => a.role.localeCompare(b.role)).map(fileRow));
  await showTrial(model);
}

/** What is dropped together belongs together, and replaces the earlier files of its role. */
async function add(files: readonly File[]): Promise<void> {
  const [added, stray]: [ChosenFile[], string[]] = [[], []];
  for (const file of files) {
    const isSpare = isPicturePath(file.name) && added.some(({ role }) => role === 'Picture');
    // A dropped folder cannot be read.
    const bytes = isSpare
      ? undefined
      : await file.arrayBuffer().then(
          (buffer) => new Uint8Array(buffer),
          () => undefined,
        );
    const role = bytes && roleOf(file.name, bytes);
    if (role) added.push({ role, name: file.name, bytes });
    else stray.push(file.name);
  }
  chosen = [...chosen.filter((old) => added.every(({ role }) => role !== old.role)), ...added];
  const rest = stray.length > MOST_NAMED ? ` and ${stray.length - MOST_NAMED} more` : '';
  showMessage(
    byId('stray'),
    stray.length > 0
      ? `Passed over: ${stray.slice(0, MOST_NAMED).join(', ')}${rest}. The page takes a graph, its weights and one picture.`
      : '',
  );
}

async function useExample(): Promise<void> {
  const [graph, weights] = await fetchDetector();
  chosen = [
    ...filesOf('Picture'),
    { role: 'Graph', name: 'digit-detector.pbtxt', bytes: graph },
    { role: 'Weights', name: 'digit-detector.pkl', bytes: weights },
  ];
  inputs.value = `image=float32:N,1,${SCENE_SIDE},${SCENE_SIDE}`;
  outputs.value = '';
}

export function openConverterPanel(): void {
  const picker = byId<HTMLInputElement>('files');
  picker.onchange = async () => {
    await update(() => add([...picker.files!]));
    // So that choosing the same file again, once it is mended, counts as a change.
    picker.value = '';
  };
  // The whole page takes a drop: a miss would make the browser leave it, and a training run with it.
  const highlight = (on: boolean): boolean => byId('drop').classList.toggle('over', on);
  document.ondragleave = () => void highlight(false);
  document.ondragover = (event) => {
    event.preventDefault();
    highlight(true);
  };
  document.ondrop = (event) => {
    event.preventDefault();
    highlight(false);
    void update(() => add([...event.dataTransfer!.files]));
  };
  phase.onchange = inputs.onchange = outputs.onchange = initialize.onchange = () => update();
  byId('example').onclick = () => update(useExample);
}

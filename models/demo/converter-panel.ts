import { convert, type ConvertOptions } from '../../converters/convert.js';
import { parseInputSpec } from '../../converters/network/inputs/input-spec.js';
import { identify } from '../../converters/readers/identify.js';
import { formatReport } from '../../converters/report.js';
import { InputError, messageOf, quote } from '../../graph/errors.js';
import type { TensorType } from '../../graph/model.js';
import { SCENE_SIDE } from '../digit-detector/scenes.js';
import { fetchDetector } from './detector-files.js';
import { byId, element, saveFile, showMessage } from './dom.js';

type Role = 'Graph' | 'Weights';

interface ChosenFile {
  name: string;
  bytes: Uint8Array;
}

const chosen = new Map<Role, ChosenFile>();
const download = byId<HTMLButtonElement>('download');
const phase = byId<HTMLSelectElement>('phase');
const inputs = byId<HTMLTextAreaElement>('inputs');
const report = byId('report');

function roleOf({ name, bytes }: ChosenFile): Role {
  return ['text', 'graph-def', 'onnx'].includes(identify(bytes, quote(name))) ? 'Graph' : 'Weights';
}

function parseInputs(text: string): Map<string, TensorType> {
  const lines = text.split('\n').map((line) => line.trim());
  return new Map(lines.filter(Boolean).map(parseInputSpec));
}

function fileRow([role, { name, bytes }]: [Role, ChosenFile]): HTMLElement {
  const remove = Object.assign(element('button', '', '×'), { ariaLabel: `Remove ${name}` });
  remove.onclick = () => update(() => chosen.delete(role));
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

function convertChosen(): void {
  const graph = chosen.get('Graph');
  if (!graph) return showMessage(report, chosen.size > 0 ? 'Now add the graph.' : '');
  const conversion = convert(graph.bytes, {
    weights: chosen.get('Weights')?.bytes,
    inputs: parseInputs(inputs.value),
    phase: (phase.value || undefined) as ConvertOptions['phase'],
  });
  if (conversion.externalData)
    throw new InputError('The model is over 2 GB. Convert it with the command line.');
  showMessage(report, formatReport(conversion.report));
  download.onclick = () => saveFile(`${graph.name.replace(/\.\w+$/, '')}.onnx`, conversion.model);
  download.disabled = false;
}

/** Makes a change, then converts again. */
async function update(change?: () => unknown): Promise<void> {
  try {
    download.disabled = true;
    await change?.();
    convertChosen();
  } catch (error) {
    showMessage(report, messageOf(error), true);
  }
  byId('chosen').replaceChildren(...[...chosen].sort().map(fileRow));
}

async function add(files: readonly File[]): Promise<void> {
  for (const file of files) {
    const read = { name: file.name, bytes: new Uint8Array(await file.arrayBuffer()) };
    chosen.set(roleOf(read), read);
  }
}

async function useExample(): Promise<void> {
  const [graph, weights] = await fetchDetector();
  chosen.set('Graph', { name: 'digit-detector.pbtxt', bytes: graph });
  chosen.set('Weights', { name: 'digit-detector.pkl', bytes: weights });
  inputs.value = `image=float32:N,1,${SCENE_SIDE},${SCENE_SIDE}`;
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
  phase.onchange = inputs.onchange = () => update();
  byId('example').onclick = () => update(useExample);
}

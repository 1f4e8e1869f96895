// The controls for training on the visitor's own folder. The work is the worker's.
import type { ModelKind } from '../../../converters/pretrained/create.js';
import { messageOf } from '../../../graph/errors.js';
import { chooseDevice } from '../device.js';
import { byId, saveFile, showMessage } from '../dom.js';
import { inPageWords } from '../wording.js';
import { droppedFiles } from './dropped-folder.js';
import type { News, Placed, Request, RunSettings } from './messages.js';
import { OwnView } from './own-view.js';

const TITLES: Record<ModelKind, string> = {
  classifier: 'Classifier',
  retinanet: 'RetinaNet',
  fcos: 'FCOS',
  'faster-rcnn': 'Faster R-CNN',
  'mask-rcnn': 'Mask R-CNN',
};

/** Less than the command line's, since a page may have only one core to work with. */
const USUAL = { classifier: { side: '128', epochs: '4' }, detector: { side: '256', epochs: '10' } };

const [train, reset, save] = ['train', 'reset', 'save'].map((id) => byId<HTMLButtonElement>(`own-${id}`));
const [device, kind, backbone] = ['device', 'kind', 'backbone'].map((id) =>
  byId<HTMLSelectElement>(`own-${id}`),
);
const [folder, weights, side, epochs] = ['folder', 'weights', 'side', 'epochs'].map((id) =>
  byId<HTMLInputElement>(`own-${id}`),
);
const [status, summary] = [byId('own-status'), byId('own-data')];
const view = new OwnView();

let worker: Worker | undefined;
/** `task` is the request that the worker is busy with. */
let state: { isOpen?: boolean; task?: Request['type']; steps: number; isFinished?: boolean } = { steps: 0 };

function showControls(): void {
  const { isOpen, task, steps, isFinished } = state;
  const isRunning = task === 'train' || task === 'pause';
  train.textContent = isRunning ? 'Pause' : steps > 0 && !isFinished ? 'Resume' : 'Train';
  train.disabled = task ? task !== 'train' : !isOpen || !!isFinished;
  reset.disabled = save.disabled = !!task || steps === 0;
  device.disabled = byId<HTMLFieldSetElement>('own-settings').disabled = isRunning || steps > 0;
}

function ask(request: Request): void {
  state.task = request.type;
  worker!.postMessage(request);
  showControls();
}

function showData(lines: readonly string[], kinds: readonly ModelKind[]): void {
  summary.textContent = inPageWords(lines.join('\n'));
  const wasClassifier = kind.value === 'classifier';
  kind.replaceChildren(...kinds.map((name) => new Option(TITLES[name], name)));
  if (wasClassifier === (kind.value === 'classifier')) return;
  const usual = wasClassifier ? USUAL.detector : USUAL.classifier;
  [side.value, epochs.value] = [usual.side, usual.epochs];
}

function hear(news: News): void {
  switch (news.type) {
    case 'status':
      if (news.share !== undefined) view.progress.value = news.share;
      return showMessage(status, news.text);
    case 'note':
      return view.addNote(inPageWords(news.text));
    case 'opened':
      state.isOpen = true;
      return showData(news.lines, news.kinds);
    case 'step':
      return view.showStep(news);
    case 'best':
      return view.showBest(news);
    case 'samples':
      return view.showSamples(news.samples, kind.value !== 'classifier');
    case 'saved':
      return saveFile(`${kind.value}.onnx`, news.model);
    case 'idle':
      if (news.error) showMessage(status, inPageWords(news.error), true);
      state = { isOpen: state.isOpen, steps: news.steps, isFinished: news.isFinished };
      return showControls();
  }
}

/** A new worker, so that all of the earlier run's memory is freed. */
function open(files: readonly Placed[]): void {
  const hasRun = state.steps > 0 || state.task === 'train';
  if (files.length === 0) return showMessage(status, 'That folder has no files.', true);
  if (hasRun && !confirm('Discard this run, and open the other folder?')) return;
  worker?.terminate();
  worker = new Worker(new URL('./worker.ts', import.meta.url), { type: 'module' });
  worker.onmessage = ({ data }: MessageEvent<News>) => hear(data);
  worker.onerror = ({ message }) =>
    hear({ type: 'idle', error: message ?? 'The worker did not start.', steps: 0, isFinished: false });
  state = { steps: 0 };
  view.clear();
  summary.textContent = '';
  showMessage(status, `Checking ${files.length} files…`);
  ask({ type: 'open', files });
}

function toggle(): void {
  if (state.task) return ask({ type: 'pause' });
  if (!byId<HTMLFormElement>('own-form').reportValidity()) return;
  const settings = {
    kind: kind.value,
    backbone: backbone.value || weights.files![0],
    side: side.valueAsNumber,
    epochs: epochs.valueAsNumber || undefined,
    device: device.value,
  } as RunSettings;
  ask({ type: 'train', settings });
}

function takeDrops(zone: HTMLElement): void {
  // Elsewhere in the page, a drop goes to the converter.
  const keep = (event: DragEvent): void => {
    event.preventDefault();
    event.stopPropagation();
    byId('own-drop').classList.toggle('over', event.type === 'dragover');
    byId('drop').classList.remove('over');
  };
  zone.ondragover = zone.ondragleave = keep;
  zone.ondrop = (event) => {
    keep(event);
    droppedFiles(event.dataTransfer!).then(open, (error: unknown) =>
      showMessage(status, messageOf(error), true),
    );
  };
}

export function openOwnPanel(): void {
  void chooseDevice(device);
  takeDrops(folder.closest('section')!);
  folder.onchange = () => {
    open([...folder.files!].map((file) => [file.webkitRelativePath, file]));
    // So that choosing the same folder again, once it is mended, counts as a change.
    folder.value = '';
  };
  backbone.onchange = () => {
    weights.required = !backbone.value;
    byId('own-file').hidden = !weights.required;
  };
  train.onclick = toggle;
  save.onclick = () => ask({ type: 'save' });
  reset.onclick = () => {
    view.clear();
    ask({ type: 'reset' });
  };
}

// A real network's step takes seconds on WebAssembly, so it runs beside the page.
import { messageOf } from '../../../graph/errors.js';
import type { News, Request } from './messages.js';
import { Run } from './run.js';

let run: Run | undefined;
let pause = new AbortController();

const tell = (news: News): void => postMessage(news);

async function handle(request: Request): Promise<void> {
  if (request.type === 'open') run = await Run.open(request.files, tell);
  else if (request.type === 'train')
    await run!.train(request.settings, (pause = new AbortController()).signal);
  else if (request.type === 'reset') await run!.reset();
  else await run!.save();
}

onmessage = async ({ data: request }: MessageEvent<Request>) => {
  if (request.type === 'pause') return pause.abort();
  const error = await handle(request).then(() => undefined, messageOf);
  tell({ type: 'idle', error, steps: run?.steps ?? 0, isFinished: !!run?.isFinished });
};

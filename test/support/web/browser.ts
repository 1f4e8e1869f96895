import { createReadStream, mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { basename, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { chromium, type Browser } from 'playwright-core';
import { build, preview, type Connect, type Plugin } from 'vite';
import { findProgram } from '../requires.js';
import type { Lab } from './page/lab.js';

export const CHROMIUM = process.env.CHROMIUM ?? findProgram('chromium', 'chromium-browser', 'google-chrome');

const SOFTWARE_WEBGPU = ['--enable-unsafe-webgpu', '--use-webgpu-adapter=swiftshader'];
const OFFLINE = [
  '--disable-background-networking',
  '--disable-component-update',
  '--disable-quic',
  '--disable-sync',
  '--no-first-run',
  '--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1',
];

export const LOOPBACK = { host: '127.0.0.1', port: 0 };

export const LAB_PAGE = fileURLToPath(new URL('page', import.meta.url));

export function launchChromium(): Promise<Browser> {
  return chromium.launch({ executablePath: CHROMIUM, args: [...SOFTWARE_WEBGPU, ...OFFLINE] });
}

/** Bundles a page with Vite as it comes, with no plug-ins or polyfills, and serves it behind `middleware`. */
export async function serveBundle(
  root: string,
  middleware?: Connect.NextHandleFunction,
): Promise<{ url: string; close(): Promise<void> }> {
  const outDir = mkdtempSync(join(tmpdir(), 'dragon-onnx-web-'));
  const config = {
    root,
    logLevel: 'error',
    build: { outDir, minify: false, reportCompressedSize: false },
  } as const;
  await build(config);
  const plugins: Plugin[] = middleware
    ? [{ name: 'lab', configurePreviewServer: (server) => void server.middlewares.use(middleware) }]
    : [];
  const server = await preview({ ...config, plugins, preview: LOOPBACK });
  return {
    url: server.resolvedUrls!.local[0],
    async close() {
      await server.close();
      rmSync(outDir, { recursive: true });
    },
  };
}

/** Serves the files of a folder under /files/, which is much faster than handing them to a script. */
export function serveFiles(folder: string): Connect.NextHandleFunction {
  return (request, response, next) => {
    if (!request.url?.startsWith('/files/')) return next();
    createReadStream(join(folder, basename(request.url)))
      .on('error', next)
      .pipe(response);
  };
}

/** Runs `script` in the page. It is sent as text, so it sees nothing but its two arguments. */
export type InPage = <T, A = undefined>(
  script: (lab: Lab, argument: A) => T,
  argument?: A,
) => Promise<Awaited<T>>;

export interface OpenLab {
  inPage: InPage;
  /** Starts again in an empty page. */
  reload(): Promise<void>;
  close(): Promise<void>;
}

export interface LabOptions {
  /** A folder whose files the page can fetch under /files/. */
  files?: string;
  /** Plans without computing: see page/dry-gpu.ts. */
  dry?: boolean;
}

/** Opens page/ in Chromium. */
export async function openLab({ files, dry }: LabOptions = {}): Promise<OpenLab> {
  const site = await serveBundle(LAB_PAGE, files ? serveFiles(files) : undefined);
  const browser = await launchChromium();
  const page = await browser.newPage();
  page.on('pageerror', (error) => console.error(error));
  if (process.env.BROWSER_LOG) page.on('console', (message) => console.log(message.text()));
  const reload = async () => void (await page.goto(dry ? `${site.url}?dry` : site.url));
  await reload();
  return {
    async inPage(script, argument) {
      const lab = await page.evaluateHandle<Lab>('lab');
      return lab.evaluate<never, unknown>(script as never, argument);
    },
    reload,
    async close() {
      await browser.close();
      await site.close();
    },
  };
}

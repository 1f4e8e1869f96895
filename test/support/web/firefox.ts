// Firefox has another shader compiler than Chromium. Playwright drives only its own build, so the page fetches its jobs.
import { spawn } from 'node:child_process';
import { EventEmitter, once } from 'node:events';
import { existsSync, mkdtempSync, readdirSync, rmSync, writeFileSync } from 'node:fs';
import type { ServerResponse } from 'node:http';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import { findProgram } from '../requires.js';
import { LAB_PAGE, serveBundle, type OpenLab } from './browser.js';
import { decode, encode, JOBS_PATH, type Outcome } from './page/jobs.js';

export const FIREFOX = process.env.FIREFOX ?? findProgram('firefox-esr', 'firefox');

const DRIVERS = '/usr/share/vulkan/icd.d';

/** Mesa's Vulkan driver for the CPU. */
export const LAVAPIPE = (existsSync(DRIVERS) ? readdirSync(DRIVERS) : [])
  .filter((file) => file.startsWith('lvp_icd'))
  .map((file) => join(DRIVERS, file))
  .join(':');

const SOFTWARE_WEBGPU = { 'dom.webgpu.enabled': true, 'gfx.webgpu.ignore-blocklist': true };

/** The services are off. What might still call out finds no DNS, and as its proxy only our server, which forwards nothing. */
const offline = ({ hostname, port }: URL) => ({
  'app.normandy.enabled': false,
  'app.update.disabledForTesting': true,
  'browser.newtabpage.enabled': false,
  'browser.region.network.url': '',
  'browser.safebrowsing.downloads.enabled': false,
  'browser.safebrowsing.malware.enabled': false,
  'browser.safebrowsing.phishing.enabled': false,
  'browser.startup.homepage_override.mstone': 'ignore',
  'datareporting.healthreport.uploadEnabled': false,
  'datareporting.policy.dataSubmissionEnabled': false,
  'dom.push.connection.enabled': false,
  'extensions.getAddons.cache.enabled': false,
  'extensions.update.enabled': false,
  'media.gmp-manager.updateEnabled': false,
  'network.captive-portal-service.enabled': false,
  'network.connectivity-service.enabled': false,
  'services.settings.server': 'data:,#remote-settings-dummy/v1',
  'network.dns.disabled': true,
  'network.trr.mode': 5,
  'network.proxy.type': 1,
  'network.proxy.http': hostname,
  'network.proxy.http_port': Number(port),
  'network.proxy.ssl': hostname,
  'network.proxy.ssl_port': Number(port),
  'network.proxy.allow_bypass': false,
  'network.proxy.failover_direct': false,
});

function launchFirefox(url: URL, onExit: () => void): () => Promise<void> {
  const profile = mkdtempSync(join(tmpdir(), 'dragon-onnx-firefox-'));
  const preferences = Object.entries({ ...SOFTWARE_WEBGPU, ...offline(url) });
  writeFileSync(
    join(profile, 'user.js'),
    preferences.map((pair) => `user_pref(${pair.map((part) => JSON.stringify(part))});\n`).join(''),
  );
  const firefox = spawn(FIREFOX!, ['--headless', '--no-remote', '--profile', profile, url.href], {
    env: {
      ...process.env,
      HOME: profile,
      VK_ICD_FILENAMES: LAVAPIPE,
      MOZ_CRASHREPORTER_DISABLE: '1',
      MOZ_DISABLE_NONLOCAL_CONNECTIONS: '1',
    },
    stdio: process.env.BROWSER_LOG ? 'inherit' : 'ignore',
    // A process group of its own, so that its helpers end with it.
    detached: true,
  });
  const exited = once(firefox, 'exit').then(onExit);
  return async () => {
    if (firefox.exitCode === null && firefox.signalCode === null) process.kill(-firefox.pid!, 'SIGKILL');
    await exited;
    rmSync(profile, { recursive: true, force: true, maxRetries: 5 });
  };
}

/** Opens page/ in Firefox. */
export async function openFirefoxLab(): Promise<OpenLab> {
  const page = new EventEmitter<{ asks: [Outcome, ServerResponse]; error: [Error] }>().on('error', () => {});
  const site = await serveBundle(LAB_PAGE, (request, response, next) => {
    if (request.url !== JOBS_PATH) return next();
    void text(request).then((body) => page.emit('asks', decode(body), response));
  });
  const url = new URL('?jobs', site.url);
  const quit = launchFirefox(url, () => page.emit('error', new Error('Firefox has exited.')));
  let asked = once(page, 'asks');

  /** Jobs take turns: each answers the request that brought the outcome of the one before. */
  async function run(script: string, argument?: unknown) {
    asked = asked.then(([, response]) => {
      response.end(encode({ script, argument }));
      return once(page, 'asks');
    });
    const [outcome] = await asked;
    if (outcome?.error) throw new Error(outcome.error);
    return outcome?.value;
  }

  return {
    inPage: (script, argument) => run(String(script), argument),
    reload: () => run('() => new Promise(() => location.reload())'),
    async close() {
      await quit();
      await site.close();
    },
  };
}

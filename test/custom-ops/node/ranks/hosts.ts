// Hosts for MPI: network namespaces, each with its own name and address, on a bridge that leads nowhere else.
import { execFileSync } from 'node:child_process';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, beforeAll } from 'vitest';
import { findProgram, requires } from '../../../support/requires.js';
import { execute, temporaryFolder } from '../helpers.js';

const SUBNET = '10.77.0';
const PREFIX = `dragon-onnx-${process.pid}`;
const SWITCH = `${PREFIX}-switch`;

const ip = (command: string) => execFileSync('ip', command.split(' '), { encoding: 'utf8', stdio: 'pipe' });
const hostAt = (index: number) => ({
  namespace: `${PREFIX}-${index + 1}`,
  address: `${SUBNET}.${index + 1}`,
});

/** Takes the place of ssh. Open MPI tells machines apart by their names, so each gets one. */
const REMOTE_SHELL = `#!/bin/sh
host=${PREFIX}-\${1##*.}
shift
exec ip netns exec "$host" unshare --uts sh -c "hostname $host && $*"
`;

/** Root in a container may still lack the right. */
function canMakeHosts(): boolean {
  try {
    execFileSync('unshare', ['--net', '--uts', '--mount', 'true'], { stdio: 'ignore' });
    return Boolean(findProgram('ip'));
  } catch {
    return false;
  }
}

/** Only what a launch has started lives in these namespaces. */
function endProcessesIn(namespace: string): void {
  for (const pid of ip(`netns pids ${namespace}`).split('\n').filter(Boolean)) {
    try {
      process.kill(Number(pid), 'SIGKILL');
    } catch {
      // It has ended meanwhile.
    }
  }
}

/** Call at the top of a test file. Each host's link is its `eth0`. */
export function useHosts(count: number) {
  const shell = join(temporaryFolder(), 'remote-shell');
  const hosts = Array.from({ length: count }, (_, index) => hostAt(index));
  const made: string[] = [];
  const addNamespace = (name: string) => (ip(`netns add ${name}`), made.push(name));

  if (requires('iproute2, and the right to make network namespaces', canMakeHosts())) {
    beforeAll(() => {
      writeFileSync(shell, REMOTE_SHELL, { mode: 0o755 });
      addNamespace(SWITCH);
      ip(`-n ${SWITCH} link add name hub up type bridge`);
      hosts.forEach(({ namespace, address }, index) => {
        addNamespace(namespace);
        ip(`-n ${SWITCH} link add port${index} up master hub type veth peer name eth0 netns ${namespace}`);
        ip(`-n ${namespace} address add ${address}/24 dev eth0`);
        ip(`-n ${namespace} link set lo up`);
      });
    });
    afterAll(() => made.forEach((name) => ip(`netns delete ${name}`)));
  }

  /** Runs one rank on each of the first hosts, with every link up. */
  return async function launch(ranks: number, command: string[]) {
    const used = hosts.slice(0, ranks);
    for (const { namespace } of used) ip(`-n ${namespace} link set eth0 up`);
    const mpirun = [
      'mpirun',
      '--allow-run-as-root',
      '--bind-to',
      'none',
      '--host',
      used.map(({ address }) => address).join(),
    ];
    try {
      return await execute([shell, used[0].address, ...[...mpirun, ...command].map((word) => `'${word}'`)], {
        ORT_DISABLE_TELEMETRY: '1',
        OMPI_MCA_plm_rsh_agent: shell,
        OMPI_MCA_plm_rsh_no_tree_spawn: '1',
        OMPI_MCA_pml: 'ob1',
        OMPI_MCA_btl: 'self,tcp',
        OMPI_MCA_btl_tcp_if_include: 'eth0',
        OMPI_MCA_oob_tcp_if_include: 'eth0',
        // The hosts share this machine's cores and its /tmp.
        OMPI_MCA_mpi_yield_when_idle: '1',
        OMPI_MCA_rtc: '^hwloc',
      });
    } finally {
      for (const { namespace } of used) endProcessesIn(namespace);
    }
  };
}

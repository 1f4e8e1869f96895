// A team is the threads that share one task: a whole workgroup, or a thread alone.
import { clampWorkgroups, WORKGROUP_SIZE } from '../launch.js';

/** Its strings are WGSL expressions. */
export interface Team {
  readonly size: number;
  /** This team's number, of `count`. */
  readonly index: string;
  readonly count: string;
  /** This thread's number within the team. */
  readonly member: string;
  /** Joins the members' values with the `workgroupReduction` called `name`. */
  join(name: string, value: string): string;
  workgroupsFor(tasks: number): number;
}

const WORKGROUP: Team = {
  size: WORKGROUP_SIZE,
  index: 'workgroup',
  count: 'workgroups',
  member: 'lane',
  join: (name, value) => `${name}(lane, ${value})`,
  workgroupsFor: clampWorkgroups,
};

const THREAD: Team = {
  size: 1,
  index: 'thread',
  count: 'threads',
  member: '0u',
  join: (_name, value) => value,
  workgroupsFor: (tasks) => clampWorkgroups(tasks / WORKGROUP_SIZE),
};

export function teamOf(isWholeWorkgroup: boolean): Team {
  return isWholeWorkgroup ? WORKGROUP : THREAD;
}

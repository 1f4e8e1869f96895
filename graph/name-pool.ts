/** Hands out names that nothing else uses. */
export class NamePool {
  private readonly taken = new Set<string>();
  private readonly lastSuffix = new Map<string, number>();

  reserve(names: Iterable<string>): void {
    for (const name of names) this.taken.add(name);
  }

  claim(stem: string): string {
    let suffix = this.lastSuffix.get(stem) ?? 0;
    let name = stem;
    while (this.taken.has(name)) name = `${stem}_${++suffix}`;
    this.lastSuffix.set(stem, suffix);
    this.taken.add(name);
    return name;
  }
}

/** A long list of names, written as running text. */
export function words(text: string): Set<string> {
  return new Set(text.trim().split(/\s+/));
}

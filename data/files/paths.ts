// Paths with `/` between their parts, whatever system wrote them.

export function parentOf(path: string): string {
  return path.slice(0, Math.max(path.lastIndexOf('/'), 0));
}

export function fileNameOf(path: string): string {
  return path.slice(path.lastIndexOf('/') + 1);
}

export function foldersOf(path: string): string[] {
  return path.split('/').slice(0, -1);
}

/** With its dot, in lower case. */
export function extensionOf(path: string): string {
  return /\.[^./]+$/.exec(path)?.[0].toLowerCase() ?? '';
}

export function stemOf(path: string): string {
  return fileNameOf(path).replace(/\.[^.]+$/, '');
}

export function isAbsolute(path: string): boolean {
  return /^(\/|[a-z]:\/)/i.test(path);
}

/** A path as a file lists it, which may have been written on Windows. */
export function listedPath(text: string): string {
  return text.replaceAll('\\', '/').replace(/^(\.\/)+/, '');
}

export function joinPath(folder: string, path: string): string {
  if (isAbsolute(path)) return path.replace(/\/$/, '');
  return path
    .split('/')
    .reduce(
      (joined, part) =>
        part === '..' ? parentOf(joined) : /^\.?$/.test(part) ? joined : `${joined}/${part}`,
      folder,
    );
}

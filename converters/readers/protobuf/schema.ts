/** Number and type by field name. Whether a field repeats is left to whoever reads it. */
export interface Schema {
  readonly [name: string]: readonly [number: number, type: 'string' | 'int' | 'float' | Schema];
}

/** A message to be written, by field name. */
export interface Values {
  readonly [name: string]: string | number | Values | readonly (string | number | Values)[] | undefined;
}

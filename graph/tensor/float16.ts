const SIGN = 0x8000;
const INFINITY = 0x7c00;
const NAN = 0x7e00;
const MANTISSA_STEPS = 1024;
const LEAST_EXPONENT = -14;

export function fromFloat16(bits: number): number {
  const sign = bits & SIGN ? -1 : 1;
  const exponent = (bits >> 10) & 31;
  const fraction = (bits % MANTISSA_STEPS) / MANTISSA_STEPS;
  if (exponent === 31) return fraction ? NaN : sign * Infinity;
  return exponent ? sign * (1 + fraction) * 2 ** (exponent - 15) : sign * fraction * 2 ** LEAST_EXPONENT;
}

/** Rounds to the nearest float16, ties to even, and gives its bits. */
export function toFloat16(value: number): number {
  if (Number.isNaN(value)) return NAN;
  const sign = value < 0 || Object.is(value, -0) ? SIGN : 0;
  const magnitude = Math.abs(value);
  if (magnitude >= 65520) return sign | INFINITY;
  const exponent = Math.max(Math.floor(Math.log2(magnitude)), LEAST_EXPONENT);
  const steps = (magnitude / 2 ** exponent) * MANTISSA_STEPS;
  const rounded = steps % 1 === 0.5 ? 2 * Math.round(steps / 2) : Math.round(steps);
  // The implicit leading one, and any carry from rounding, add into the exponent field.
  return sign | ((exponent - LEAST_EXPONENT) * MANTISSA_STEPS + rounded);
}

import sharp from 'sharp';

export const PHOTO = { width: 500, height: 375 };

/** A JPEG of ImageNet's usual size, and as hard to compress as a photograph. */
export async function writePhoto(path: string): Promise<void> {
  const noise = { type: 'gaussian', mean: 128, sigma: 60 } as const;
  await sharp({ create: { width: 250, height: 188, channels: 3, background: 'grey', noise } })
    .resize(PHOTO.width, PHOTO.height)
    .jpeg({ quality: 90 })
    .toFile(path);
}

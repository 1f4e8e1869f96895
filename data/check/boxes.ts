// Signs that boxes were not written as their format says.
import { quote } from '../../graph/errors.js';
import type { Box, DetectionDataset } from '../dataset.js';
import { intersection } from '../detection/boxes.js';
import { counted, type Findings } from '../reading/findings.js';

/** Tools round, and count pixels from 0 or from 1. */
const SLACK_PIXELS = 2;
/** Some boxes do pass the edge, around objects that the picture cuts off. */
const MOST_OUTSIDE = 0.25;

/** Whether what was read as a width and a height could be the second corner. */
function mayBeCorners([x1, y1, x2, y2]: Box, width: number, height: number): boolean {
  const [right, bottom] = [x2 - x1, y2 - y1];
  return right > x1 && bottom > y1 && right <= width + SLACK_PIXELS && bottom <= height + SLACK_PIXELS;
}

/** `onUnfit` hears of what rules training out. */
export async function checkBoxes(
  { name, samples }: DetectionDataset,
  findings: Findings,
  onUnfit: (fault: string) => void,
): Promise<void> {
  const count = { boxes: 0, tiny: 0, outside: 0, corners: 0, difficult: 0, crowd: 0 };
  const empty: string[] = [];
  let example = '';
  for (let index = 0; index < samples.length; index++) {
    const { picture, objects } = samples.at(index)!;
    const { width, height } = await picture.size();
    objects.forEach(({ box, crowd, difficult }, place) => {
      const [x1, y1, x2, y2] = box;
      count.boxes++;
      if (crowd) count.crowd++;
      if (difficult) count.difficult++;
      if (x2 - x1 <= 1 && y2 - y1 <= 1) count.tiny++;
      if (mayBeCorners(box, width, height)) count.corners++;
      if (Math.max(-x1, -y1, x2 - width, y2 - height) > SLACK_PIXELS && count.outside++ === 0)
        example = picture.name;
      if (!intersection(box, [0, 0, width, height])) empty.push(`${picture.name}, object ${place + 1}`);
    });
  }
  const subject = `In ${quote(name)}`;
  const share = (part: number): string =>
    `${part.toLocaleString('en')} of ${counted(count.boxes, 'box', 'boxes')}`;
  if (count.boxes === 0) onUnfit(`${quote(name)} has no boxes. Export it again, with its annotations.`);
  else if (2 * count.tiny > count.boxes)
    onUnfit(
      `${subject}, ${share(count.tiny)} cover no more than a pixel. If they are fractions of the picture, multiply them by its width and height.`,
    );
  else if (empty.length === count.boxes) onUnfit(`${subject}, no box covers any of its picture.`);
  const areCorners = count.outside > 0 && count.corners >= 0.95 * count.boxes;
  if (areCorners || count.outside > MOST_OUTSIDE * count.boxes)
    findings.warnings.add(
      `${subject}, ${share(count.outside)} pass the edge of their picture, as in ${quote(example)}. ` +
        (areCorners
          ? 'They look like corners, x1, y1, x2, y2, where x, y, width and height belong.'
          : 'They may be in another format, or drawn on pictures of another size.'),
    );
  findings.passOver('boxes with no area in their picture', empty);
  if (count.difficult > 0)
    findings.notes.add(`${subject}, ${share(count.difficult)} are marked difficult, and count in no metric.`);
  if (count.crowd > 0)
    findings.notes.add(`${subject}, ${share(count.crowd)} are crowds, and count in no metric.`);
}

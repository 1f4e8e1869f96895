import { Option, type Command } from 'commander';
import { EXIF_CHOICES, FORMAT_NAMES, type DatasetOptions } from '../../data/reading/open.js';

export type DataFlags = Omit<DatasetOptions, 'onProgress'>;

export const DATA_HELP = "a dataset's folder, or its COCO JSON, data.yaml, CSV or .npz file";

/** The flags that overrule what is guessed of a dataset. */
export function addDataFlags(command: Command, defaultSplit: string): Command {
  return command
    .optionsGroup('Data:')
    .option('--split <name>', `which part of the dataset (default: ${defaultSplit})`)
    .option('--images <folder>', 'where its pictures are (default: the usual places)')
    .addOption(
      new Option('--format <name>', 'how it is laid out (default: its files tell)').choices(FORMAT_NAMES),
    )
    .addOption(
      new Option(
        '--exif <choice>',
        "whether boxes and masks follow EXIF turns (default: the pictures' sizes tell)",
      ).choices(EXIF_CHOICES),
    );
}

import { InputError } from '../../graph/errors.js';
import { decodeLatin1, startsWith } from '../../graph/files/bytes.js';
import { decodeText, textEncodingOf } from '../../graph/files/encoding.js';
import { isNpy } from '../../graph/files/npy.js';
import { isSafetensors } from '../../graph/files/safetensors.js';
import { isZip } from '../../graph/files/zip.js';
import type { Message } from './protobuf/message.js';
import { DELIMITED, VARINT, WireReader } from './protobuf/wire.js';

export type Format = 'text' | 'graph-def' | 'onnx' | 'pickle' | 'npz' | 'safetensors' | 'caffemodel';

const SAMPLE_BYTES = 1024;
const UNPACK = 'Unpack it first.';

/** Magic number, its offset, and what to say. */
const FOREIGN_BINARIES: [string, number, string][] = [
  ['\x1f\x8b', 0, `compressed with gzip. ${UNPACK}`],
  ['BZh', 0, `compressed with bzip2. ${UNPACK}`],
  ['\xfd7zXZ', 0, `compressed with xz. ${UNPACK}`],
  ['\x28\xb5\x2f\xfd', 0, `compressed with zstd. ${UNPACK}`],
  ['7z\xbc\xaf', 0, `a 7-Zip archive. ${UNPACK}`],
  ['Rar!', 0, `a RAR archive. ${UNPACK}`],
  ['ustar', 257, `a tar archive. ${UNPACK}`],
  ['\x89HDF', 0, 'an HDF5 file, which is not read. Write its tensors with numpy.savez.'],
  ['TFL3', 4, 'a TensorFlow Lite model, not a Dragon one.'],
  ['GGUF', 0, 'a GGUF model, not a Dragon one.'],
  ['\x89PNG', 0, 'a PNG picture, not a model.'],
  ['\xff\xd8\xff', 0, 'a JPEG picture, not a model.'],
  ['GIF8', 0, 'a GIF picture, not a model.'],
  ['%PDF', 0, 'a PDF document, not a model.'],
  ['\x7fELF', 0, 'a program or library, not a model.'],
];

const FOREIGN_TEXTS: [RegExp, string][] = [
  [/^version https:\/\/git-lfs/, "a Git LFS pointer, not the file itself. Fetch it with 'git lfs pull'."],
  [/^\S*\/annex\/objects\//, "a git-annex pointer, not the file itself. Fetch it with 'git annex get'."],
  [/^<(!doctype|html|\?xml|head|body)/i, 'a web page or XML, not a model. Download the raw file.'],
  [/^[{[]/, 'JSON, not a Dragon or Caffe model.'],
  [/^[^\s"'#{<]+\.[a-z]\w+\s*$/, 'only the name of a file. Give its content.'],
];

/** Protocols 0 and 1 have no header, so a pickle is known by how it opens a dict. */
const OLD_PICKLE = /^(\(d[p.]|}[q.(]|c[\w.]+\n\w+\n[pq(])/;

/**
 * Tells a file's format from its content, or says what else it is.
 * @param subject What to call the file in a message.
 */
export function identify(bytes: Uint8Array, subject: string): Format {
  const sample = bytes.subarray(0, SAMPLE_BYTES);
  if (isSafetensors(bytes)) return 'safetensors';
  if (isZip(bytes)) return 'npz';
  if (bytes[0] === 0x80 || OLD_PICKLE.test(decodeLatin1(sample))) return 'pickle';
  if (isNpy(bytes)) {
    throw new InputError(`${subject} is a .npy file: one array with no name. Save weights with numpy.savez.`);
  }
  const foreign = FOREIGN_BINARIES.find(([magic, offset]) => startsWith(bytes, magic, offset));
  if (foreign) throw new InputError(`${subject} is ${foreign[2]}`);
  const encoding = textEncodingOf(bytes);
  if (encoding) {
    refuseForeignText(decodeText(sample, encoding), bytes.length <= SAMPLE_BYTES, subject);
    return 'text';
  }
  const companion = caffeCompanion(bytes);
  if (companion) throw new InputError(`${subject} is ${companion}`);
  const format = identifyProtobuf(bytes);
  if (format) return format;
  throw new InputError(`${subject} is not a Dragon, Caffe, ONNX or NumPy file, or its start is damaged.`);
}

export function refuseForeignText(start: string, isWhole: boolean, subject: string): void {
  const text = start.trimStart();
  if (isWhole && text === '') throw new InputError(`${subject} is empty. Save or download it again.`);
  const foreign = FOREIGN_TEXTS.find(([pattern]) => pattern.test(text));
  if (foreign) throw new InputError(`${subject} is ${foreign[1]}`);
}

function describeSolver(holdsItsNet: boolean): string {
  const net = holdsItsNet
    ? "Save what its 'net_param' block holds as a .prototxt and convert that"
    : "Convert the .prototxt that its 'net' or 'train_net' field names";
  return `a Caffe solver. ${net}, then give the solver to train with --solver.`;
}

const SOLVER_FIELD = /^\s*(base_lr|lr_policy|max_iter|(train_)?net(_param)?)\s*[:{]/m;

/** For text that is not parsed, since it stands where weights belong. */
export function refuseSolver(text: string, subject: string): void {
  if (SOLVER_FIELD.test(text))
    throw new InputError(`${subject} is ${describeSolver(/^\s*(train_)?net_param\b/m.test(text))}`);
}

/** Other protobuf text files, by a top-level field of theirs. */
const FOREIGN_MESSAGES = new Map([
  ['net_param', describeSolver(true)],
  ['train_net_param', describeSolver(true)],
  ['net', describeSolver(false)],
  ['train_net', describeSolver(false)],
  ['base_lr', describeSolver(false)],
  ['item', "SSD's list of class names, not a net."],
  ['node', 'a TensorFlow graph, not a Dragon one.'],
  ['external_input', 'a Caffe2 net, not a Dragon or Caffe one.'],
  ['ir_version', 'an ONNX model as text. Save it in binary.'],
]);

export function refuseForeignMessage(message: Message): void {
  const foreign = [...FOREIGN_MESSAGES].find(([field]) => message.has(field));
  if (foreign) throw new InputError(`The graph is ${foreign[1]}`);
}

/** A BlobProto opens with up to four sizes and then its data. A SolverState has a step, and then its weights' path. */
function caffeCompanion(bytes: Uint8Array): string | undefined {
  const [lastSize, data, learnedNet] = [4, 5, 2];
  const reader = new WireReader(bytes, 'The file');
  try {
    let numbers = 0;
    for (; reader.next() && reader.wireType === VARINT && reader.field <= lastSize; numbers++)
      reader.varint();
    if (reader.field === data && reader.wireType === DELIMITED && (numbers === 0 || numbers === lastSize))
      return 'a Caffe mean file, which holds a mean picture. Give it to run, eval or train with --mean.';
    const path = numbers === 1 && reader.field === learnedNet ? reader.payload(DELIMITED) : undefined;
    if (path && decodeLatin1(path.subarray(-SAMPLE_BYTES)).endsWith('.caffemodel'))
      return "a Caffe solver's state. The weights are in the .caffemodel that was saved with it.";
  } catch {
    // Neither, then.
  }
  return undefined;
}

const CAFFE_LAYER = 100;
/** Of NetParameter: input_dim, force_backward and debug_info. A GraphDef has no numbers of its own. */
const CAFFE_NUMBERS = new Set([4, 5, 7]);
const MOST_FIELDS_SAMPLED = 64;

/** Protobuf has no magic number, so this goes by the first few fields, which a truncated file still has. */
function identifyProtobuf(bytes: Uint8Array): Format | undefined {
  const reader = new WireReader(bytes, 'The file');
  let format: Format | undefined;
  try {
    for (let seen = 0; seen < MOST_FIELDS_SAMPLED && reader.next(); seen++) {
      const { field, wireType } = reader;
      if (wireType === VARINT && field === 1 && seen === 0) return 'onnx';
      if (wireType === VARINT ? CAFFE_NUMBERS.has(field) : field === CAFFE_LAYER) return 'caffemodel';
      if (wireType !== DELIMITED) break;
      if (field <= 2) format = 'graph-def';
      const length = reader.varint();
      if (field === 2 && isOldCaffeLayer(bytes.subarray(reader.offset, reader.offset + length))) {
        return 'caffemodel';
      }
      reader.skip(length);
    }
  } catch {
    // The reader for the format says where the file breaks off.
  }
  return format;
}

const LAYER = { oldest: 1, type: 5, blobs: 6 };
const OLDEST_LAYER_NAME_TAG = 0x0a;

/** Field 2 also holds a 2019 operator, whose type is text and comes before field 6, or a 2024 graph's name. */
function isOldCaffeLayer(bytes: Uint8Array): boolean {
  if (bytes[0] >= 0x20 && textEncodingOf(bytes)) return false;
  const reader = new WireReader(bytes, 'The file');
  while (reader.next()) {
    if (reader.field === LAYER.type) return reader.wireType === VARINT;
    if (reader.field === LAYER.blobs) return true;
    if (reader.field !== LAYER.oldest) reader.skipField();
    else if (reader.payload(DELIMITED)[0] === OLDEST_LAYER_NAME_TAG) return true;
  }
  return false;
}

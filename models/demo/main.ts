import { openConverterPanel } from './converter/converter-panel.js';
import { openTrainingPanel } from './digits/training-panel.js';
import { openOwnPanel } from './own/own-panel.js';

openOwnPanel();
openTrainingPanel();
openConverterPanel();

import { openConverterPanel } from './converter-panel.js';
import { openTrainingPanel } from './training-panel.js';

openTrainingPanel();
openConverterPanel();

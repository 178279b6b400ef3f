// The signal tones, and the loudness that the button's ring shows.

// Notes as [hertz, seconds]; 0 Hz is a rest. They are those of `poc talk`.
const MELODIES = {
  "go-ahead": [[880, 0.04], [1320, 0.06]],
  denied: [[330, 0.12], [0, 0.05], [330, 0.12]],
  "time nearly up": [[1000, 0.05], [0, 0.06], [1000, 0.05], [0, 0.06], [1000, 0.05]],
  revoked: [[660, 0.1], [520, 0.1], [390, 0.18]],
  "end of burst": [[1560, 0.06]],
  ring: [[740, 0.15], [990, 0.15], [740, 0.15], [990, 0.15], [740, 0.15], [990, 0.15]],
};
const LEVEL = 0.12;
const FADE = 0.005;

const context = new AudioContext();

// Browsers allow this only after a tap, or while the microphone is open.
export const wake = () => context.resume().catch(() => {});

export function playTone(name, delay = 0) {
  if (context.state !== "running") return;
  let start = context.currentTime + delay;
  for (const [frequency, seconds] of MELODIES[name] ?? []) {
    const note = new OscillatorNode(context, { frequency });
    const volume = new GainNode(context, { gain: 0 });
    volume.gain.setTargetAtTime(LEVEL, start, FADE / 3);
    volume.gain.setTargetAtTime(0, start + seconds - FADE, FADE / 3);
    note.connect(volume).connect(context.destination);
    note.start(start);
    note.stop((start += seconds));
  }
}

export class Meter {
  #analyser = new AnalyserNode(context, { fftSize: 1024 });
  #samples = new Float32Array(1024);
  #source = null;

  listenTo(stream) {
    this.#source?.disconnect();
    this.#source = context.createMediaStreamSource(stream);
    this.#source.connect(this.#analyser);
  }

  // From 0 at -55 dBFS to 1 at -15.
  get level() {
    this.#analyser.getFloatTimeDomainData(this.#samples);
    const power = this.#samples.reduce((sum, sample) => sum + sample * sample, 0) / 1024;
    return Math.min(1, Math.max(0, (10 * Math.log10(power) + 55) / 40));
  }
}

// The microphone and its button. The track is enabled only between a press and its release.

const HOLD_MS = 200; // The gateway lets go after a second without one of these.
const TAIL_MS = 120; // What was said before the finger lifted is still on its way from the device.
const FLUSH_MS = 1000; // Silence follows, to push the last words through the gateway's buffer.

const TROUBLES = {
  NotAllowedError: "The microphone is blocked, so you can only listen.",
  NotFoundError: "There is no microphone, so you can only listen.",
};

const now = () => performance.now() / 1000;

export class Talk {
  // A pointer's number, a key's code, "latch", or null.
  holder = null;
  trouble = "";
  #track = null;
  #opening = false;
  #presses = 0;
  #holding = 0;
  #tail = 0;
  #flush = 0;

  // `page` has mayTalk(), latches(), onMicrophone() and onState().
  constructor(button, link, page) {
    Object.assign(this, { link, page });
    this.#watchPointer(button);
    this.#watchKeys(button);
    addEventListener("blur", () => this.cut());
    addEventListener("pagehide", () => this.cut());
    document.addEventListener("visibilitychange", () => document.hidden && this.cut());
  }

  get isHeld() {
    return this.holder !== null;
  }

  get hasMicrophone() {
    return this.#track !== null;
  }

  // It stays open between turns: opening it at the press would cost the first word.
  async openMicrophone() {
    if (this.#track || this.#opening) return;
    this.#opening = true;
    try {
      // Nobody talks and listens at once, and the gateway evens out the loudness.
      const audio = { echoCancellation: false, autoGainControl: false, noiseSuppression: false, channelCount: 1 };
      const stream = await navigator.mediaDevices.getUserMedia({ audio });
      [this.#track] = stream.getAudioTracks();
      this.#track.enabled = false;
      this.#track.onmute = () => this.cut();
      this.#track.onended = () => {
        this.closeMicrophone();
        this.openMicrophone();
      };
      this.trouble = "";
      this.page.onMicrophone(stream);
    } catch (error) {
      this.trouble = TROUBLES[error.name] ?? "The microphone cannot be opened, so you can only listen.";
    }
    this.#opening = false;
    this.page.onState();
  }

  closeMicrophone() {
    this.cut();
    this.#track?.stop();
    this.#track = null;
  }

  // The gateway has ended this press. Return whether the button was still down.
  onEnded(number) {
    const wasHeld = this.isHeld && number === this.#presses;
    if (wasHeld) this.cut();
    return wasHeld;
  }

  // Close the microphone now, with no tail.
  cut() {
    if (this.#track) this.#track.enabled = false;
    this.#release(this.holder, 0);
  }

  #press(holder) {
    if (this.isHeld || !this.#track || document.hidden || !this.page.mayTalk()) return;
    clearTimeout(this.#tail);
    clearTimeout(this.#flush);
    this.holder = holder;
    this.#track.enabled = true;
    this.link.transmit(this.#track);
    this.link.send("press", { number: ++this.#presses, at: now() });
    this.#holding = setInterval(() => this.link.send("hold"), HOLD_MS);
    this.page.onState();
  }

  #release(holder, tail) {
    if (!this.isHeld || holder !== this.holder) return;
    const track = this.#track;
    this.holder = null;
    clearInterval(this.#holding);
    this.#tail = setTimeout(() => (track.enabled = false), tail);
    this.#flush = setTimeout(() => this.link.transmit(null), FLUSH_MS);
    this.link.send("release", { at: now() + tail / 1000 });
    this.page.onState();
  }

  #toggle() {
    if (this.isHeld) this.#release(this.holder, TAIL_MS);
    else this.#press("latch");
  }

  #watchPointer(button) {
    button.onclick = () => this.page.latches() && this.#toggle();
    button.oncontextmenu = (event) => event.preventDefault();
    button.onpointerdown = (event) => {
      if (event.button !== 0 || this.page.latches()) return;
      this.#press(event.pointerId);
      if (event.isTrusted) button.setPointerCapture(event.pointerId);
    };
    const lifted = (event) => this.#release(event.pointerId, TAIL_MS);
    const cancelled = (event) => event.pointerId === this.holder && this.cut();
    addEventListener("pointerup", lifted, true);
    addEventListener("pointercancel", cancelled, true);
    button.onlostpointercapture = cancelled;
    // A mouse says "up" only once all of its buttons are.
    button.onpointermove = (event) => event.buttons & 1 || lifted(event);
  }

  #watchKeys(button) {
    const isOurs = ({ code, target }) =>
      target === button
        ? code === "Space" || code === "Enter"
        : code === "Space" && !target.closest?.("button, input, dialog");
    addEventListener("keydown", (event) => {
      // While Command is down, macOS reports no other key coming up.
      if (event.key === "Escape" || event.metaKey) return this.cut();
      if (!isOurs(event)) return;
      event.preventDefault();
      if (event.repeat) return;
      if (this.page.latches()) this.#toggle();
      else this.#press(event.code);
    });
    addEventListener("keyup", (event) => {
      if (isOurs(event)) event.preventDefault();
      this.#release(event.code, TAIL_MS);
    });
  }
}

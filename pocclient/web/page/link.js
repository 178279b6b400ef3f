// The socket and the WebRTC connection to the gateway. They are made, lost and made again as one.

const SILENT_MS = 4000; // The gateway speaks every second.
const JOIN_MS = 40000; // It may have to wait for the server.
const SOUND_MS = 8000;
const GATHER_MS = 2000;
const MAX_PAUSE_MS = 4000;
const LEAVING = 1000;
const COMING_BACK = 4000; // With this code the gateway keeps our session for a while.
const NO_GATEWAY = "The gateway is out of reach.";
const NO_SOUND = "The page is here, but its sound cannot get through. A firewall may block UDP.";

export class Link {
  // "connecting", "up", "lost", "log in" or "stop", and why.
  state = "connecting";
  cause = "";
  #socket = null;
  #peer = null;
  #ticket = "";
  #failures = 0;
  #timer = 0;
  #soundTimer = 0;

  // `page` has identity(), onHello(), onSession(), onView(), onSound() and onState().
  constructor(page) {
    this.page = page;
    addEventListener("online", () => this.#hurry());
    document.addEventListener("visibilitychange", () => document.hidden || this.#hurry());
    addEventListener("pagehide", () => this.leave("lost"));
    addEventListener("pageshow", () => this.#hurry());
  }

  join() {
    this.leave("connecting");
    this.#open();
  }

  leave(state, cause = "") {
    this.#ticket = "";
    this.#failures = 0;
    this.#close(LEAVING, state, cause);
  }

  send(type, values = {}) {
    if (this.#socket?.readyState === WebSocket.OPEN) {
      this.#socket.send(JSON.stringify({ type, ...values }));
    }
  }

  // With no track, no packet leaves.
  transmit(track) {
    this.#peer?.getSenders()[0].replaceTrack(track).catch(() => {});
  }

  #open() {
    const url = new URL("socket", location.href);
    url.protocol = url.protocol.replace("http", "ws");
    const socket = (this.#socket = new WebSocket(url));
    socket.onclose = () => this.#retry(NO_GATEWAY);
    socket.onmessage = ({ data }) =>
      this.#receive(JSON.parse(data)).catch((error) => {
        if (socket === this.#socket) this.#retry(`The sound could not be set up: ${error.message}`);
      });
    this.#expectWithin(SILENT_MS);
  }

  async #receive(message) {
    this.#expectWithin(message.type === "hello" ? JOIN_MS : SILENT_MS);
    switch (message.type) {
      case "hello": {
        this.page.onHello(message.title);
        const peer = this.#newPeer(message.stun);
        await peer.setLocalDescription();
        if (message.stun) await gathered(peer);
        if (peer !== this.#peer) return;
        const offer = peer.localDescription.sdp;
        return this.send("join", { ...this.page.identity(), ticket: this.#ticket, offer });
      }
      case "welcome":
        if (message.ticket !== this.#ticket) this.page.onSession();
        this.#ticket = message.ticket;
        this.#soundTimer = setTimeout(() => this.#retry(NO_SOUND), SOUND_MS);
        return this.#peer.setRemoteDescription({ type: "answer", sdp: message.answer });
      case "view":
        return this.page.onView(message.changes, message.notices);
      case "closed":
        if (message.remedy === "retry") this.#retry(message.message);
        else this.leave(message.remedy, message.message);
    }
  }

  #newPeer(stun) {
    const peer = (this.#peer = new RTCPeerConnection({ iceServers: stun ? [{ urls: stun }] : [] }));
    const { receiver } = peer.addTransceiver("audio", { direction: "sendrecv" });
    this.page.onSound(new MediaStream([receiver.track]));
    peer.onconnectionstatechange = () => {
      if (peer.connectionState === "connected") {
        clearTimeout(this.#soundTimer);
        this.#failures = 0;
        this.#become("up", "");
      } else if (peer.connectionState !== "connecting") {
        this.#retry(NO_SOUND);
      }
    };
    return peer;
  }

  #expectWithin(milliseconds) {
    clearTimeout(this.#timer);
    this.#timer = setTimeout(() => this.#retry(NO_GATEWAY), milliseconds);
  }

  #retry(cause) {
    this.#close(COMING_BACK, "lost", cause);
    const pause = Math.min(MAX_PAUSE_MS, 250 * 2 ** this.#failures++);
    this.#timer = setTimeout(() => this.#open(), pause * (0.5 + Math.random() / 2));
  }

  #hurry() {
    if (this.state === "lost" && !this.#socket) this.#open();
  }

  #close(code, state, cause) {
    clearTimeout(this.#timer);
    clearTimeout(this.#soundTimer);
    if (this.#socket) this.#socket.onclose = this.#socket.onmessage = null;
    this.#socket?.close(code);
    this.#peer?.close();
    this.#socket = this.#peer = null;
    this.#become(state, cause);
  }

  #become(state, cause) {
    Object.assign(this, { state, cause });
    this.page.onState();
  }
}

function gathered(peer) {
  return new Promise((resolve) => {
    peer.onicecandidate = ({ candidate }) => candidate || resolve();
    setTimeout(resolve, GATHER_MS);
  });
}

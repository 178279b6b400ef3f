// What this browser remembers: the visitor's settings, and their login if they asked for that.

// Several gateways may share a host, each under a path of its own.
const keyFor = (name) => `poc ${location.pathname} ${name}`;

// Storage throws when the browser is set to keep nothing. The page then works without it.
function read(storage, name) {
  try {
    return JSON.parse(window[storage].getItem(keyFor(name)));
  } catch {
    return null;
  }
}

function write(storage, name, value) {
  try {
    if (value) window[storage].setItem(keyFor(name), JSON.stringify(value));
    else window[storage].removeItem(keyFor(name));
  } catch {}
}

export const settings = {
  nickname: `Guest ${10 + Math.floor(Math.random() * 90)}`,
  tones: true,
  awake: true,
  latch: false,
  ...read("localStorage", "settings"),
};

export function saveSettings(changes) {
  write("localStorage", "settings", Object.assign(settings, changes));
}

export let login = read("sessionStorage", "login") ?? read("localStorage", "login");

export function saveLogin(value, remember = false) {
  login = value;
  write("sessionStorage", "login", value);
  write("localStorage", "login", remember && value);
}

// A QR code's link ends in #user=ann&password=SECRET, which no server is sent.
// Whoever scanned it has never seen the password, so it is remembered.
export function takeLoginFromLink() {
  const link = new URLSearchParams(location.hash.slice(1));
  if (!link.has("user")) return false;
  history.replaceState(null, "", location.pathname + location.search);
  saveLogin({ user: link.get("user"), password: link.get("password") ?? "" }, true);
  return true;
}

// Joins the parts: the link to the gateway, the talk button, the sound and the screen.

import { Link } from "./link.js";
import { login, saveLogin, saveSettings, settings, takeLoginFromLink } from "./memory.js";
import { $, draw, forgetAlerts, mayTalk, showNotice } from "./screen.js";
import { Meter, playTone, wake } from "./sound.js";
import { Talk } from "./talk.js";

const LAST_WORD_SECONDS = 0.2; // The news of a burst's end outruns its sound.
const BUZZ_MS = { "go-ahead": 30, denied: [60, 60, 60], revoked: 250, ring: [200, 100, 200] };
const CHECKBOXES = ["tones", "awake", "latch"];

const meters = { talking: new Meter(), hearing: new Meter() };
let view = {};
let wasUp = false;
let animating = false;
let wakeLock = null;

const link = new Link({
  identity: () => ({ name: settings.nickname, ...login }),
  onHello: (title) => (document.title = $("title").textContent = title),
  onSession() {
    view = {};
    forgetAlerts();
  },
  onView(changes, notices) {
    if (changes.live === null && view.live && !talk.isHeld) signal("end of burst", LAST_WORD_SECONDS);
    const finished = new Set(view.recent?.map(({ number }) => number));
    Object.assign(view, changes);
    // The gateway goes on listening for us while we cannot.
    const deaf = link.state !== "up" || !$("muted").hidden;
    view.missed = [view.live, ...view.recent]
      .map((burst) => burst?.number)
      .filter((number) => number && (view.missed?.includes(number) || (deaf && !finished.has(number))))
      .filter((number) => number !== view.replaying);
    if (talk.onEnded(view.ended) && !notices.some(({ text }) => text)) {
      notices.push({ tone: "revoked", text: "Your turn has ended. Press again to go on." });
    }
    for (const { tone, text } of notices) {
      signal(tone);
      if (text) showNotice(text);
    }
    redraw();
  },
  onSound(stream) {
    $("speaker").srcObject = stream;
    meters.hearing.listenTo(stream);
  },
  onState() {
    const up = link.state === "up";
    if (wasUp && link.state === "lost") signal("revoked");
    wasUp = up;
    if (up) {
      if (!talk.trouble) talk.openMicrophone();
      startSound();
    } else if (link.state === "log in" || link.state === "stop") {
      talk.closeMicrophone();
    } else {
      talk.cut();
    }
    showLogin();
    keepAwake();
    redraw();
  },
});

const talk = new Talk($("talk"), link, {
  mayTalk: () => mayTalk(view, link),
  latches: () => settings.latch,
  onMicrophone(stream) {
    meters.talking.listenTo(stream);
    startSound();
  },
  onState() {
    if (talk.isHeld) showNotice("");
    redraw();
  },
});

function redraw() {
  draw(view, link, talk, settings);
  if (!animating) animate();
}

function animate() {
  const meter = meters[document.body.dataset.mood];
  $("dial").style.setProperty("--level", meter?.level.toFixed(2) ?? 0);
  animating = Boolean(meter);
  if (animating) setTimeout(() => requestAnimationFrame(animate), 60);
}

function signal(tone, delay) {
  if (settings.tones) playTone(tone, delay);
  if (BUZZ_MS[tone] && navigator.userActivation?.hasBeenActive) navigator.vibrate?.(BUZZ_MS[tone]);
}

function startSound() {
  wake();
  if (link.state !== "up") return;
  $("speaker").play().then(
    () => ($("muted").hidden = true),
    (error) => ($("muted").hidden = error.name !== "NotAllowedError"),
  );
}

// A phone that locks itself may stop the page. The browser drops the lock when the tab hides.
function keepAwake() {
  wakeLock?.then((lock) => lock?.release());
  const wanted = settings.awake && link.state === "up" && !document.hidden;
  wakeLock = wanted ? navigator.wakeLock?.request("screen").catch(() => null) : null;
}

function showLogin() {
  if (link.state === "log in") {
    $("login").elements.user.value ||= login?.user ?? "";
    saveLogin(null);
    view = {};
  }
  // The form stays while its answer is awaited.
  const shown = link.state === "log in" || (link.state === "connecting" && !$("login").hidden);
  $("login").hidden = !shown;
  $("radio").hidden = shown;
  $("login-error").textContent = link.state === "log in" ? link.cause : "";
  if (!shown) $("login").reset();
}

$("login").onsubmit = (event) => {
  event.preventDefault();
  const { user, password, remember } = event.target.elements;
  saveLogin({ user: user.value.trim(), password: password.value }, remember.checked);
  link.join();
};

$("open-settings").onclick = () => {
  const fields = $("settings").firstElementChild.elements;
  talk.cut();
  fields.nickname.value = settings.nickname;
  for (const name of CHECKBOXES) fields[name].checked = settings[name];
  $("name-field").hidden = Boolean(login) || link.state === "log in";
  $("log-out").hidden = !login;
  $("settings").showModal();
};

$("settings").onclose = () => {
  const fields = $("settings").firstElementChild.elements;
  const nickname = fields.nickname.value.trim() || settings.nickname;
  const renamed = nickname !== settings.nickname;
  saveSettings({ nickname, ...Object.fromEntries(CHECKBOXES.map((name) => [name, fields[name].checked])) });
  if (renamed) link.join();
  $("talk").focus({ preventScroll: true });
  keepAwake();
  redraw();
};

$("log-out").onclick = () => {
  $("settings").close();
  saveLogin(null);
  link.leave("log in");
};

$("recent").onclick = ({ target }) => {
  const number = Number(target.closest("button")?.value);
  if (number) link.send("replay", { burst: number === view.replaying ? 0 : number });
};

$("rejoin").onclick = () => link.join();
$("no-microphone").lastElementChild.onclick = () => talk.openMicrophone();

addEventListener("click", ({ detail, target }) => {
  startSound();
  // After a click, Space should talk, and not click the same button again.
  if (detail && target.closest("main")) document.activeElement.blur();
});
addEventListener("keydown", ({ repeat }) => repeat || startSound());
addEventListener("hashchange", () => takeLoginFromLink() && link.join());
document.addEventListener("visibilitychange", keepAwake);

takeLoginFromLink();
saveSettings({});
link.join();

// Draws the page. Names and messages come from the network, and are only ever set as text.

const NOTICE_MS = 6000;
const CATCHING_UP = 0.3;

export const $ = (id) => document.getElementById(id);

const dismissed = new Set();
const drawn = new Map();
let noticeTimer = 0;

export function draw(view, link, talk, settings) {
  const up = link.state === "up";
  const [mood, headline, detail = ""] = up ? floorOf(view, talk) : troubleOf(link);
  const [health, connection] = connectionOf(view, link);
  document.body.dataset.mood = mood;
  $("connection").dataset.health = health;
  say($("connection"), connection);
  say($("headline"), headline);
  say($("detail"), detail);
  say($("me"), view.me ?? "Settings");
  say($("privacy"), up && !view.encrypted ? "Between the gateway and the server, speech is not encrypted." : "");
  $("rejoin").hidden = link.state !== "stop";
  $("no-microphone").hidden = !talk.trouble;
  say($("no-microphone").firstElementChild, talk.trouble);

  $("talk").setAttribute("aria-pressed", talk.isHeld);
  $("talk").setAttribute("aria-disabled", !(mayTalk(view, link) && talk.hasMicrophone));
  say($("talk").lastElementChild, !settings.latch ? "Hold to talk" : talk.isHeld ? "Tap to stop" : "Tap to talk");
  say($("hint").firstChild, settings.latch ? "or press " : "or hold ");

  const members = mayTalk(view, link) ? [view.me, ...view.members] : [];
  const speaker = view.state === "has_permission" ? 0 : members.indexOf(view.talker, 1);
  say($("count"), String(members.length));
  $("members").parentElement.hidden = !members.length;
  drawList("members", members.map((name, at) => ({ name, isMe: !at, speaks: at === speaker })), memberRow);
  drawList("alerts", (view.alerts ?? []).filter(({ number }) => !dismissed.has(number)), alertRow);
  drawList("recent", view.recent ?? [], recentRow);
  $("nothing-yet").hidden = view.recent?.length > 0;
  for (const button of $("recent").querySelectorAll("button")) {
    button.setAttribute("aria-pressed", Number(button.value) === view.replaying);
    button.querySelector(".missed").hidden = !view.missed.includes(Number(button.value));
  }
}

export function mayTalk(view, link) {
  return link.state === "up" && ![undefined, "reconnecting", "closed", "standby"].includes(view.state);
}

export function showNotice(text) {
  clearTimeout(noticeTimer);
  say($("notice"), text);
  noticeTimer = setTimeout(() => say($("notice"), ""), NOTICE_MS);
}

export const forgetAlerts = () => dismissed.clear();

function connectionOf(view, link) {
  if (mayTalk(view, link)) return ["good", "Connected"];
  if (link.state === "connecting") return ["unsure", "Connecting…"];
  if (link.state === "log in") return ["unsure", "Not logged in"];
  return link.state === "stop" ? ["bad", "Disconnected"] : ["unsure", "Reconnecting…"];
}

function troubleOf({ state, cause }) {
  if (state === "connecting") return ["offline", "Joining…"];
  return ["offline", state === "lost" ? "You cannot hear the group" : "You are out of the group", cause];
}

// The mood, the headline and the line below it.
function floorOf(view, talk) {
  const { state, live, talker, timeLeft, position } = view;
  if ([undefined, "reconnecting", "closed", "standby"].includes(state)) {
    return ["offline", "You cannot hear the group", "The gateway has lost the server, and keeps trying."];
  }
  if (state === "has_permission") {
    if (!talk.isHeld) return ["waiting", "Sending…"];
    return ["talking", "You are on air", timeLeft === null ? "" : `${clock(timeLeft)} left`];
  }
  if (state === "queued") {
    const place = position === null ? "in the queue" : position ? `number ${position + 1} in the queue` : "next";
    return ["waiting", `You are ${place}`, `${talker ? `${talker} is talking. ` : ""}Wait for the tone.`];
  }
  if (talk.isHeld) return ["waiting", "Asking…"];
  if (state === "offered") return ["waiting", "It is your turn", "The floor is offered to you."];
  if (live?.late) return ["hearing", `${live.talker}, earlier`, "Said while the server was out of reach."];
  if (live || talker) {
    const behind = live?.behind >= CATCHING_UP ? `Catching up, ${live.behind.toFixed(1)} s behind` : "";
    return ["hearing", `${live?.talker ?? talker} is talking`, behind];
  }
  const replayed = view.recent.find(({ number }) => number === view.replaying);
  if (replayed) return ["hearing", `Replaying ${replayed.talker}`, timeOf(replayed)];
  return ["idle", "Nobody is talking", adviceOf(view, talk)];
}

function adviceOf({ retryAfter, missed, members }, talk) {
  if (retryAfter) return `You may talk again in ${retryAfter} s.`;
  if (missed.length) return `You missed ${missed.length}. Hear ${missed.length > 1 ? "them" : "it"} under Recent.`;
  if (!talk.hasMicrophone && !talk.trouble) return "To talk, allow the microphone.";
  return members.length ? "" : "Nobody else is known to be here.";
}

const clock = (seconds) => `${Math.floor(seconds / 60)}:${String(seconds % 60).padStart(2, "0")}`;
const timeOf = (burst) => new Date(burst.started * 1000).toLocaleTimeString([], { timeStyle: "short" });

// A screen reader repeats a status whenever it is set, even to the same words.
function say(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

// Rows that have not changed stay as they are, with their focus.
function drawList(id, items, newRow) {
  const [list, before, after] = [$(id), drawn.get(id) ?? new Map(), new Map()];
  for (const item of items) {
    let key = JSON.stringify(item);
    while (after.has(key)) key += "+";
    after.set(key, before.get(key) ?? newRow(item));
  }
  for (const [key, row] of before) if (!after.has(key)) row.remove();
  [...after.values()].forEach((row, at) => {
    if (list.children[at] !== row) list.insertBefore(row, list.children[at] ?? null);
  });
  drawn.set(id, after);
}

function rowFor(template, name) {
  const row = $(template).content.firstElementChild.cloneNode(true);
  row.querySelector("bdi").textContent = name;
  const avatar = row.querySelector(".avatar");
  if (avatar) {
    const letters = [...name];
    avatar.textContent = letters[0]?.toUpperCase();
    avatar.style.setProperty("--hue", letters.reduce((hue, letter) => (hue * 7 + letter.codePointAt(0) * 137) % 360, 7));
  }
  return row;
}

function memberRow({ name, isMe, speaks }) {
  const row = rowFor("member-row", name);
  if (isMe) row.querySelector("bdi").append(" (you)");
  row.classList.toggle("speaking", speaks);
  return row;
}

function recentRow(burst) {
  const row = rowFor("recent-row", burst.talker);
  row.querySelector("small").textContent = `${timeOf(burst)} · ${Math.max(1, Math.round(burst.seconds))} s`;
  row.querySelector(".late").hidden = !burst.late;
  row.firstElementChild.value = burst.number;
  return row;
}

function alertRow({ number, talker, text }) {
  const row = rowFor("alert-row", talker);
  row.querySelectorAll("bdi")[1].textContent = text;
  row.querySelector("button").onclick = () => {
    dismissed.add(number);
    row.remove();
  };
  return row;
}

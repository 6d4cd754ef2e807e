// Picks the page, follows the daemon, and handles the keys.

import { account } from "./account.js";
import { ask, token } from "./api.js";
import { count, h, muted, panel, problem, show } from "./dom.js";
import { events } from "./events.js";
import { reference } from "./reference.js";
import { accounts, today } from "./today.js";
import { whatIf } from "./whatif.js";

const POLL_MILLISECONDS = 1000;
const PAGES = new Map(Object.entries({ account, accounts, "what-if": whatIf, events, api: reference }));
const [main, feed, alerts, signOut] = ["main", "#feed", "#alerts", "#sign-out"].map((each) => document.querySelector(each));
const tabs = [...document.querySelectorAll("nav a")];

// The page that is up, or null while signing in. Its `version` is that of the book that it shows.
let page = null;
let version = null;

function open() {
  const [, path, search] = /^#?\/?([^?]*)\??(.*)$/s.exec(location.hash);
  page = (PAGES.get(path) ?? today)(new URLSearchParams(search));
  document.title = `${page.title} · Margin desk`;
  const tab = path === "account" ? "accounts" : path;
  for (const each of tabs) each.ariaCurrent = each.dataset.page === tab ? "page" : null;
  show(main, page.content).focus({ preventScroll: true });
  scrollTo(0, 0);
  signOut.hidden = !token.get();
  update();
}

async function update() {
  const shown = page;
  if (!shown || !version || shown.busy || shown.version === version) return;
  const wanted = version;
  shown.busy = true;
  if (await shown.refresh()) shown.version = wanted;
  shown.busy = false;
}

function signIn() {
  const refused = token.get() !== null;
  token.set(null);
  [page, version, signOut.hidden] = [null, null, true];
  const input = h("input", { type: "password", autocomplete: "off", required: true, class: "wide" });
  function onsubmit(event) {
    event.preventDefault();
    token.set(input.value.trim());
    open();
    poll();
  }
  const form = h("form", { onsubmit }, h("label", null, "Token", input), h("button", { class: "primary" }, "Sign in"));
  show(main, panel("Sign in", muted("The token is kept in this tab only"), form, refused && problem(new Error("That token was refused."))));
  tell([], []);
  input.focus();
}

// Screen readers speak these two regions, so they are touched only when the words change.
function tell(facts, warnings) {
  const lines = [[feed, facts.map((fact) => h("span", null, fact))], [alerts, warnings.map((each) => h("p", { class: "notice" }, `△ ${each}`))]];
  for (const [region, parts] of lines) {
    if (region.textContent !== parts.map((part) => part.textContent).join("")) show(region, parts);
  }
}

let wasClosing = false;
function showStatus(status) {
  const trouble = {
    starting: "The daemon is starting.",
    standby: "This daemon is on standby; another holds the book.",
    store_failed: `The store cannot be used, so no day can close: ${status.problem}`,
  }[status.state];
  const late = status.feed_lag_seconds > 0;
  const hours = status.feed_lag_seconds / 3600;
  const lag = hours < 2 ? `${count(hours * 60)} minutes` : hours < 72 ? `${count(hours)} hours` : `${count(hours / 24)} days`;
  // The daemon is busy for an instant twice a second, which is not a close.
  const closing = status.closing && wasClosing;
  wasClosing = status.closing;
  const live = status.state === "running" && status.connected;
  tell(
    [
      h("b", { class: live ? "live" : "down" }, live ? "● Live" : "○ Not live"),
      status.date ? ["Close of ", h("b", null, status.date)] : "No close yet",
      closing ? "Closing a day…" : (status.waiting ?? (status.next_date && `Next ${status.next_date}`)),
      status.unpublished > 0 && `${count(status.unpublished)} events to send`,
    ].filter(Boolean),
    [
      trouble,
      !trouble && !status.connected && "The broker is not connected: no closes come in and no calls go out.",
      late && status.scheduled && `The feed is late: ${status.next_date} is ${lag} past its cut-off.`,
      ...status.warnings,
    ].filter(Boolean),
  );
}

async function poll() {
  if (!page) return;
  const used = token.get();
  try {
    const status = await ask("status");
    showStatus(status);
    version = status.seq == null ? null : `${status.date} ${status.seq}`;
    update();
  } catch (error) {
    if (error.status !== 401) tell([h("b", { class: "down" }, "○ Offline")], [`${error.message} What is shown may be out of date.`]);
    else if (page && used === token.get()) signIn();
  }
}

function onkeydown(event) {
  if (event.ctrlKey || event.metaKey || event.altKey) return;
  if (event.target.matches("input, select")) {
    if (event.key === "Escape") event.target.blur();
    if (event.key === "Enter" && event.target.type === "search") event.target.closest(".panel").querySelector("tbody a")?.focus();
    return;
  }
  const step = { j: 1, k: -1 }[event.key];
  if (event.key === "/") {
    const find = (within) => within?.querySelector("input[type=search]");
    (find(event.target.closest(".panel")) ?? find(main))?.focus();
  } else if (step) {
    const rows = [...main.querySelectorAll("tbody tr")].map((row) => row.querySelector("a, button")).filter(Boolean);
    rows[Math.max(rows.indexOf(document.activeElement) + step, 0)]?.focus();
  } else if (/^[1-5]$/.test(event.key)) tabs[event.key - 1].click();
  else return;
  event.preventDefault();
}

addEventListener("hashchange", () => page && open());
document.addEventListener("keydown", onkeydown);
signOut.addEventListener("click", () => {
  token.set(null);
  signIn();
});
open();
for (;;) {
  await poll();
  await new Promise((resume) => setTimeout(resume, POLL_MILLISECONDS));
}

// What htmx's attributes cannot say: when figures are stale, and how a control opens. Pages work without it.
"use strict";

const byId = (id) => document.getElementById(id);
const on = (names, listener) => names.split(" ").forEach((name) => document.addEventListener(name, listener));
const poller = byId("poller");
const dialog = byId("dialog");

// Staleness

const GRACE_MS = 4000;
let answeredAt = new Date();
let waitingSince = Date.now();

function setStale(isStale) {
  if (isStale === !byId("stale").hidden) return;
  document.body.classList.toggle("is-stale", isStale);
  byId("stale").querySelector("time").textContent = `${answeredAt.toISOString().slice(11, 19)} UTC`;
  byId("stale").hidden = !isStale;
}

if (poller) {
  poller.addEventListener("htmx:beforeRequest", (event) => document.hidden && event.preventDefault());
  poller.addEventListener("htmx:afterRequest", ({ detail }) => {
    // A poll that gave way to a search has no status, but neither is it a failure.
    if (detail.successful) [answeredAt, waitingSince] = [new Date(), Date.now()];
    if (detail.xhr.status) setStale(!detail.successful);
  });
  poller.addEventListener("htmx:sendError", () => setStale(true));
  // A server that hangs sends no error, so silence counts too.
  setInterval(() => {
    if (!document.hidden && Date.now() - waitingSince > poller.dataset.seconds * 1000 + GRACE_MS) setStale(true);
  }, 500);
  on("visibilitychange", () => document.hidden || htmx.trigger(poller, "wake"));
}

// Live parts

const lastSent = new WeakMap();
const CLICK_MS = 1000;
let pressedAt = 0;

on("pointerdown", () => (pressedAt = Date.now()));
on("pointerup", () => (pressedAt = 0));

on("htmx:oobBeforeSwap", ({ detail }) => {
  const { target, fragment } = detail;
  // Replacing a button between press and release would swallow the click.
  detail.shouldSwap = Date.now() - pressedAt > CLICK_MS && lastSent.get(target) !== fragment.innerHTML;
  if (!detail.shouldSwap) return;
  lastSent.set(target, fragment.innerHTML);
  const scrolled = [...target.querySelectorAll(".scroll")].map((box) => box.scrollLeft);
  queueMicrotask(() => target.querySelectorAll(".scroll").forEach((box, at) => (box.scrollLeft = scrolled[at] ?? 0)));
});

// Controls

let openerId = "";

on("click", async (event) => {
  const link = event.target.closest("a[data-dialog], dialog [data-close]");
  if (!link || event.ctrlKey || event.metaKey) return;
  event.preventDefault();
  if (dialog.open) return dialog.close();
  openerId = link.id;
  try {
    await htmx.ajax("GET", link.href, { source: dialog, target: dialog, select: "#sheet" });
  } catch {
    setStale(true);
  }
});

on("htmx:afterSettle", ({ target }) => {
  if (target !== dialog) return;
  dialog.showModal();
  (dialog.querySelector("[aria-invalid=true]") ?? dialog.querySelector("[autofocus]"))?.focus();
});

on("htmx:sendError htmx:timeout", ({ target }) => target.querySelector(".unanswered")?.removeAttribute("hidden"));

// The link that opened it has most likely been replaced by a poll since.
dialog.addEventListener("close", () => openerId && byId(openerId)?.focus());

on("keydown", (event) => {
  const search = document.querySelector("input[type=search]");
  if (event.key === "/" && search && !event.target.closest("input, select, textarea")) {
    event.preventDefault();
    search.focus();
  }
});

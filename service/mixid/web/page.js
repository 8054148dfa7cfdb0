// Keeps the page current. The server draws everything; this only fetches parts and puts them in.
// It polls, as a stream for each open tab would use up the connections that Abort needs.

const POLL_MS = 400;
const STALE_MS = 3000;
const ANSWER_MS = 15000;
const COMMAND_MS = 20000;

const byId = (id) => document.getElementById(id);
const sleep = (ms) => new Promise((wake) => setTimeout(wake, ms));
const ask = (url, patienceMs, options) =>
  fetch(url, { headers: { "X-Part": "1" }, signal: AbortSignal.timeout(patienceMs), ...options });

const title = document.title;
let heardAt = Date.now();

// By the wall clock, which goes on while a tablet sleeps.
function showWhetherStale() {
  const isStale = Date.now() - heardAt > STALE_MS;
  byId("lost").hidden = !isStale;
  document.body.classList.toggle("stale", isStale);
  const alarm = document.querySelector(isStale ? "#lost strong" : "#alarm :not(.notice) > strong");
  document.title = alarm ? `${alarm.textContent} · ${title}` : title;
}

// The keyboard keeps its place.
function redraw(region, html) {
  const stops = () => [...region.querySelectorAll("a, button")];
  const place = stops().indexOf(document.activeElement);
  region.innerHTML = html;
  stops()[place]?.focus({ preventScroll: true });
}

async function keepCurrent() {
  const shown = {};
  for (;;) {
    try {
      const regions = await (await ask(document.body.dataset.live, STALE_MS)).json();
      for (const [id, html] of Object.entries(regions)) {
        if (shown[id] !== html) redraw(byId(id), (shown[id] = html));
      }
      heardAt = Date.now();
    } catch {
      // The banner says so, once the data are stale.
    }
    showWhetherStale();
    await sleep(POLL_MS);
  }
}

async function fillInWhatIsPending() {
  for (let place; (place = document.querySelector("[data-wait]")); ) {
    await sleep(POLL_MS);
    const response = await ask(place.dataset.wait, COMMAND_MS).catch(() => null);
    if (response && response.status !== 202) place.outerHTML = await response.text();
  }
}

function say(level, text) {
  const banner = Object.assign(document.createElement("div"), { className: `banner ${level}` });
  banner.append(Object.assign(document.createElement("span"), { textContent: text }));
  byId("answer").replaceChildren(banner);
}

async function sendCommand(form) {
  say("notice", form.dataset.meanwhile);
  try {
    const response = await ask(form.action, COMMAND_MS, { method: "POST" });
    if (!response.ok) throw new Error(`status ${response.status}`);
    byId("answer").innerHTML = await response.text();
    const done = byId("answer").querySelector(".done");
    setTimeout(() => done?.remove(), ANSWER_MS);
  } catch (error) {
    say("danger", `⚠ NO ANSWER (${error.message}). If a run is on, stop the engine.`);
  }
}

async function downloadWhenMade(link) {
  link.setAttribute("aria-busy", "true");
  const isPending = async () => (await ask(link.href, COMMAND_MS, { method: "HEAD" })).status === 202;
  while (await isPending().catch(() => false)) await sleep(POLL_MS);
  link.removeAttribute("aria-busy");
  location.assign(link.href);
}

async function preview(form) {
  const query = () => `${form.dataset.preview}?${new URLSearchParams(new FormData(form))}`;
  const asked = query();
  const html = await ask(asked, STALE_MS).then((response) => response.text(), () => "");
  if (asked === query()) form.querySelector("output").innerHTML = html;
}

document.addEventListener("submit", (event) => {
  if (!event.target.dataset.meanwhile) return;
  event.preventDefault();
  sendCommand(event.target);
});
document.addEventListener("click", (event) => {
  const link = event.target.closest("a[data-made]");
  if (!link) return;
  event.preventDefault();
  if (!link.hasAttribute("aria-busy")) downloadWhenMade(link);
});
document.addEventListener("input", ({ target }) => target.form?.dataset.preview && preview(target.form));
document.addEventListener("visibilitychange", showWhetherStale);
setInterval(showWhetherStale, POLL_MS);
keepCurrent();
fillInWhatIsPending();

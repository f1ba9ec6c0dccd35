// Keeps the page fresh and sends overrides and corrections. The token lives in this origin's storage and leaves it only
// in the Authorization header.

const REFRESH_MS = 2000;
const TIMEOUT_MS = 8000;
const WRONG_TOKEN = "That is not this home's token.";
const byId = (id) => document.getElementById(id);

let token = "";
let timer;
let latest = 0;

function remember(value) {
  token = value;
  try {
    if (value) localStorage.setItem("token", value);
    else localStorage.removeItem("token");
  } catch {
    // Where storage is blocked, the token lasts as long as the page.
  }
}

function send(path, key, options = {}) {
  // A header cannot hold just any text; what is no token is sent as none, and refused.
  const headers = /^[!-~]{1,256}$/.test(key) ? { Authorization: `Bearer ${key}` } : {};
  if (options.body) headers["Content-Type"] = "application/json";
  return fetch(path, { ...options, headers, signal: AbortSignal.timeout(TIMEOUT_MS) });
}

// Changes only what differs, so that focus, selection, open details and half-filled forms survive.
function patch(old, fresh) {
  if (old.nodeName !== fresh.nodeName || old.id !== fresh.id) return old.replaceWith(fresh);
  if (old.nodeType !== Node.ELEMENT_NODE) {
    if (old.nodeValue !== fresh.nodeValue) old.nodeValue = fresh.nodeValue;
    return;
  }
  if (old.hasAttribute("data-keep")) return;
  for (const name of old.getAttributeNames()) {
    if (name !== "open" && !fresh.hasAttribute(name)) old.removeAttribute(name);
  }
  for (const { name, value } of fresh.attributes) {
    if (old.getAttribute(name) !== value) old.setAttribute(name, value);
  }
  const [olds, freshes] = [[...old.childNodes], [...fresh.childNodes]];
  freshes.forEach((child, i) => (olds[i] ? patch(olds[i], child) : old.append(child)));
  olds.slice(freshes.length).forEach((child) => child.remove());
}

function showControls() {
  // A new board's own time zone is seldom the street's; the phone's usually is.
  const zone = document.querySelector("[name='keys:timezone']:not([data-filled])");
  if (zone) zone.value = zone.dataset.filled = Intl.DateTimeFormat().resolvedOptions().timeZone ?? zone.value;
  for (const choice of document.querySelectorAll("[data-chooses]")) {
    for (const part of choice.closest(".price").querySelectorAll("[data-if]")) {
      part.hidden = part.disabled = (part.dataset.if === "set") !== Boolean(choice.value);
    }
  }
  byId("forget").hidden = !token;
  if (byId("token")) byId("token-row").hidden = byId("token").disabled = Boolean(token);
  const kind = document.querySelector("[name=kind]:checked")?.value;
  for (const field of document.querySelectorAll("[data-kinds]")) {
    field.hidden = field.querySelector("input, select").disabled = !field.dataset.kinds.split(" ").includes(kind);
  }
}

function say(text, failed = false) {
  byId("result").textContent = text;
  byId("result").className = failed ? "failed" : "";
  if (failed) byId("result").scrollIntoView({ block: "nearest" });
}

function showOffline(offline) {
  byId("offline").hidden = !offline;
  document.body.classList.toggle("stale", offline);
}

async function refresh() {
  clearTimeout(timer);
  const turn = ++latest;
  try {
    const response = await send(location.href.split("#")[0], token);
    const fresh = new DOMParser().parseFromString(await response.text(), "text/html");
    if (turn !== latest) return;
    if (!response.ok && ![400, 401].includes(response.status)) throw new Error(response.statusText);
    patch(document.querySelector("main"), fresh.querySelector("main"));
    document.title = fresh.title;
    const route = document.querySelector("main").dataset.route;
    if (route && !location.pathname.endsWith(`/${route}`)) history.replaceState(null, "", route);
    if (response.status === 401 && token) {
      remember("");
      say(WRONG_TOKEN, true);
    }
    showOffline(false);
  } catch {
    if (turn !== latest) return;
    showOffline(true);
  }
  showControls();
  // Past days do not change while they are looked at.
  const still = document.querySelector("main[data-still]") && byId("offline").hidden;
  if (!document.hidden && !still) timer = setTimeout(refresh, REFRESH_MS);
}

async function post(path, request, done) {
  const key = token || byId("token").value.trim();
  say("Sending…");
  try {
    const response = await send(path, key, { method: "POST", body: JSON.stringify(request) });
    if (response.status === 401) {
      remember("");
      showControls();
      say(key ? WRONG_TOKEN : "Enter the token, then try again.", true);
      return byId("token").focus();
    }
    if (!response.ok) return say(`Not applied: ${(await response.json()).error}`, true);
    remember(key);
    byId("token").value = "";
    say(done);
  } catch {
    say("The daemon did not answer, so this may not have been applied.", true);
  }
  refresh();
}

function override(request) {
  const done = request.kind === "clear" ? "Your overrides have ended." : "Applied. The next plan takes it in.";
  post("api/override", request, done);
}

function correct({ kind, first, last, reason, member, ...given }) {
  const kwh = (prefix) => ["import", "export"].map((side) => (given[prefix + side] ? Number(given[prefix + side]) : null));
  const details = { accept: { member }, energy: { kwh: kwh("") }, meter: { old: kwh("old-"), new: kwh("new-") } }[kind];
  post("api/correct", { correct: kind, first, last, reason, ...details }, "On the record. The homes now settle these days again.");
}

// A form of the set-up or the street. A field called "tariff:buy" is the key buy of the table tariff.
async function request(form) {
  const asked = JSON.parse(form.dataset.request);
  for (const [name, value] of new FormData(form)) {
    const [table, key] = name.split(":");
    if (key) (asked[table] ??= {})[key] = value;
    else if (value) asked[name] = value;
  }
  const shown = new Set(document.querySelectorAll("[data-show]"));
  say("");
  try {
    const response = await send(`api/${form.dataset.to}`, token, { method: "POST", body: JSON.stringify(asked) });
    const { error } = await response.json();
    if (error) return say(`${error[0].toUpperCase()}${error.slice(1).replace(/\.?$/, ".")}`, true);
    say(form.dataset.done ?? "");
  } catch {
    say("The daemon did not answer, so this may not have been done.", true);
  }
  await refresh();
  const news = [...document.querySelectorAll("[data-show]")].find((card) => !shown.has(card));
  (asked.action === "preview" ? byId("preview") : news)?.scrollIntoView({ block: "nearest" });
}

// A plain link would not carry the token.
async function download(link) {
  try {
    const response = await send(link.href, token);
    if (!response.ok) throw new Error((await response.json()).error);
    const file = document.createElement("a");
    file.href = URL.createObjectURL(await response.blob());
    file.download = response.headers.get("Content-Disposition").split('"')[1];
    file.click();
    setTimeout(() => URL.revokeObjectURL(file.href), TIMEOUT_MS);
  } catch (error) {
    alert(`It could not be downloaded: ${error.message}`);
  }
}

document.addEventListener("submit", (event) => {
  event.preventDefault();
  if (event.target.id === "unlock") {
    remember(byId("token").value.trim());
    byId("token").value = "";
    return refresh();
  }
  if (event.target.dataset.to) return request(event.target);
  const given = [...new FormData(event.target)].filter(([, value]) => value !== "");
  if (event.target.id === "compare") return location.assign(`?${new URLSearchParams(given)}`);
  if (event.target.id === "correct") return correct(Object.fromEntries(given));
  override(Object.fromEntries(given.map(([name, value]) => [name, name === "kind" ? value : Number(value)])));
});

document.addEventListener("click", (event) => {
  if (event.target.matches("a[download]")) {
    event.preventDefault();
    download(event.target);
  }
  if (event.target.dataset.kind) override({ kind: event.target.dataset.kind });
  if (event.target.id === "clear") override({ kind: "clear" });
  if (event.target.id === "forget") {
    remember("");
    refresh();
  }
});

// A link that ends in #token=... signs in. Browsers keep that part of an address to themselves.
function start() {
  const linked = new URLSearchParams(location.hash.slice(1).replaceAll("+", "%2B")).get("token");
  if (linked) {
    remember(linked);
    history.replaceState(null, "", location.pathname + location.search);
  }
  showControls();
  refresh();
}

document.addEventListener("change", showControls);
document.addEventListener("visibilitychange", () => document.hidden || refresh());
window.addEventListener("hashchange", start);
try {
  token = localStorage.getItem("token") ?? "";
} catch {
  // Storage is blocked, so the token is asked for.
}
start();

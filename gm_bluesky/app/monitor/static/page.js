// Fills the page from the server's events. What users wrote only ever becomes textContent.

import * as plots from "./plots.js";

const cards = new Map(); // by the run's uid
const waiting = new Map(); // the newest message of each part that is yet to be drawn
const reportOf = (uid) => `report?${new URLSearchParams({ run: uid })}`;

function element(tag, ...children) {
  const made = document.createElement(tag);
  made.append(...children);
  return made;
}

function showRun(parent, run) {
  if (!cards.has(run.uid)) {
    const article = document.getElementById("run").content.firstElementChild.cloneNode(true);
    parent.append(article);
    cards.set(run.uid, { article, draw: {}, views: [], shown: {} });
  }
  const { article, draw, views, shown } = cards.get(run.uid);
  const part = (selector) => article.querySelector(selector);
  article.className = run.level;
  part("h2").textContent = run.title;
  part(".state").textContent = run.ended ? `ended: ${run.state}` : run.state;
  part(".reason").textContent = run.reason;
  Object.assign(part("a"), { href: reportOf(run.uid), hidden: !run.ended });
  part("dl").replaceChildren(
    ...run.facts.map(([name, value]) => element("div", element("dt", name), element("dd", value))),
  );
  for (const [name, make] of Object.entries(plots)) {
    const numbers = JSON.stringify(run[name]);
    part(`.${name}`).hidden = !numbers;
    if (numbers && numbers !== shown[name]) {
      shown[name] = numbers;
      (draw[name] ??= make(part(`.${name} div`), views))(run[name]);
    }
  }
}

function showRuns(parent, runs) {
  for (const [uid, { article, views }] of cards) {
    if (runs.some((run) => run.uid === uid)) continue;
    cards.delete(uid);
    // Bokeh keeps every plot until it is told to let go, and a night has many runs.
    Promise.all(views).then((made) => made.forEach(plotGone)).finally(() => article.remove());
  }
  for (const run of runs) showRun(parent, run);
}

function plotGone(view) {
  const owner = view.model.document;
  owner.clear();
  Bokeh.documents.splice(Bokeh.documents.indexOf(owner), 1);
}

function showTable(body, rows) {
  body.replaceChildren(...rows.map(({ uid, cells }) => {
    const link = uid && Object.assign(element("a", uid.slice(0, 8)), { href: reportOf(uid), target: "_blank" });
    return element("tr", ...(link ? [link, ...cells] : cells).map((cell) => element("td", cell)));
  }));
}

function drawWaiting() {
  const messages = [...waiting];
  waiting.clear();
  for (const [name, message] of messages) {
    const { note, rows } = JSON.parse(message);
    document.querySelector(`#${name} .note`).textContent = note;
    (name === "live" ? showRuns : showTable)(document.querySelector(`#${name} .rows`), rows);
  }
}

function showLink(lost) {
  document.body.classList.toggle("lost", lost);
  document.getElementById("link").textContent = lost ? "The monitor does not answer. This is old." : "live";
}

const events = new EventSource("events");
events.onopen = () => showLink(false);
events.onerror = () => showLink(true);
for (const name of ["live", "queue", "past"]) {
  // A hidden or slow page draws only the newest message.
  events.addEventListener(name, ({ data }) => {
    if (!waiting.size) requestAnimationFrame(drawWaiting);
    waiting.set(name, data);
  });
}

// Building elements and asking the daemon. Text only ever becomes text nodes, never markup.

export const byId = (id) => document.getElementById(id);

function filled(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children.flat(Infinity).filter((child) => child || child === 0));
  return element;
}

export const html = (tag, attributes = {}, ...children) => filled(document.createElement(tag), attributes, children);
export const svg = (tag, attributes = {}, ...children) =>
  filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
export const note = (text, kind = "dim") => html("p", { class: kind }, text);

export function table(headings, rows, attributes = {}) {
  const cell = (value) => (value instanceof HTMLTableCellElement ? value : html("td", {}, value));
  const row = (cells) => (cells instanceof Element ? cells : html("tr", {}, cells.map(cell)));
  return html("table", attributes, html("tr", {}, headings.map((text) => html("th", { scope: "col" }, text))), rows.map(row));
}

/** A path through [x, y] points, broken where one is null. */
export function path(points, attributes) {
  const moves = points.map((point, index) => (point ? `${points[index - 1] ? "L" : "M"}${point[0].toFixed(1)} ${point[1].toFixed(1)}` : ""));
  return svg("path", { d: moves.join(""), fill: "none", ...attributes });
}

export const number = (value, digits = 1) => (value == null ? "–" : value.toFixed(digits).replace(/^-(?=[0.]*$)/, "").replace("-", "−"));
export const units = (text) => ({ "kg m-2": "kg/m²", "J kg-1": "J/kg", degC: "°C" })[text] ?? text;
export const minutes = (time) => time.slice(0, 16).replace("T", " ");
export const position = (lat, lon) =>
  `${Math.abs(lat).toFixed(2)}° ${lat < 0 ? "S" : "N"}, ${Math.abs(lon).toFixed(2)}° ${lon < 0 ? "W" : "E"}`;

export function duration(seconds) {
  const [size, unit] = [[86400, "days"], [3600, "h"], [60, "min"]].find(([each]) => seconds >= 2 * each) ?? [1, "s"];
  return `${Math.round(seconds / size)} ${unit}`;
}

/** The colour at a share of a ramp's stops. */
export function colourAt(stops, share) {
  const place = Math.min(Math.max(share, 0), 0.9999) * (stops.length - 1), lower = Math.floor(place);
  const channel = (stop, index) => parseInt(stops[stop].slice(1 + 2 * index, 3 + 2 * index), 16);
  return `rgb(${[0, 1, 2].map((index) => channel(lower, index) + (place - lower) * (channel(lower + 1, index) - channel(lower, index)))})`;
}

export function colourBar(stops, start, end) {
  const bar = html("div", { class: "ramp" });
  bar.style.background = `linear-gradient(to right, ${stops})`;
  const ticks = [0, 1, 2, 3, 4].map((step) => html("span", {}, String(+(start + (step * (end - start)) / 4).toFixed(2)).replace("-", "−")));
  return [bar, html("div", { class: "ticks" }, ticks)];
}

/** Ask the daemon, waiting a little if it is busy. */
export async function ask(route, query = {}, tries = 3) {
  const response = await fetch(`${route}?${new URLSearchParams(query)}`, { signal: AbortSignal.timeout(100_000) });
  if (response.headers.has("Retry-After") && tries) {
    await new Promise((resolve) => setTimeout(resolve, 1000));
    return ask(route, query, tries - 1);
  }
  if (response.ok || route === "healthz") return response;
  throw new Error((await response.json().catch(() => ({}))).error ?? `the daemon answered ${response.status}`);
}

export const askJson = async (route, query) => (await ask(route, query)).json();

/** Answers that are fetched a few at a time and kept for a while. `get` returns what there is so far. */
export class Cache {
  #entries = new Map();
  #busy = 0;

  constructor(size, changed) {
    Object.assign(this, { size, changed });
  }

  get(route, query, read, { fetch = true } = {}) {
    const key = route + new URLSearchParams(query);
    let entry = this.#entries.get(key);
    if (entry?.error && Date.now() > entry.retryAt) entry = undefined;
    if (!entry) {
      if (!fetch || this.#busy >= 4) return {}; // it is asked for again when another arrives
      entry = {};
      this.#busy += 1;
      ask(route, query)
        .then(read)
        .then((value) => Object.assign(entry, { value }), (error) => Object.assign(entry, { error, retryAt: Date.now() + 10_000 }))
        .finally(() => {
          this.#busy -= 1;
          this.changed();
        });
    }
    this.#entries.delete(key);
    this.#entries.set(key, entry);
    if (this.#entries.size > this.size) this.#entries.delete(this.#entries.keys().next().value);
    return entry;
  }
}

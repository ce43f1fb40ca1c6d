// The page's state, which its address keeps, and all that follows from it.

import { key } from "./charts.js";
import { Cache, askJson, byId, colourBar, duration, html, minutes, note, units } from "./common.js";
import { watchGestures } from "./gestures.js";
import { MapView } from "./map.js";
import { operations } from "./operations.js";
import { PRODUCTS, showPanel } from "./panel.js";
import { toDegrees } from "./projection.js";

const POLL = 4000, FRAME = 350, LOOP = 12; // ms, ms, slots
const LISTS = { camera: 3, point: 2, line: 4 }, SWITCHES = ["winds", "play", "operations"];
const cache = new Cache(500, redraw), map = new MapView(byId("map"), cache);
let state = readAddress(), catalogue = null, health = { reasons: [], warnings: [] }, offline = false;
let cutting = false, sketch = null, looping = null, drawing = false, about = null;

function readAddress() {
  const given = new URLSearchParams(location.hash.slice(1)), read = {};
  for (const name of ["series", "layer", "slot"]) read[name] = given.get(name);
  for (const name of SWITCHES) read[name] = given.get(name) === "1";
  for (const [name, length] of Object.entries(LISTS)) {
    const numbers = given.get(name)?.split(",").map(Number);
    read[name] = numbers?.length === length && numbers.every(Number.isFinite) ? numbers : null;
  }
  if (!(read.camera?.[2] > 0)) read.camera = null;
  return read;
}

function writeAddress() {
  const text = (value) => (value === true ? 1 : Array.isArray(value) ? value.map((each) => +each.toFixed(3)) : encodeURIComponent(value));
  history.replaceState(null, "", `#${Object.entries(state).filter(([, value]) => value).map(([name, value]) => `${name}=${text(value)}`).join("&")}`);
}

function change(changes) {
  Object.assign(state, changes);
  clearTimeout(writeAddress.timer); // browsers limit how often the address may change
  writeAddress.timer = setTimeout(writeAddress, "camera" in changes ? 200 : 0);
  if (changes.operations) poll();
  redraw();
}

const nameOf = (series) => `${series.platform} ${series.region}`;
const productOf = (layer) => layer.split(".")[0];

/** What there is to show of the chosen series and layer. With no slot chosen, it is the newest. */
function current() {
  const series = catalogue?.series.find((each) => nameOf(each) === state.series) ?? catalogue?.series[0];
  if (!series) return { frames: [] };
  const offered = Object.keys(catalogue.layers).filter((name) => series.slots.some((slot) => productOf(name) in slot.made));
  const layer = offered.includes(state.layer) ? state.layer : offered[0], product = productOf(layer);
  const frames = series.slots.filter(({ made }) => product in made).map(({ slot, made }) => {
    const where = { platform: series.platform, region: series.region, slot };
    const winds = (state.winds || product === "amv") && made.amv ? { ...where, version: made.amv } : null;
    return { slot, made, winds, query: { ...where, layer, version: made[product] + made.cma } };
  });
  const chosen = frames.findIndex((frame) => frame.slot === (state.play ? looping : state.slot));
  const index = chosen < 0 ? frames.length - 1 : chosen;
  return { series, offered, layer, frames, index, frame: frames[index], gone: !state.play && state.slot && chosen < 0 };
}

function redraw() {
  if (!drawing) requestAnimationFrame(render);
  drawing = true;
}

/** Replace an element's content only if it differs, so that open menus and screen readers are left alone. */
function update(id, signature, build) {
  const element = byId(id), text = JSON.stringify(signature);
  if (element.dataset.shows !== text) element.replaceChildren(...build().flat(Infinity).filter(Boolean));
  element.dataset.shows = text;
}

function render() {
  drawing = false;
  const view = current(), { frame } = view;
  [byId("map-view").hidden, byId("operations").hidden, byId("choices").hidden] = [state.operations, !state.operations, state.operations || !frame];
  const pressed = { "show-map": !state.operations, "show-operations": state.operations, winds: state.winds, cut: cutting,
    change: view.layer?.endsWith("_change"), play: state.play, latest: !state.slot };
  for (const [id, value] of Object.entries(pressed)) byId(id).setAttribute("aria-pressed", Boolean(value));
  byId("health").textContent = health.reasons.length ? "✕ alarm" : health.warnings.length ? "⚠" : "";
  let problem = catalogue && "No products yet. Operations shows what the daemon is waiting for; this page updates by itself.";
  if (frame) {
    renderControls(view);
    showPanel(state, state.play ? view.frames.at(-1) : frame, catalogue);
    problem = state.operations ? null : renderMap(view);
  }
  Object.assign(byId("message"), { hidden: !problem, textContent: problem ?? "" });
  renderMarks(view);
}

function renderMap({ frame, frames }) {
  const answer = cache.get("api/view/about", frame.query, (response) => response.json());
  about = answer.value ?? about;
  if (!answer.value) return answer.error && `This slot cannot be drawn: ${answer.error.message}. Try another, or see Operations.`;
  Object.assign(map, { grid: about.grid, camera: state.camera });
  const { platform, region } = frame.query, grid = JSON.stringify(about.grid);
  if (map.outlineQuery?.version !== grid) map.outlineQuery = { platform, region, slot: frame.slot, version: grid };
  const error = map.draw(frame, { bands: Object.values(catalogue.wind_bands), limits: catalogue.wind_limits, point: state.point,
    line: sketch ?? state.line, crosshair: byId("map").matches(":focus-visible"), outlineQuery: map.outlineQuery });
  byId("map").dataset.drawn = map.isLoaded(frame) && !error ? `${frame.query.layer} ${frame.slot}` : "";
  if (state.play) frames.slice(-LOOP).every(isReady);
  return error && `Part of the map cannot be drawn: ${error.message}. It will be tried again.`;
}

function isReady(frame) {
  const answer = cache.get("api/view/about", frame.query, (response) => response.json());
  return answer.error || (answer.value && map.grid && map.isLoaded(frame));
}

function renderControls({ series, offered, layer, frames, index, frame }) {
  const names = catalogue.series.map(nameOf), plain = layer.replace(/_change$/, ""), shown = catalogue.layers[layer];
  update("series", names, () => names.map((name) => html("option", { value: name }, name)));
  update("layer", offered, () => Object.entries(PRODUCTS).map(([product, label]) => {
    const own = offered.filter((name) => productOf(name) === product && !name.endsWith("_change"));
    return own.length > 0 && html("optgroup", { label }, own.map((value) => html("option", { value }, catalogue.layers[value].title)));
  }));
  [byId("series").value, byId("layer").value] = [nameOf(series), plain];
  [byId("change").disabled, byId("winds").disabled] = [!catalogue.layers[plain].change, !offered.includes("amv.wind")];
  Object.assign(byId("slider"), { max: frames.length - 1, value: index, ariaValueText: minutes(frame.slot) });
  byId("clock").textContent = `${minutes(frame.slot)} UTC`;
  const wanted = state.winds || productOf(layer) === "amv";
  update("legend", [layer, wanted, !frame.winds], () => [
    html("b", {}, shown.title), shown.units && ` (${units(shown.units)})`, html("span", { class: "dim" }, ` ${PRODUCTS[productOf(layer)]}`),
    shown.scale && colourBar(catalogue.ramps[shown.scale[0]], ...shown.scale.slice(1)),
    wanted && (frame.winds ? key(Object.entries(catalogue.wind_bands)) : note("This slot has no winds.", "problem")),
    note(`Grey: cloud, lighter when colder. Slate: clear${shown.scale ? ", no value" : ""}.`),
  ]);
}

function renderMarks({ frames, frame, gone }) {
  const marks = [], newest = frames.at(-1);
  if (offline) marks.push(["offline", "The daemon does not answer, so this may be out of date. Check that it is running; the page keeps trying."]);
  if (frame && about && !state.operations) {
    const since = about.simulated ? newest.made.cma : Date.parse(newest.slot) / 1000, age = catalogue.now - since;
    if (about.simulated) marks.push(["simulated", about.simulated]);
    if (age > catalogue.stale_seconds) marks.push(["stale", `The newest slot is ${duration(age)} old. See Operations.`]);
    if (about.degraded) marks.push(["degraded", about.degraded]);
    if (about.approximate) marks.push(["approximate", `The coefficients are ${about.approximate}`]);
    if (gone) marks.push(["gone", "The slot in the address has no such product here, so the newest is shown."]);
  }
  update("marks", marks, () => marks.map(([kind, text]) => html("p", { class: kind }, html("b", {}, `${kind.toUpperCase()}: `), text)));
}

async function poll() {
  try {
    [catalogue, health] = await Promise.all([askJson("api/view"), askJson("healthz")]);
    offline = false;
    if (state.operations) {
      const parts = await operations(catalogue, health).catch((error) => [note(error.message, "problem")]);
      update("operations", parts.map((part) => part.outerHTML), () => parts);
    }
  } catch {
    offline = true;
  }
  redraw();
}

function advanceLoop() {
  const { frames, frame } = current(), recent = frames.slice(-LOOP);
  const next = recent[(recent.findIndex((each) => each.slot === frame?.slot) + 1) % recent.length];
  if (state.play && next && isReady(next)) {
    looping = next.slot;
    redraw();
  }
  setTimeout(advanceLoop, state.play && looping === recent.at(-1)?.slot ? 3 * FRAME : FRAME);
}

function goTo(index) {
  const { frames } = current();
  change({ play: false, slot: index >= frames.length - 1 ? null : frames[Math.max(index, 0)].slot });
}

const degreesAt = (screen) => map.grid && toDegrees(map.grid, ...map.fromScreen(...screen))?.map((each) => +each.toFixed(3));
const move = (...how) => map.grid && change({ camera: (map.camera = map.moved(...how)) });

function endLine(line) {
  [sketch, cutting] = [null, false];
  change(line.length === 4 ? { line, point: null } : {});
}

function pick(screen) {
  const place = degreesAt(screen);
  if (!place) return;
  if (!cutting) change({ point: place, line: null });
  else if (sketch) endLine([...sketch, ...place]);
  else sketch = place;
  redraw();
}

watchGestures(byId("map"), { move, pick, isCutting: () => cutting, drawLine(from, to, done) {
  sketch = [...(degreesAt(from) ?? []), ...(degreesAt(to) ?? [])];
  if (done) endLine(sketch);
  redraw();
} });

const actions = {
  "show-map": () => change({ operations: false }),
  "show-operations": () => change({ operations: true }),
  change: () => {
    const { layer } = current();
    if (layer) change({ layer: catalogue.layers[layer].change || layer.replace(/_change$/, "") });
  },
  winds: () => change({ winds: !state.winds }),
  cut: () => {
    [cutting, sketch] = [!cutting, null];
    byId("map").focus();
    redraw();
  },
  help: () => byId("keys").showModal(),
  "zoom-in": () => move(0, 0, 1.6),
  "zoom-out": () => move(0, 0, 1 / 1.6),
  "zoom-fit": () => change({ camera: null }),
  back: () => goTo(current().index - 1),
  forward: () => goTo(current().index + 1),
  play: () => change({ play: !state.play, slot: null }),
  latest: () => change({ play: false, slot: null }),
  close: () => {
    [cutting, sketch] = [false, null];
    change({ point: null, line: null });
  },
};
for (const [id, action] of Object.entries(actions)) byId(id).addEventListener("click", action);
byId("series").addEventListener("change", ({ target }) => change({ series: target.value, camera: null, slot: null, point: null, line: null }));
byId("layer").addEventListener("change", ({ target }) => change({ layer: target.value }));
byId("slider").addEventListener("input", ({ target }) => goTo(+target.value));

const KEYS = { ",": "back", ".": "forward", arrowleft: "back", arrowright: "forward", " ": "play", l: "latest", d: "change", w: "winds",
  x: "cut", "+": "zoom-in", "=": "zoom-in", "-": "zoom-out", 0: "zoom-fit", "?": "help", escape: "close" };
const PANS = { arrowleft: [1, 0], arrowright: [-1, 0], arrowup: [0, 1], arrowdown: [0, -1] };
addEventListener("keydown", (event) => {
  const name = event.key.toLowerCase(), { target } = event, onMap = target === byId("map");
  const isTheirs = target.matches("select") || (target.matches("button") && name === " ") || (target.matches("input") && name in PANS);
  if (event.ctrlKey || event.metaKey || event.altKey || isTheirs || byId("keys").open) return;
  if (name === "o") change({ operations: !state.operations });
  else if (state.operations) return;
  else if (onMap && name in PANS) move(...PANS[name].map((each) => each * (event.shiftKey ? 8 : 50)));
  else if (onMap && name === "enter") pick([target.clientWidth / 2, target.clientHeight / 2]);
  else if (name in KEYS) actions[KEYS[name]]();
  else return;
  event.preventDefault();
});
addEventListener("hashchange", () => change(readAddress()));
for (const event of ["focus", "blur"]) byId("map").addEventListener(event, redraw);
new ResizeObserver(redraw).observe(byId("stage"));

(async function keepPolling() {
  await poll();
  setTimeout(keepPolling, POLL);
})();
advanceLoop();

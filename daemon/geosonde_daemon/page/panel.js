// The panel beside the map: one place's values and sounding, or a cross-section.

import { SECTIONS, course, crossSection, skewT } from "./charts.js";
import { askJson, byId, html, minutes, note, number, position, table, units } from "./common.js";

export const PRODUCTS = { gii: "GII", toz: "TOZ", ishai: "iSHAI", ctth: "Cloud tops", cma: "Cloud mask", amv: "Winds" };
const asked = {};
let quantity = "relative_humidity";

/** Fill a part of the panel with an answer, unless it holds that already or something else is asked meanwhile. */
async function fill(id, route, query, render) {
  const part = byId(id), key = (asked[id] = route && route + new URLSearchParams(query));
  if (key === part.dataset.shows) return;
  part.dataset.shows = key;
  part.replaceChildren(...(route ? [note("Working… The first sounding after a start can take a few seconds.")] : []));
  const content = route && (await askJson(route, query).then(render, (error) => [note(error.message, "problem")]));
  if (asked[id] !== key) return;
  part.replaceChildren(...[content].flat(Infinity).filter(Boolean));
}

export function showPanel({ point, line }, frame, catalogue) {
  const panel = byId("panel"), isSection = line?.length === 4;
  panel.hidden = !frame || !(point || isSection);
  panel.classList.toggle("wide", isSection);
  if (panel.hidden) return;
  const [lat, lon, lat2, lon2] = isSection ? line : point, { platform, region, slot } = frame.query;
  const where = { platform, region, slot, lat, lon, made: Object.keys(frame.made).length };
  const title = isSection ? `A ${position(lat, lon)} to B ${position(lat2, lon2)}` : position(lat, lon);
  byId("place").replaceChildren(title, " ", html("span", { class: "dim" }, `${minutes(slot)} UTC`));
  if (isSection) {
    fill("profile", "api/view/section", { ...where, lat2, lon2 }, (profiles) => section(profiles, catalogue.ramps));
    fill("readings", "");
  } else {
    const layer = frame.query.layer.replace(/_change$/, "");
    fill("profile", "api/view/sounding", where, sounding);
    fill("readings", "api/view/point", { ...where, layer }, (found) => readings(found, layer, catalogue.layers));
  }
}

function sounding(profiles) {
  if (profiles.pressure[0][0] == null) return note("No sounding here: it is outside the region, or the forecast does not reach.", "problem");
  const retrieved = profiles.retrieved.temperature[0][0] != null;
  return [skewT(profiles), retrieved
    ? note("Solid: GII. Dashed: the forecast. The satellite sees only a few deep layers, so the fine structure is the forecast's.")
    : note("No retrieval here: only the forecast is drawn.", "problem")];
}

function section(profiles, ramps) {
  const choice = html("select", { "aria-label": "Quantity" }, Object.entries(SECTIONS).map(([value, { title }]) => html("option", { value }, title)));
  const picture = html("div"), draw = () => picture.replaceChildren(...crossSection(profiles, (quantity = choice.value), ramps).flat());
  choice.value = quantity;
  choice.addEventListener("change", draw);
  draw();
  return [html("p", {}, choice), picture];
}

function readings({ states, values, winds, course: past }, chosen, layers) {
  const series = (name) => past.map((each) => [each.slot, each[name], name === "value" ? each.error : null]);
  const products = Object.entries(states).map(([product, state]) => {
    const rows = Object.entries(values).filter(([name, { value }]) => name.startsWith(`${product}.`) && value != null).map(([name, reading]) => {
      const [, start, end] = layers[name].scale, span = Math.abs(end - start), digits = span > 150 ? 0 : span > 10 ? 1 : 2;
      const cells = [layers[name].title, number(reading.value, digits), reading.error == null ? "" : `± ${number(reading.error, digits)}`,
        "forecast" in reading ? number(reading.forecast, digits) : "", units(layers[name].units)];
      return html("tr", { class: name === chosen ? "chosen" : "" }, cells.map((cell) => html("td", {}, cell)));
    });
    const headings = product === "ctth" ? [] : ["", "value", "error", "forecast", ""];
    return [html("h3", {}, PRODUCTS[product], " ", html("span", { class: "dim" }, state)), rows.length > 0 && table(headings, rows)];
  });
  const windRows = winds.map((wind) => [wind.pressure, wind.direction, wind.knots, wind.quality].map((value) => number(value, 0)));
  return [
    layers[chosen].scale && [
      html("h3", {}, `${layers[chosen].title} over the last hours`),
      course("Course", [{ points: series("forecast"), stroke: "#9fb0bf", dashed: true }, { points: series("value"), stroke: "#6cb8ff" }]),
    ],
    products,
    winds.length > 0 && [html("h3", {}, "Winds nearby"), table(["hPa", "from (°)", "knots", "quality"], windRows)],
    note("Errors are one standard error, calibrated on simulated scenes. They leave out bias and missed cloud."),
  ];
}

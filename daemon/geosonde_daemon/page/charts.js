// The skew-T, the cross-section and courses in time.

import { colourAt, colourBar, html, minutes, note, number, path, svg } from "./common.js";

const WARM = "#ff8378", MOIST = "#6cb8ff", GRID = "#303a47";
const ISOBARS = [1000, 850, 700, 500, 400, 300, 200, 100];
const label = (x, y, text, anchor = "middle") => svg("text", { x, y, "text-anchor": anchor }, text);
const chart = (name, width, height, ...parts) => svg("svg", { viewBox: `0 0 ${width} ${height}`, role: "img", "aria-label": name }, parts);
const range = (first, last, step) => Array.from({ length: Math.floor((last - first) / step) + 1 }, (_, index) => first + index * step);

/** A saturated parcel's [°C, hPa] from 1000 hPa up, by small steps of the pseudo-adiabatic lapse rate. */
function moistAdiabat(celsius) {
  return range(0, 80, 1).map((step) => {
    const pressure = 1000 * Math.exp(-step * 0.02), kelvin = celsius + 273.15, here = [celsius, pressure];
    const vapour = 6.112 * Math.exp((17.67 * celsius) / (celsius + 243.5)), latent = (2.501e6 * 0.622 * vapour) / (pressure - vapour);
    celsius -= (0.02 * (287.04 * kelvin + latent)) / (1005.7 + (latent * 2.501e6 * 0.622) / (287.04 * kelvin ** 2));
    return here;
  });
}

export function skewT(profiles) {
  const width = 366, height = 330, y = (pressure) => (height * Math.log(pressure / 100)) / Math.log(10.5);
  const at = ([celsius, pressure]) => (celsius == null ? null : [((celsius + 40) * width) / 90 + 0.95 * (height - y(pressure)), y(pressure)]);
  const guide = (points, stroke) => path(points.map(at), { stroke, "stroke-width": 0.7 });
  const curve = (stage, name, style) => path(profiles[stage][name][0].map((value, level) => at([value, profiles.pressure[0][level]])), { class: stage, ...style });
  const plot = svg("svg", { x: 32, y: 6, width, height },
    ISOBARS.map((pressure) => path([[0, y(pressure)], [width, y(pressure)]], { stroke: GRID })),
    range(-120, 50, 10).map((celsius) => guide([[celsius, 1050], [celsius, 100]], celsius ? GRID : "#6b7c8f")),
    range(250, 450, 20).map((theta) => guide(range(100, 1050, 25).map((p) => [theta * (p / 1000) ** 0.2854 - 273.15, p]), "#54452e")),
    range(0, 32, 8).map((celsius) => guide(moistAdiabat(celsius), "#275247")),
    [["temperature", WARM], ["dew_point", MOIST]].map(([name, stroke]) => [
      curve("forecast", name, { stroke, "stroke-dasharray": "4 3", opacity: 0.8 }),
      curve("retrieved", name, { stroke, "stroke-width": 2.2 }),
    ]));
  return chart("Skew-T", 400, 356, plot,
    ISOBARS.map((pressure) => label(28, y(pressure) + 10, String(pressure), "end")),
    range(-30, 40, 10).map((celsius) => label(32 + at([celsius, 1050])[0], 350, `${number(celsius, 0)}°`)));
}

export const SECTIONS = {
  relative_humidity: { title: "Relative humidity (%)", scale: ["moisture", 0, 100] },
  change: { title: "Relative humidity less the forecast's (%)", scale: ["difference", -40, 40] },
  theta_e: { title: "Equivalent potential temperature (K)", scale: ["heat", 300, 360] },
};

export function crossSection(profiles, shown, ramps) {
  const [ramp, start, end] = SECTIONS[shown].scale, count = profiles.pressure.length, step = 560 / count;
  const y = (pressure) => 6 + (300 * (pressure - 100)) / 950, name = shown === "change" ? "relative_humidity" : shown;
  const columns = profiles.pressure.map((levels, place) => {
    const [retrieved, forecast] = [profiles.retrieved, profiles.forecast].map((stage) => stage[name][place]);
    const clear = retrieved[0] != null, x = 34 + place * step;
    const box = (top, bottom, fill, more) => svg("rect", { x, width: step, y: y(top), height: y(bottom) - y(top), fill, ...more });
    if (levels[0] == null) return null;
    const cells = levels.slice(1).map((pressure, level) => {
      const mean = (values) => (values[level] + values[level + 1]) / 2;
      const value = shown === "change" ? mean(retrieved) - mean(forecast) : mean(clear ? retrieved : forecast);
      return (clear || shown !== "change") && box(levels[level], pressure, colourAt(ramps[ramp], (value - start) / (end - start)));
    });
    return [cells, !clear && box(levels[0], levels.at(-1), "#555b63", { opacity: 0.72 }), box(levels.at(-1), 1050, "#2a2118")];
  });
  const freezing = profiles.pressure.map((levels, place) => {
    const air = profiles[profiles.retrieved.temperature[place][0] == null ? "forecast" : "retrieved"].temperature[place];
    const below = air.findIndex((celsius) => celsius > 0);
    if (below < 1) return null;
    return [34 + (place + 0.5) * step, y(levels[below] + ((levels[below - 1] - levels[below]) * air[below]) / (air[below] - air[below - 1]))];
  });
  return [
    chart("Cross-section", 600, 324, svg("g", { "shape-rendering": "crispEdges" }, columns),
      path(freezing, { stroke: "#000", "stroke-width": 3 }), path(freezing, { stroke: "#fff" }),
      ISOBARS.map((pressure) => label(30, y(pressure) + 4, String(pressure), "end")), label(38, 320, "A"), label(590, 320, "B")),
    colourBar(ramps[ramp], start, end),
    note("Pressure in hPa. Greyed columns have no retrieval and show the forecast. The line is 0 °C."),
  ];
}

/** Lines in time. Each is {points: [[time, value, error]], stroke, dashed}. */
export function course(name, lines) {
  const known = lines.flatMap((line) => line.points).filter(([, value]) => value != null);
  if (!known.length) return note("No values here in these hours.");
  const times = lines.flatMap((line) => line.points.map(([time]) => time)).sort();
  const [first, last] = [times[0], times.at(-1)].map(Date.parse);
  const least = Math.min(...known.map(([, value, error]) => value - (error ?? 0))), most = Math.max(...known.map(([, value, error]) => value + (error ?? 0)), least + 0.1);
  const x = (time) => 52 + 336 * (last > first ? (Date.parse(time) - first) / (last - first) : 1), y = (value) => 92 - (82 * (value - least)) / (most - least);
  const clock = (time) => minutes(time).slice(last - first > 86_400_000 ? 0 : 11), digits = most - least < 2 ? 2 : most - least < 50 ? 1 : 0;
  return chart(name, 400, 114,
    [least, most].map((value) => [path([[46, y(value)], [394, y(value)]], { stroke: GRID }), label(42, y(value) + 4, number(value, digits), "end")]),
    last > first && label(46, 110, clock(times[0]), "start"), label(396, 110, `${clock(times.at(-1))} UTC`, "end"),
    lines.map(({ points, stroke, dashed }) => [
      path(points.map(([time, value]) => (value == null ? null : [x(time), y(value)])), { stroke, "stroke-dasharray": dashed ? "4 3" : "none" }),
      points.filter(([, value]) => value != null).map(([time, value, error]) => [
        svg("circle", { cx: x(time), cy: y(value), r: dashed ? 1.3 : 2.5, fill: stroke }),
        error && path([[x(time), y(value - error)], [x(time), y(value + error)]], { stroke, opacity: 0.6 }),
      ]),
    ]));
}

export function key(entries) {
  return html("div", { class: "ticks" }, entries.map(([text, colour]) => {
    const entry = html("span", {}, text);
    entry.style.color = colour;
    return entry;
  }));
}

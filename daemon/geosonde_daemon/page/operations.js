// The operations view: health, slots by steps, forecast cover and the bias corrections.

import { course, key } from "./charts.js";
import { askJson, duration, html, minutes, note, table } from "./common.js";

const SIGNS = { done: "✓", running: "▶ running", waiting: "… waiting", failed: "✕ failed", skipped: "– skipped" };
const INKS = ["#e69f00", "#56b4e9", "#2fbf91", "#f0e442", "#7f9cff", "#ff7f4d", "#dd94bd", "#e8edf2"];
const words = (text) => html("td", { class: "words" }, text);
const because = (job) => (job.state === "waiting" ? `waiting for ${job.reason}` : job.reason);

export async function operations(catalogue, health) {
  const [{ slots }, { jobs }, { platforms }] = await Promise.all([
    askJson("api/slots", { limit: 48 }), askJson("api/jobs", { limit: 20 }), askJson("api/bias", { limit: 90 }),
  ]);
  const findings = [...health.reasons.map((each) => `Alarm: ${each.message}`), ...health.warnings.map((each) => `Warning: ${each.message}`)];
  return [
    html("h2", {}, "Health"), findings.length ? findings.map((text) => note(text, "problem")) : note("No alarms and no warnings."),
    html("h2", {}, "Slots"), slots.length ? slotTable(slots) : note("None yet. Put satellite files in the import folder."),
    html("h2", {}, "Forecasts"), forecastCover(catalogue.forecasts, slots[0]?.slot),
    jobs.filter((job) => job.file && job.state !== "done").map((job) => note(`${job.file}: ${because(job) || job.state}`, "problem")),
    html("h2", {}, "Bias correction"), bias(platforms),
  ].flat(Infinity);
}

function slotTable(slots) {
  const steps = [...new Set(slots.flatMap((slot) => slot.jobs.map((job) => job.step)))];
  const rows = slots.map((slot) => {
    const cells = steps.map((step) => {
      const job = slot.jobs.find((each) => each.step === step);
      if (!job) return "";
      const seconds = job.state === "done" && job.seconds != null ? ` ${job.seconds.toFixed(1)} s` : "";
      return html("td", { class: job.state, title: because(job) || job.summary }, SIGNS[job.state] + seconds);
    });
    const latency = slot.finished && slot.arrived ? duration((Date.parse(slot.finished) - Date.parse(slot.arrived)) / 1000) : "";
    const skipped = slot.state === "done" ? slot.jobs.filter((job) => job.state === "skipped").map((job) => `${job.step}: ${job.reason}`) : [];
    const remarks = [slot.reason && because(slot), ...skipped, ...slot.degradation].filter(Boolean).join("; ");
    return [`${minutes(slot.slot)} ${slot.platform} ${slot.region}`, ...cells, latency, words(remarks)];
  });
  return html("div", { class: "scroll", tabindex: 0 }, table(["UTC", ...steps, "after last file", ""], rows));
}

function forecastCover(steps, newest) {
  if (!steps.length) return note("None is stored. Put GRIB files in the forecast import folder.", "problem");
  const runs = [...new Set(steps.map((step) => step.run))].sort().reverse().slice(0, 6);
  const left = (Math.max(...steps.map((step) => Date.parse(step.valid))) - Date.parse(newest)) / 1000;
  const rows = runs.map((run) => {
    const valid = steps.filter((step) => step.run === run).map((step) => step.valid).sort();
    return [minutes(run), minutes(valid[0]), minutes(valid.at(-1)), valid.length];
  });
  const summary = left >= 0 ? note(`They reach ${duration(left)} beyond the newest slot.`) : note(`They end ${duration(-left)} before the newest slot.`, "problem");
  return [newest ? summary : [], table(["run", "from", "to", "steps"], rows, { class: "narrow" })];
}

function bias(platforms) {
  if (!Object.keys(platforms).length) return note("No clear sea has been sampled under a real forecast yet.");
  return Object.entries(platforms).map(([name, { sets, sampled_slots: sampled, in_use: used }]) => {
    const channels = [...new Set(sets.flatMap((set) => Object.keys(set.typical)))];
    const time = (set) => set.name.replace(/(....)(..)(..)T(..)(..)(..)/, "$1-$2-$3T$4:$5:$6");
    const lines = channels.map((channel, index) => ({ points: sets.map((set) => [time(set), set.typical[channel]]), stroke: INKS[index % 8] }));
    const legend = key(channels.map((channel, index) => [`${channel} ${sets[0].typical[channel]?.toFixed(2) ?? "–"}`, INKS[index % 8]]));
    legend.style.maxWidth = "46rem";
    return [html("h3", {}, name), note(`K added to a typical observation. ${sampled} recent slots sampled; set in use: ${used ?? "none"}.`),
      sets.length ? [course(`Bias of ${name}`, lines), legend] : []];
  });
}

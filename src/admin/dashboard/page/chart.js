// A line chart over time.

import { h } from "./dom.js";
import { clock } from "./format.js";
import { card, muted, note } from "./widgets.js";

const [WIDTH, HEIGHT] = [600, 100];
const SHORTEST_SPAN_MS = 30_000;
/** Samples further apart than this are not joined, since nobody looked in between. */
const GAP_MS = 10_000;

/** `series` are `[field, label]` pairs. The second one is dashed. `base` is that of the units. */
export function chart(title, samples, series, show, base = 1000) {
  const latest = samples.at(-1);
  if (!latest) return card(title, null, note("No samples yet."));
  const end = latest.time;
  const start = Math.min(samples[0].time, end - SHORTEST_SPAN_MS);
  const peak = Math.max(0, ...samples.flatMap((it) => series.map(([field]) => it[field] ?? 0)));
  const top = roundUp(peak, base);
  const x = (time) => (((time - start) / (end - start)) * WIDTH).toFixed(1);
  const y = (value) => (HEIGHT * (1 - value / top)).toFixed(1);

  const lines = series.map(([field], at) =>
    stretches(samples, field).map((stretch) => {
      const line = `M${stretch.map((it) => `${x(it.time)} ${y(it[field])}`).join("L")}h0`;
      const area = `${line}V${HEIGHT}H${x(stretch[0].time)}Z`;
      return [
        at === 0 && h("path", { class: "area", d: area }),
        h("path", { class: at === 0 ? "line" : "line dashed", d: line }),
      ];
    }),
  );
  const grid = h("path", { class: "grid", d: [0, 50, 100].map((it) => `M0 ${it}H600`).join("") });
  const figures = series.map(([field, label], at) =>
    h(
      "span",
      { class: "figure" },
      label && muted(at === 0 ? "── " : "╌╌ ", label, " "),
      show(latest[field]),
    ),
  );
  const frame = {
    viewBox: `0 0 ${WIDTH} ${HEIGHT}`,
    preserveAspectRatio: "none",
    role: "img",
    "aria-label": `${title} since ${clock(start)}, at most ${show(peak)}`,
  };
  const axis = (kind, labels) =>
    h(
      "div",
      { class: kind },
      labels.map((it) => h("span", null, it)),
    );
  return card(
    title,
    figures,
    h(
      "div",
      { class: "chart" },
      axis("y-axis", [show(top), show(top / 2), "0"]),
      h("svg", frame, grid, lines),
      axis("x-axis", [clock(start), clock(end)]),
    ),
  );
}

function roundUp(value, base) {
  if (value <= 2) return 2;
  const unit = base ** Math.floor(Math.log(value) / Math.log(base));
  const power = unit * 10 ** Math.floor(Math.log10(value / unit));
  return power * [1, 2, 3, 4, 6, 8, 10, 20].find((it) => it * power >= value);
}

function stretches(samples, field) {
  const all = [];
  for (const sample of samples.filter((it) => Number.isFinite(it[field]))) {
    if (all.length === 0 || sample.time - all.at(-1).at(-1).time > GAP_MS) all.push([]);
    all.at(-1).push(sample);
  }
  return all;
}

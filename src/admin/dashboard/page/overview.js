// The cluster at a glance.

import { chart } from "./chart.js";
import { digest, problems } from "./diagnosis.js";
import { h } from "./dom.js";
import * as format from "./format.js";
import { moves } from "./moves.js";
import { read, redraw } from "./readings.js";
import { shards } from "./shards.js";
import { DIMENSIONS, matters } from "./weights.js";
import { badge, HIGH_RATIO, muted, select } from "./widgets.js";

let chartedId = "";

export function overview(cluster) {
  return [
    tiles(cluster),
    problems(cluster),
    moves(cluster),
    charts(cluster),
    digest(read("skew")),
    shards(cluster),
  ];
}

function tile(title, figure, detail) {
  const parts = [muted(title), h("strong", null, figure), h("span", { class: "detail" }, detail)];
  return h("div", { class: "card tile" }, parts);
}

const isWeighed = (primaries) => primaries.every((it) => Number.isFinite(it.bytes));

function tiles({ nodes }) {
  const primaries = nodes.filter((it) => it.role === "primary");
  const well = nodes.filter((it) => it.state === "ok");
  const total = (field) => format.sum(primaries.map((it) => it[field]));
  const roles = [
    format.plural(primaries.length, "primary", "primaries"),
    format.plural(nodes.length - primaries.length, "replica"),
  ];
  return h(
    "div",
    { class: "tiles" },
    tile("Healthy nodes", `${well.length} of ${nodes.length}`, roles.join(", ")),
    tile(
      isWeighed(primaries) ? "Data" : "Data, as far as is known",
      format.bytes(total("bytes")),
      format.plural(total("keys"), "key"),
    ),
    peakTile("Fullest node", "bytes", primaries),
    peakTile("Busiest node", "load", primaries),
  );
}

function peakTile(title, field, primaries) {
  if (!isWeighed(primaries)) return tile(title, "–", "Not every primary could be weighed");
  if (!matters(field, primaries))
    return tile(title, "–", `Too little ${field === "load" ? "load" : "data"} to compare`);
  const { ratio } = DIMENSIONS[field];
  const peak = primaries.reduce((most, it) => (it[ratio] > most[ratio] ? it : most));
  const verdict = peak[ratio] >= HIGH_RATIO ? badge("warn", "Uneven") : badge("good", "Level");
  const figure = [format.ratio(peak[ratio]), " ", verdict];
  return tile(title, figure, `the mean, on ${format.peerName(peak)}`);
}

function charts({ nodes }) {
  if (!nodes.some((it) => it.id === chartedId)) chartedId = "";
  const route = chartedId ? `timeline?node=${encodeURIComponent(chartedId)}` : "timeline";
  const samples = read(route)?.samples ?? [];
  const onchange = (event) => {
    chartedId = event.target.value;
    redraw();
  };
  const options = [["", "the whole cluster"], ...nodes.map((it) => [it.id, format.peerName(it)])];
  const latency = [
    ["p99_us", "p99"],
    ["p50_us", "p50"],
  ];
  return h(
    "div",
    { class: "charts", "data-key": "charts" },
    h("label", null, muted("Over time, for "), select({ onchange }, options, chartedId)),
    chart("Requests a second", samples, [["requests"]], format.short),
    chart("Latency", samples, latency, format.micros),
    chart("Memory in use", samples, [["memory_bytes"]], format.bytes, 1024),
  );
}

// Draws the view that the address names, whenever a reading arrives.

import { diagnosis } from "./diagnosis.js";
import { h, update } from "./dom.js";
import { header, health } from "./header.js";
import { keys } from "./keys.js";
import { runNotice, staleNotice } from "./notices.js";
import { overview } from "./overview.js";
import { read, redraw, trouble, watch } from "./readings.js";
import { slots } from "./slots.js";
import { loading } from "./widgets.js";

const VIEWS = {
  overview: { title: "Overview", draw: overview },
  slots: { title: "Slots", draw: slots },
  keys: { title: "Keys and tags", draw: keys },
  diagnosis: { title: "Diagnosis", draw: diagnosis },
};
const part = (id) => document.getElementById(id);

function render() {
  const [asked, argument] = location.hash.slice(1).split("/");
  const name = Object.hasOwn(VIEWS, asked) ? asked : "overview";
  const cluster = read("cluster", 1000);
  const view = cluster ? VIEWS[name].draw(cluster, argument) : loading();
  const stale = staleness(cluster);
  update(part("header"), header(cluster, stale, VIEWS, name));
  update(part("notices"), stale && staleNotice(stale), cluster && runNotice(cluster));
  update(
    part("view"),
    h("div", { class: stale ? "stack stale" : "stack", "data-key": name }, view),
  );
  document.title = `${health(cluster, stale)[1]} · ${VIEWS[name].title} · Evenkeel`;
}

function staleness(cluster) {
  const overdue = {
    error: cluster?.error ?? "the nodes are slow to answer",
    ageMs: cluster?.age_ms,
  };
  return trouble() ?? (cluster?.stale ? overdue : null);
}

addEventListener("hashchange", redraw);
watch(render);

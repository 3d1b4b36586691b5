// The top of the page: health, the views, and the actions on the whole cluster.

import { actionButton } from "./dialog.js";
import { h } from "./dom.js";
import { badge } from "./widgets.js";

const HEALTH = { ok: ["good", "Healthy"], degraded: ["warn", "Degraded"], down: ["bad", "Down"] };

export function health(cluster, isStale) {
  if (isStale) return ["bad", "Stale"];
  return cluster ? HEALTH[cluster.health] : ["plain", "Connecting"];
}

export function header(cluster, isStale, views, current) {
  const link = ([name, { title }]) =>
    h("a", { href: `#${name}`, "aria-current": name === current && "page" }, title);
  return [
    h("h1", null, h("img", { src: "icon.svg", alt: "" }), "Evenkeel"),
    h("span", { id: "health", role: "status" }, badge(...health(cluster, isStale))),
    h("nav", { "aria-label": "Views" }, Object.entries(views).map(link)),
    cluster && h("div", { class: "row" }, actions(cluster)),
  ];
}

function actions(cluster) {
  const auto = `Automatic: ${cluster.auto ?? "off"}`;
  if (cluster.read_only) return [badge("plain", auto), badge("plain", "Read-only")];
  return [
    actionButton(cluster, "Rebalance", "rebalance"),
    actionButton(cluster, "Move slots", "move"),
    actionButton(cluster, "Add node", "add"),
    actionButton(cluster, auto, "auto", { mode: cluster.auto === "on" ? "off" : "on" }),
  ];
}

// The parts that every view is made of.

import { h } from "./dom.js";
import * as format from "./format.js";

/** A node is out of balance from this ratio to the mean, as `skew-imbalance-percent` has it. */
export const HIGH_RATIO = 1.15;
const SIGNS = { good: "✓", warn: "▲", bad: "✕", busy: "→", plain: "" };

/** A state, told by its sign and its words as well as by its colour. */
export function badge(tone, text) {
  const sign = SIGNS[tone] && h("span", { "aria-hidden": "true" }, `${SIGNS[tone]} `);
  return h("span", { class: `badge ${tone}` }, sign, text);
}

export function card(title, extras, ...body) {
  const head = h("div", { class: "card-head" }, h("h2", null, title), extras);
  return h("section", { class: "card", "data-key": title }, head, body);
}

export const note = (...text) => h("p", { class: "note" }, text);
export const muted = (...text) => h("span", { class: "muted" }, text);
export const loading = () => note("Reading…");
export const slotLink = (slot) => h("a", { href: `#slots/${slot}` }, slot);
export const button = (label, onclick, more) =>
  h("button", { type: "button", onclick, ...more }, label);

/** A user's key or tag, kept apart so that its writing direction cannot reorder its neighbours. */
export const name = (text) =>
  text === "" ? muted("(empty)") : h("bdi", { class: "name", title: text }, text);

/** Each column has a `title`, a `cell` to make from a row, and perhaps a `kind`, which is a class. */
export function table(columns, rows, attributesOf = () => null) {
  const shown = columns.filter(Boolean);
  const head = shown.map((it) => h("th", { scope: "col", class: it.kind }, it.title));
  const cells = (row) => shown.map((it) => h("td", { class: it.kind }, it.cell(row)));
  const body = rows.map((row) => h("tr", attributesOf(row), cells(row)));
  const whole = h("table", null, h("thead", null, h("tr", null, head)), h("tbody", null, body));
  return h("div", { class: "scroll" }, whole);
}

/** One of a few `[value, label]` pairs. */
export function choice(label, options, chosen, choose) {
  const one = ([value, text]) =>
    button(text, () => choose(value), { "aria-pressed": String(value === chosen) });
  return h("div", { class: "choice", role: "group", "aria-label": label }, options.map(one));
}

/** One of many `[value, label]` pairs. */
export function select(attributes, options, chosen) {
  const one = ([value, text]) =>
    h("option", { value, selected: value === chosen, "data-key": value }, text);
  return h("select", attributes, options.map(one));
}

export const percent = (share) => `${(100 * Math.min(1, Math.max(0, share || 0))).toFixed(1)}%`;

export function bar(share, tone = "", ...marks) {
  const track = h("rect", { class: "track", y: 3, height: 8, width: "100%", rx: 2 });
  const fill = h("rect", { class: "fill", y: 3, height: 8, width: percent(share), rx: 2 });
  return h("svg", { class: `bar ${tone}`, "aria-hidden": "true" }, track, fill, marks);
}

/** The ratio that fills a bar, such that all of these fit. */
export const fullScale = (ratios) => Math.max(2, ...ratios.map((it) => Math.ceil(it ?? 0)));

/** A bar with a mark at the mean. One that `matters` is flagged if it is high. */
export function meanBar(amount, ratio, scale, matters = true) {
  if (ratio === null || ratio === undefined) return muted("–");
  const [isHigh, x] = [matters && ratio >= HIGH_RATIO, percent(1 / scale)];
  const mean = h("line", { class: "mean", x1: x, x2: x, y1: 0, y2: 14 });
  return h(
    "div",
    { class: isHigh ? "against high" : "against" },
    h("span", { class: "amount" }, amount),
    bar(ratio / scale, isHigh ? "warn" : matters ? "" : "faint", mean),
    h("span", { class: "ratio" }, format.ratio(ratio), isHigh && " ▲"),
  );
}

// The map's canvas, with its pointer and keyboard. It outlives each drawing of the page.

import { h } from "./dom.js";
import { PIXELS, paint, SIDE, SLOTS } from "./map-painter.js";

const HINT = "Click a slot, or use the arrow keys and Enter. Shift takes bigger steps.";
const STEPS = {
  ArrowLeft: -1,
  ArrowRight: 1,
  ArrowUp: -SIDE,
  ArrowDown: SIDE,
  PageUp: -16 * SIDE,
  PageDown: 16 * SIDE,
  Home: -SLOTS,
  End: SLOTS,
};

const canvas = h("canvas", {
  width: PIXELS,
  height: PIXELS,
  tabindex: 0,
  role: "application",
  "aria-label": `Map of the slots. ${HINT}`,
  onkeydown,
  onfocus: () => point(cursor ?? 0),
  onclick: (event) => open(slotAt(event)),
  onpointermove: (event) => tell(slotAt(event)),
  onpointerleave: () => tell(null),
});
const readout = h("p", { class: "readout", "aria-live": "polite" }, HINT);
let [scene, cursor, hovered, painted] = [null, null, null, []];

/** `shown` is what the painter takes, with the `opened` slot and a way to `describe` any. */
export function map(shown) {
  if (shown.opened !== scene?.opened) cursor = shown.opened;
  scene = shown;
  requestAnimationFrame(repaint);
  const holder = h("div", { class: "map", "data-own": "map" });
  if (!canvas.isConnected) holder.append(canvas, readout);
  return holder;
}

function repaint() {
  const { owner, weights, moving, only } = scene;
  const theme = getComputedStyle(canvas).getPropertyValue("--map-ink");
  const inputs = [owner, weights, String(moving), only, cursor, theme, canvas.clientWidth];
  if (inputs.some((it, at) => it !== painted[at])) paint(canvas, { ...scene, cursor });
  painted = inputs;
  tell(hovered);
}

function tell(slot) {
  hovered = slot;
  const text = (slot ?? cursor) === null ? HINT : scene.describe(slot ?? cursor);
  if (readout.textContent !== text) readout.textContent = text;
}

function point(slot) {
  [cursor, hovered] = [Math.min(Math.max(slot, 0), SLOTS - 1), null];
  repaint();
}

function open(slot) {
  point(slot);
  location.assign(`#slots/${slot}`);
}

function slotAt({ offsetX, offsetY }) {
  const cell = (at) =>
    Math.min(Math.max(Math.floor((at / canvas.clientWidth) * SIDE), 0), SIDE - 1);
  return cell(offsetY) * SIDE + cell(offsetX);
}

function onkeydown(event) {
  if (event.altKey || event.ctrlKey || event.metaKey) return;
  if (event.key in STEPS) point((cursor ?? 0) + STEPS[event.key] * (event.shiftKey ? 8 : 1));
  else if (event.key === "Enter" || event.key === " ") open(cursor ?? 0);
  else return;
  event.preventDefault();
}

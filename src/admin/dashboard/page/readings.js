// Keeps the latest reply of each route that is on show. A hidden tab asks for nothing.

import { get } from "./api.js";

const TICK_MS = 250;
const FORGET_MS = 30_000;
const readings = new Map();
let shown = new Set();
let draw = () => {};

/** Calls `render` now and after each reply. What it reads is what gets polled. */
export function watch(render) {
  draw = render;
  setInterval(poll, TICK_MS);
  redraw();
}

export function redraw() {
  shown = new Set();
  draw();
  poll();
}

/** The route's last good reply, if any. */
export function read(route, everyMs = 2000) {
  if (!readings.has(route)) readings.set(route, { route, everyMs, askedAt: -Infinity });
  shown.add(readings.get(route));
  return readings.get(route).data;
}

/** The `data` and the `error` of a route whose failure says nothing about the rest of the page. */
export function readAside(route) {
  read(route);
  return Object.assign(readings.get(route), { isAside: true });
}

/** Of what has been read for this drawing: the first error, and the greatest age of what failed. */
export function trouble() {
  const failed = [...shown].filter((it) => it.error && !it.isAside);
  if (failed.length === 0) return null;
  const ages = failed.filter((it) => it.data).map((it) => Date.now() - it.takenAt);
  return { error: failed[0].error, ageMs: ages.length > 0 ? Math.max(...ages) : null };
}

function poll() {
  if (document.hidden) return;
  for (const reading of readings.values()) {
    const waited = performance.now() - reading.askedAt;
    if (reading.isAsking) continue;
    if (!shown.has(reading)) {
      if (waited > FORGET_MS) readings.delete(reading.route);
    } else if (waited >= reading.everyMs) refresh(reading);
  }
}

async function refresh(reading) {
  Object.assign(reading, { isAsking: true, askedAt: performance.now() });
  try {
    const data = await get(reading.route);
    Object.assign(reading, { data, error: null, takenAt: Date.now() - (data.age_ms ?? 0) });
  } catch (error) {
    reading.error = error.message;
  }
  reading.isAsking = false;
  redraw();
}

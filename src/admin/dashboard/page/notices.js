// What every view shows above itself: that its data is old, and how the latest action is going.

import { ACTIONS } from "./actions.js";
import { post } from "./api.js";
import { h } from "./dom.js";
import * as format from "./format.js";
import { redraw } from "./readings.js";
import { badge, bar, button, muted } from "./widgets.js";

const RUN_STATES = {
  running: ["busy", "Running"],
  done: ["good", "Done"],
  failed: ["bad", "Failed"],
  interrupted: ["warn", "Stopped"],
};
/** Undefined until the first reading, whose run is old news if it went well. */
let dismissedId;
let stopping = null;

export function staleNotice({ error, ageMs }) {
  const age = ageMs === null ? "No data" : `This is ${format.age(ageMs)} old`;
  const text = h("span", { role: "alert" }, `${format.sentence(error)}. Trying again.`);
  return h("div", { class: "notice bad", "data-key": "stale" }, badge("bad", age), text);
}

export function runNotice({ run, read_only: isReadOnly }) {
  if (dismissedId === undefined) dismissedId = run?.state === "done" ? run.id : null;
  if (!run || run.id === dismissedId) return null;
  const [tone, state] = RUN_STATES[run.state];
  const isRunning = run.state === "running";
  const dismiss = () => {
    dismissedId = run.id;
    redraw();
  };
  const words = [
    isRunning && run.step,
    run.message,
    isRunning && stopping?.id === run.id && stopping.text,
  ];
  return h(
    "div",
    { class: `notice ${tone}`, "data-key": "run" },
    h("span", { role: "status" }, badge(tone, state)),
    h("strong", null, ACTIONS[run.action]?.title ?? run.action),
    h("span", { class: "grow" }, words.filter(Boolean).join(" · ")),
    isRunning && run.progress && progress(run.progress),
    isRunning ? !isReadOnly && button("Stop", () => stop(run)) : button("Dismiss", dismiss),
  );
}

function progress({ done, total, unit }) {
  const [show, suffix] = unit === "bytes" ? [format.bytes, ""] : [format.count, ` ${unit}`];
  const text = muted(`${show(done)} of ${show(total)}${suffix}`);
  return h("div", { class: "progress" }, bar(done / total), text);
}

async function stop({ id }) {
  const text = await post("stop", { id }).then(
    () => "Stopping at the next safe point",
    (error) => `Not stopped: ${error.message}`,
  );
  stopping = { id, text };
  redraw();
}

// Asks what an action needs, shows its preview, and runs exactly that once it is confirmed.

import { ACTIONS } from "./actions.js";
import { post } from "./api.js";
import { h, update } from "./dom.js";
import { plan } from "./plan.js";
import { badge, button, note, select } from "./widgets.js";

/** Nothing in read-only mode. `subject` tells apart the buttons of a table for a screen reader. */
export function actionButton(cluster, label, action, values = {}, subject = "") {
  if (cluster.read_only) return null;
  const more = { "data-key": action, "aria-label": subject ? `${label} ${subject}` : null };
  return button(`${label}…`, () => open(cluster, action, values), more);
}

function open(cluster, action, values) {
  const dialog = document.getElementById("dialog");
  const { title, about, waiting, isComplete, fields } = ACTIONS[action];
  const inputs = fields(cluster).map((it) => field(it, values[it.name]));
  const outcome = h("div", { class: "outcome", "aria-live": "polite" });
  const confirm = button("Confirm and run", run, { class: "primary", disabled: true });
  const form = h(
    "form",
    { onsubmit: preview, oninput: () => show(null) },
    inputs,
    h("button", { type: "submit" }, "Preview"),
  );
  // Counts what has been shown, so that the reply to an older question is dropped.
  let [turn, planId] = [0, null];

  function show(content, id = null) {
    [turn, planId] = [turn + 1, id];
    confirm.disabled = id === null;
    update(outcome, content);
    return turn;
  }

  const fail = (error) =>
    show(h("p", { class: "refusal" }, badge("bad", "Not done"), error.message));

  async function preview(event) {
    event.preventDefault();
    const asked = show(note(waiting ?? "Making a plan…"));
    try {
      const reply = await post("preview", { action, ...answers(form) });
      if (asked === turn) show(plan(reply), reply.empty ? null : reply.id);
    } catch (error) {
      if (asked === turn) fail(error);
    }
  }

  function run() {
    const id = planId;
    show(note("Starting…"));
    post("run", { id }).then(() => form.isConnected && dialog.close(), fail);
  }

  const close = button("Close", () => dialog.close());
  const heading = h("h2", { id: "dialog-title" }, title);
  dialog.replaceChildren(heading, note(about), form, outcome, h("footer", null, close, confirm));
  dialog.showModal();
  if (isComplete) form.requestSubmit();
}

function field({ name, label, options, placeholder, isSwitch }, value) {
  if (isSwitch) {
    const box = h("input", { name, type: "checkbox", checked: value });
    return h("label", { class: "switch" }, box, label);
  }
  const text = { name, value, placeholder, required: true, autocomplete: "off" };
  return h("label", null, label, options ? select({ name }, options, value) : h("input", text));
}

function answers(form) {
  const answer = (it) => [it.name, it.type === "checkbox" ? it.checked : it.value.trim()];
  const all = [...form.elements].filter((it) => it.name).map(answer);
  return Object.fromEntries(all.filter(([, value]) => value !== ""));
}

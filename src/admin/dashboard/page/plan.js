// A preview: what an action would do.

import { h } from "./dom.js";
import * as format from "./format.js";
import { DIMENSIONS, matters, weightBars } from "./weights.js";
import { note, table } from "./widgets.js";

export function plan({ plan, text, empty }) {
  const words = h("pre", { tabindex: 0 }, text);
  if (empty) return [note("There is nothing to do."), text && words];
  if (!plan?.before) return words;
  const slots = format.sum(plan.transfers.map((it) => format.slotCount(it.slots)));
  const moves = format.plural(plan.transfers.length, "move");
  const fields = Object.keys(DIMENSIONS).filter((it) => it === "bytes" || matters(it, plan.before));
  return [
    h(
      "p",
      null,
      h("strong", null, `${format.plural(slots, "slot")} with ${format.bytes(plan.bytes)}`),
      ` would change owner, in ${moves}.`,
    ),
    plan.notes.map((it) => note(it)),
    fields.map((it) => comparison(it, plan)),
    h("details", null, h("summary", null, "The whole plan"), words),
  ];
}

function comparison(field, { before, after }) {
  const { title } = DIMENSIONS[field];
  const barOf = weightBars(field, [...before, ...after]);
  const later = (row) => after.find((it) => it.node.id === row.node.id);
  const columns = [
    { title: "Node", kind: "node", cell: (it) => format.peerName(it.node) },
    { title: "Before", kind: "weight before", cell: barOf },
    { title: "After", kind: "weight after", cell: (it) => barOf(later(it)) },
  ];
  const heaviestFirst = before.toSorted((a, b) => b[field] - a[field]);
  const rows = table(columns, heaviestFirst, () => ({ class: "shard" }));
  return [h("h3", null, title), rows];
}

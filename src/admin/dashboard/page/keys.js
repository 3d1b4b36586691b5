// Hot keys, big keys and heavy tags: now, at their worst, or in one slot.

import { h } from "./dom.js";
import * as format from "./format.js";
import { read } from "./readings.js";
import { bar, card, choice, loading, muted, name, note, slotLink, table } from "./widgets.js";

/** The first amount is the one that gets a bar. */
export const LISTS = {
  hot_keys: {
    title: "Hot keys",
    subject: "key",
    none: "No key stands out by its traffic.",
    amounts: [
      ["requests", "Requests/s", format.count],
      ["reads", "Reads/s", format.count],
      ["writes", "Writes/s", format.count],
      ["bytes", "Traffic/s", format.bytes],
      ["cpu", "CPU/s", format.micros],
    ],
  },
  big_keys: {
    title: "Big keys",
    subject: "key",
    none: "No key stands out by its size.",
    amounts: [
      ["bytes", "Bytes", format.bytes],
      ["type", "Type", (it) => it ?? "–"],
      ["elements", "Elements", format.count],
    ],
  },
  tags: {
    title: "Heavy tags",
    subject: "tag",
    none: "No hash tag stands out.",
    amounts: [
      ["bytes", "Bytes", format.bytes],
      ["keys", "Keys", format.count],
      ["requests", "Requests/s", format.count],
      ["load", "Load", format.count],
    ],
  },
};
const PERIODS = [
  ["", "Now"],
  ["history", "Worst of the last day"],
];

export function keys(_cluster, period) {
  const skew = read("skew");
  if (!skew) return loading();
  const isHistory = period === "history";
  const go = (to) => location.assign(to ? `#keys/${to}` : "#keys");
  const missing = skew.unreachable.map(format.peerName).join(", ");
  const list = ([field, { title, none }]) => {
    const rows = (isHistory ? skew.history : skew)[field];
    return card(title, null, rows.length > 0 ? keyTable(field, rows, { isHistory }) : note(none));
  };
  return [
    h(
      "div",
      { class: "row" },
      choice("Period", PERIODS, isHistory ? period : "", go),
      muted(
        missing ? `Incomplete: no answer from ${missing}` : `Read ${format.age(skew.age_ms)} ago`,
      ),
    ),
    Object.entries(LISTS).map(list),
  ];
}

export function keyTable(list, rows, { isHistory, isBrief }) {
  const { subject, amounts } = LISTS[list];
  const [[field, title, show], ...others] = amounts;
  const most = Math.max(...rows.map((it) => it[field]));
  const main = (it) =>
    h(
      "div",
      { class: "against" },
      h("span", { class: "amount" }, show(it[field])),
      bar(it[field] / most),
    );
  const other = ([field, title, show]) => ({
    title,
    kind: "number minor",
    cell: (it) => show(it[field]),
  });
  const columns = [
    { title: format.sentence(subject), kind: "subject", cell: (it) => name(it[subject]) },
    rows.some((it) => it.db) && { title: "Database", kind: "number", cell: (it) => it.db ?? 0 },
    { title, kind: "share", cell: main },
    ...(isBrief ? others.slice(0, 2) : others).map(other),
    !isBrief && { title: "Slot", kind: "number", cell: (it) => slotLink(it.slot) },
    !isBrief && { title: "Node", kind: "minor", cell: (it) => format.peerName(it.node) },
    isHistory && { title: "When", cell: (it) => format.dayAndTime(it.time) },
  ];
  return table(columns, rows, (it) => ({
    "data-key": `${it.node?.id} ${it.db ?? 0} ${it[subject]}`,
  }));
}

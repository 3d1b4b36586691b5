// The table of primaries, each with its replicas.

import { actionButton } from "./dialog.js";
import { h } from "./dom.js";
import * as format from "./format.js";
import { redraw } from "./readings.js";
import { weightBars } from "./weights.js";
import { badge, card, choice, muted, table } from "./widgets.js";

const STATES = {
  ok: ["good", "OK"],
  down: ["bad", "Down"],
  unlinked: ["warn", "Not linked"],
  unreachable: ["bad", "Unreachable"],
  unwritable: ["bad", "Refuses writes"],
};
const ORDERS = [
  ["", "As listed"],
  ["bytes", "Fullest"],
  ["load", "Busiest"],
];
let order = "";

export function shards(cluster) {
  const { nodes } = cluster;
  const weight = (field, title) => {
    const barOf = weightBars(field, nodes);
    return { title, kind: `weight ${field}`, cell: (it) => isPrimary(it) && barOf(it) };
  };
  const number = (title, cell) => ({ title, kind: "number minor", cell });
  const columns = [
    { title: "Node", kind: "node", cell: nodeName },
    { title: "State", kind: "state", cell: state },
    weight("bytes", "Bytes, against the mean"),
    weight("load", "Load, against the mean"),
    number("Slots", (it) => isPrimary(it) && format.count(format.slotCount(it.slots))),
    number("Keys", (it) => format.count(it.keys)),
    number("Requests/s", (it) => format.count(it.requests)),
    number("Memory", (it) => format.bytes(it.memory_bytes)),
    !cluster.read_only && { title: "Actions", kind: "actions", cell: (it) => actions(cluster, it) },
  ];
  const reorder = (field) => {
    order = field;
    redraw();
  };
  const row = (it) => ({ "data-key": it.id, class: `shard ${it.role}` });
  return card(
    "Shards",
    choice("Order", ORDERS, order, reorder),
    table(columns, sorted(nodes), row),
  );
}

const isPrimary = (node) => node.role === "primary";

function sorted(nodes) {
  const headOf = (node) => nodes.find((it) => it.id === node.primary_id) ?? node;
  return nodes.toSorted((a, b) => (headOf(b)[order] ?? 0) - (headOf(a)[order] ?? 0));
}

function nodeName(node) {
  const title = [node.id, node.server?.name, node.server?.version].join(" ");
  const address = h("span", { title }, format.peerName(node));
  return isPrimary(node) ? address : [muted("└ "), address, muted(" replica")];
}

function state(node) {
  const [tone, text] = STATES[node.state] ?? ["warn", node.state];
  return h("span", { title: node.error }, badge(tone, text));
}

function actions(cluster, node) {
  const offer = (label, action, values) =>
    actionButton(cluster, label, action, { node: node.id, ...values }, format.peerName(node));
  if (!isPrimary(node)) {
    return [offer("Promote", "failover"), offer("Remove", "drain", { remove: true })];
  }
  const hasReplica = cluster.nodes.some((it) => it.primary_id === node.id);
  const hasSlots = format.slotCount(node.slots) > 0;
  return [
    hasReplica && offer("Fail over", "failover"),
    hasSlots ? offer("Drain", "drain") : offer("Remove", "drain", { remove: true }),
  ];
}

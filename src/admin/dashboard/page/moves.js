// The moves that are running.

import { actionButton } from "./dialog.js";
import { h } from "./dom.js";
import * as format from "./format.js";
import { bar, card, muted, table } from "./widgets.js";

export function moves(cluster) {
  if (cluster.moving.length === 0) return null;
  const cancel = ({ source }) =>
    actionButton(cluster, "Cancel", "cancel", { node: source.id }, format.peerName(source));
  const columns = [
    { title: "From", cell: (it) => format.peerName(it.source) },
    { title: "To", cell: (it) => format.peerName(it.target) },
    { title: "Slots", cell: (it) => format.ranges(it.slots) },
    { title: "State", cell: (it) => it.state },
    { title: "Sent", kind: "weight", cell: sent },
    !cluster.read_only && { title: "Actions", kind: "actions", cell: cancel },
  ];
  const row = (it) => ({ "data-key": `${it.source.id} ${it.target.id} ${it.slots[0]}` });
  return card("Running moves", null, table(columns, cluster.moving, row));
}

function sent({ moved_bytes: moved, total_bytes: total }) {
  if (!total) return muted("–");
  const text = `${format.bytes(moved)} of ${format.bytes(total)}`;
  return h("div", { class: "progress" }, bar(moved / total), text);
}

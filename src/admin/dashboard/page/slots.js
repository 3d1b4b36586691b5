// The map of the slots, with its legend, and the slot that is open.

import { actionButton } from "./dialog.js";
import { h } from "./dom.js";
import * as format from "./format.js";
import { keyTable, LISTS } from "./keys.js";
import { map } from "./map.js";
import { HEAT_STEPS, heaviest, OWNER_COLOURS, SLOTS } from "./map-painter.js";
import { moves } from "./moves.js";
import { read, readAside, redraw } from "./readings.js";
import { DIMENSIONS } from "./weights.js";
import {
  badge,
  button,
  card,
  choice,
  loading,
  muted,
  name,
  note,
  slotLink,
  table,
} from "./widgets.js";

const COLOURINGS = [
  ["owner", "Owner"],
  ["bytes", "Bytes"],
  ["load", "Load"],
];
const HEAVIEST_SHOWN = 8;
let [colouring, onlyId] = ["owner", null];

export function slots(cluster, argument) {
  const all = read("slots");
  if (!all) return loading();
  const opened = /^\d+$/.test(argument) && Number(argument) < SLOTS ? Number(argument) : null;
  const weights = colouring === "owner" ? null : all[colouring];
  const scene = {
    owner: all.owner,
    weights,
    moving: cluster.moving.flatMap((it) => it.slots),
    only: all.nodes.findIndex((it) => it.id === onlyId),
    opened,
    describe: (slot) => `Slot ${slot} ${describe(cluster, all, slot)}`,
  };
  const recolour = (to) => {
    colouring = to;
    redraw();
  };
  const controls = [choice("Colour by", COLOURINGS, colouring, recolour), finder()];
  const side = [
    opened !== null && detail(cluster, all, opened),
    owners(cluster, all),
    ranking(all),
  ];
  const top = h(
    "div",
    { class: "beside" },
    card("Slots", controls, map(scene), legend(weights)),
    h("div", { class: "stack" }, side),
  );
  return [top, moves(cluster)];
}

const isSilent = (cluster, peer) =>
  cluster.nodes.some((it) => it.id === peer.id && it.state === "unreachable");

function describe(cluster, all, slot) {
  const owner = all.nodes[all.owner[slot]];
  if (!owner) return "has no owner";
  if (isSilent(cluster, owner)) return `on ${format.peerName(owner)}, which is unreachable`;
  const move = cluster.moving.find((it) =>
    it.slots.some(([from, to]) => from <= slot && slot <= to),
  );
  const weight = `${format.bytes(all.bytes[slot])}, load ${format.count(all.load[slot])}`;
  const moving = move ? `, moving to ${format.peerName(move.target)}` : "";
  return `on ${format.peerName(owner)}: ${weight}${moving}`;
}

function finder() {
  const onchange = ({ target }) => {
    if (target.value && target.reportValidity()) location.assign(`#slots/${target.valueAsNumber}`);
  };
  const limits = { type: "number", min: 0, max: SLOTS - 1 };
  return h("input", { ...limits, placeholder: "Open slot", "aria-label": "Open slot", onchange });
}

const swatch = (kind, text) => h("span", { class: `swatch ${kind}` }, text);

function legend(weights) {
  const steps = Array.from({ length: HEAT_STEPS }, (_, at) => swatch(`heat-${at}`));
  const top = weights && DIMENSIONS[colouring].show(Math.max(...weights));
  return h(
    "div",
    { class: "legend" },
    weights && h("span", null, "0 ", steps, ` ${top}, in steps of 4×`),
    weights && h("span", null, "◯ stands out"),
    h("span", null, swatch("moving"), " moving"),
    h("span", null, swatch("unowned", "·"), " no owner"),
    h("span", null, "128 slots a row"),
  );
}

function owners(cluster, all) {
  const counts = all.nodes.map(() => 0);
  for (const at of all.owner) if (at >= 0) counts[at]++;
  const entry = (peer, at) => {
    const toggle = () => {
      onlyId = onlyId === peer.id ? null : peer.id;
      redraw();
    };
    const label = [
      swatch(`owner-${at % OWNER_COLOURS}`, at + 1),
      format.peerName(peer),
      isSilent(cluster, peer) ? badge("bad", "Unreachable") : muted(format.count(counts[at])),
    ];
    return button(label, toggle, {
      "aria-pressed": String(onlyId === peer.id),
      "data-key": peer.id,
    });
  };
  const list = h("div", { class: "owners" }, all.nodes.map(entry));
  return card("Owners and their slots", muted("Pick one to bring it out"), list);
}

function ranking(all) {
  const by = colouring === "load" ? "load" : "bytes";
  const rows = heaviest(all[by]).slice(0, HEAVIEST_SHOWN);
  const columns = [
    { title: "Slot", cell: slotLink },
    { title: "Node", cell: (it) => format.peerName(all.nodes[all.owner[it]]) },
    { title: "Bytes", kind: "number", cell: (it) => format.bytes(all.bytes[it]) },
    { title: "Load", kind: "number", cell: (it) => format.count(all.load[it]) },
  ];
  const body = rows.length > 0 ? table(columns, rows, (it) => ({ "data-key": it })) : note("None.");
  return card(`Heaviest slots by ${by}`, null, body);
}

function detail(cluster, all, slot) {
  const owner = all.nodes[all.owner[slot]];
  const canAnswer = owner && !isSilent(cluster, owner);
  const { data: inside, error } = canAnswer ? readAside(`slots/${slot}`) : {};
  const refusal = error && note(badge("bad", "Not read"), " ", error);
  const controls = [
    actionButton(cluster, "Move", "move", { slots: String(slot) }),
    h("a", { href: "#slots" }, "Close"),
  ];
  const keys = inside ? `, ${format.plural(inside.keys, "key")}` : "";
  const summary = note(format.sentence(describe(cluster, all, slot)), keys, ".");
  return card(
    `Slot ${slot}`,
    controls,
    summary,
    canAnswer && (refusal ?? (inside ? contents(inside) : loading())),
  );
}

function contents(inside) {
  const heading = (text) => h("h3", { class: "part" }, text);
  const lists = Object.entries(LISTS).filter(([field]) => inside[field].length > 0);
  const sample = inside.sample.map((it) => h("li", null, name(it.key)));
  return [
    lists.map(([field, it]) => [
      heading(it.title),
      keyTable(field, inside[field], { isBrief: true }),
    ]),
    sample.length > 0 && [heading("Some of its keys"), h("ul", { class: "sample" }, sample)],
  ];
}

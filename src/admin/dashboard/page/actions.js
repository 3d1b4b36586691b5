// What each action is called, and what it asks for. Field names are those of `POST /api/preview`.

import { peerName } from "./format.js";

const listed = (nodes) => nodes.map((it) => [it.id, `${peerName(it)} (${it.role})`]);
const primaries = ({ nodes }) => listed(nodes.filter((it) => it.role === "primary"));

/** A field with `options` is a list to pick from. `isComplete` actions preview as they open. */
export const ACTIONS = {
  rebalance: {
    title: "Rebalance",
    about: "Moves whole slots until the primaries are level. Clients carry on meanwhile.",
    waiting: "Weighing the slots. Load is watched for 6 seconds…",
    fields: () => [
      {
        name: "by",
        label: "Level",
        options: [
          ["both", "Memory and load"],
          ["memory", "Memory"],
          ["load", "Load"],
          ["slots", "The number of slots"],
        ],
      },
    ],
  },
  move: {
    title: "Move slots",
    about: "Moves slots with their keys, from whichever nodes own them.",
    fields: (cluster) => [
      { name: "slots", label: "Slots", placeholder: "300,1000-2000" },
      { name: "to", label: "To", options: primaries(cluster) },
    ],
  },
  cancel: {
    title: "Cancel moves",
    about: "Cancels the moves away from a node, which keeps those slots.",
    isComplete: true,
    fields: (cluster) => [{ name: "node", label: "From", options: primaries(cluster) }],
  },
  add: {
    title: "Add a node",
    about: "The node must be running and empty. A new primary has no slots until you rebalance.",
    fields: (cluster) => [
      { name: "address", label: "Address", placeholder: "HOST:PORT" },
      {
        name: "replica_of",
        label: "As",
        options: [
          ["", "A primary"],
          ...primaries(cluster).map(([id, text]) => [id, `A replica of ${text}`]),
        ],
      },
    ],
  },
  drain: {
    title: "Drain or remove a node",
    about: "Gives the node's slots to the other primaries.",
    isComplete: true,
    fields: ({ nodes }) => [
      { name: "node", label: "Node", options: listed(nodes) },
      { name: "remove", label: "Then remove it from the cluster", isSwitch: true },
    ],
  },
  failover: {
    title: "Fail over",
    about: "Promotes this replica, or the best replica of this primary.",
    isComplete: true,
    fields: ({ nodes }) => [
      { name: "node", label: "Node", options: listed(nodes) },
      {
        name: "mode",
        label: "Mode",
        options: [
          ["orderly", "Orderly: loses nothing"],
          ["force", "Force: without the primary, may lose writes"],
          ["takeover", "Takeover: without votes, may lose writes"],
        ],
      },
    ],
  },
  auto: {
    title: "Automatic rebalancing",
    about: "When it is on, the cluster levels an imbalance that lasts, within a budget.",
    fields: () => [
      {
        name: "mode",
        label: "Mode",
        options: [
          ["on", "On"],
          ["paused", "Paused"],
          ["off", "Off"],
        ],
      },
    ],
  },
};

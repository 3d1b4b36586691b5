// The bytes and the load of primaries, against their mean.

import * as format from "./format.js";
import { fullScale, meanBar } from "./widgets.js";

/** `ratio` names a primary's field. Under a mean of `least`, a difference is only noise. */
export const DIMENSIONS = {
  bytes: { title: "Bytes", ratio: "bytes_ratio", show: format.bytes, least: 64 * 1024 },
  load: { title: "Load", ratio: "load_ratio", show: format.count, least: 130 },
};

export function matters(field, nodes) {
  const amounts = nodes.map((it) => it[field]).filter(Number.isFinite);
  return format.sum(amounts) / amounts.length >= DIMENSIONS[field].least;
}

/** Makes the bar of any of `nodes`, all on one scale. */
export function weightBars(field, nodes) {
  const { ratio, show } = DIMENSIONS[field];
  const [scale, isReal] = [fullScale(nodes.map((it) => it[ratio])), matters(field, nodes)];
  return (node) => meanBar(show(node[field]), node[ratio], scale, isReal);
}

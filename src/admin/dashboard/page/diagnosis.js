// What is wrong or uneven, why, and what would help.

import { actionButton } from "./dialog.js";
import { h } from "./dom.js";
import * as format from "./format.js";
import { read } from "./readings.js";
import { badge, button, card, loading, muted, note, slotLink } from "./widgets.js";

const DIGEST_LINES = 3;

export function diagnosis(cluster) {
  const skew = read("skew");
  if (!skew) return loading();
  const remarks = [...skew.summary, ...skew.notes];
  const findings = skew.findings.map((it) => finding(cluster, it));
  const auto = [
    `The automatic mode is ${cluster.auto ?? "not available"}. `,
    cluster.auto_decision,
  ];
  return [
    problems(cluster),
    card(
      "Outlook",
      null,
      h(
        "div",
        { class: "entry" },
        remarks.map((it) => h("p", null, it)),
        h("p", { class: "muted" }, auto),
      ),
    ),
    findings.length > 0 && card("Findings", muted(findings.length), findings),
  ];
}

/** The first findings, a line each. */
export function digest(skew) {
  if (!skew?.findings.length) return null;
  const all = `See ${format.plural(skew.findings.length, "finding")} with remedies`;
  const line = (it) => h("li", null, share(it), h("bdi", null, it.headline));
  return card(
    "Diagnosis",
    h("a", { href: "#diagnosis" }, all),
    h("ul", { class: "digest" }, skew.findings.slice(0, DIGEST_LINES).map(line)),
  );
}

export function problems(cluster) {
  const entry = (it) =>
    h(
      "div",
      { class: "entry" },
      h("h3", null, badge("bad", format.sentence(it.kind)), it.message),
      it.remedy && h("p", null, muted("Remedy: "), it.remedy),
    );
  return cluster.problems.length > 0 && card("Problems", null, cluster.problems.map(entry));
}

const share = (it) => badge("warn", `${format.count(it.share * 100)}% of mean ${it.dimension}`);

function finding(cluster, it) {
  const movesHelp = it.command?.startsWith("evenkeel rebalance");
  const key = [it.cause, it.dimension, it.node.id, it.key_hex ?? it.key ?? it.tag].join(" ");
  return h(
    "article",
    { class: "entry", "data-key": key },
    h("h3", null, share(it), h("bdi", null, it.headline)),
    h("p", null, muted("Evidence: "), it.evidence),
    h("p", null, muted("Remedy: "), it.advice.replace(/\.?$/, ".")),
    h(
      "div",
      { class: "row" },
      it.command && command(it.command),
      movesHelp && actionButton(cluster, "Rebalance", "rebalance", { by: it.dimension }),
      Number.isInteger(it.slot) && note("Slot ", slotLink(it.slot)),
    ),
  );
}

function command(text) {
  // The clipboard is only open to secure pages. On others, the selection is there to copy.
  const copy = (event) => {
    getSelection().selectAllChildren(event.target.previousSibling);
    navigator.clipboard?.writeText(text).catch(() => {});
  };
  return [h("code", null, text), button("Copy", copy)];
}

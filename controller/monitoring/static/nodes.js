// Each node's state, KV use and timeline of batches.

import { PHONE, drawLegend, drawTimeAxis, duration, element, meter, percent, show, sum } from "./draw.js";
import { describe } from "./words.js";

const LEGEND = {
  uplink: "Upload",
  batching: "Wait",
  prefill: "Inference: prefill",
  decode: "Inference: decoding",
  downlink: "Download",
  running: "Under way",
  unanswered: "No answer",
  missed: "Not all on time",
  size: "Number of requests",
};
const PADDING = 0.1;
const FEWEST_LANES = 5;

export const isReady = (node) => ["idle", "busy"].includes(node.state);

export function drawNodes(nodes, keptSeconds) {
  const spanSeconds = PHONE.matches ? keptSeconds / 2 : keptSeconds;
  const ready = nodes.filter(isReady);
  show("ready", `${ready.length} of ${nodes.length}`);
  show("preemptions", sum(nodes.map((node) => node.preemptions)).toLocaleString());
  const none = element("p", { className: "muted" }, "No node has joined yet. Start one with “tpmppo node”, or give “tpmppo serve” an engine.");
  show("nodes", ...(nodes.length ? nodes.map((node) => row(node, spanSeconds)) : [none]));
  drawTimeAxis("node-axis", spanSeconds, 3);
  drawLegend("phase-legend", LEGEND);
}

function row(node, spanSeconds) {
  const tokens = `${node.kv_reserved_tokens.toLocaleString()} of ${node.kv_capacity_tokens.toLocaleString()} tokens`;
  const about = element(
    "div",
    { className: "about" },
    element("strong", {}, node.name),
    element("span", { className: `pill ${node.state}` }, node.state),
    element("p", { className: "muted" }, `${node.model} · ${node.engine}`),
    element("p", { className: "muted" }, `${node.in_flight} in flight · ${node.preemptions.toLocaleString()} preempted`),
    meter("kv", node.kv_use),
    element("span", { className: "muted", title: tokens }, `KV ${Math.round(100 * node.kv_use)}%`),
  );
  const detail = element("p", { className: "muted detail", hidden: !node.detail }, node.detail ?? "");
  return element("div", { className: "node" }, about, timeline(node, spanSeconds), detail);
}

function timeline({ batches, batching }, spanSeconds) {
  const overlapping = batching === "continuous";
  const lanes = overlapping ? assignLanes(batches) : batches.map(() => 0);
  const laneCount = overlapping ? Math.max(FEWEST_LANES - 1, ...lanes) + 1 : 1;
  const laneHeight = (1 - 2 * PADDING) / laneCount;
  const bars = batches.map((batch, index) =>
    bar(batch, {
      left: percent(1 - batch.age_s / spanSeconds),
      width: percent(length(batch) / spanSeconds),
      top: percent(PADDING + lanes[index] * laneHeight),
      height: percent(laneHeight * (overlapping ? 0.85 : 1)),
    }),
  );
  return element("div", { className: `timeline ${batching}` }, ...bars);
}

// Under continuous batching a node's batches overlap: each takes the first lane that is free.
function assignLanes(batches) {
  const freeSince = [];
  return batches.map((batch) => {
    const free = freeSince.findIndex((age) => age >= batch.age_s);
    const lane = free < 0 ? freeSince.length : free;
    freeSince[lane] = batch.age_s - length(batch);
    return lane;
  });
}

function bar(batch, style) {
  const phases = Object.entries(batch.phases_s).filter(([, seconds]) => seconds > 0);
  const times = phases.map(([phase, seconds]) => `${LEGEND[phase]} ${duration(seconds)}`);
  const title = [`${batch.size} joined`, describe(batch.outcomes), ...times].filter(Boolean).join("\n");
  return element(
    "div",
    { className: batch.missed ? "batch missed" : "batch", title, style },
    ...phases.map(([className, seconds]) => element("i", { className, style: { flexGrow: (1000 * seconds) / length(batch) } })),
    element("b", {}, element("span", {}, String(batch.size))),
  );
}

function length(batch) {
  return sum(Object.values(batch.phases_s));
}

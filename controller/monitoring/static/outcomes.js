// The headline figures, outcomes over time, and why requests fail or take long.

import { PHONE, byId, drawLegend, drawTimeAxis, duration, element, meter, percent, sum } from "./draw.js";

export const OUTCOMES = {
  good: "On time",
  late: "Late",
  oom: "Out of memory",
  failed: "Failed",
  cancelled: "Cancelled",
  rejected: "Rejected",
};
const PARTS = {
  wait: "Waiting for a decision",
  uplink: "Upload",
  batching: "Waiting for the batch",
  inference: "Inference",
  downlink: "Download",
};
const LIMITS = { deadline: "deadline", ttft: "TTFT", tpot: "TPOT" };
const GRID_LINES = 4;

export function drawRecent({ span_s, outcomes, reasons, late, prompt_tokens, cached_tokens, latency_s }) {
  const { good = 0, rejected: _rejected, late: _late, ...unanswered } = outcomes;
  const requests = sum(Object.values(outcomes));
  const total = sum(Object.values(latency_s));
  byId("goodput").textContent = span_s ? (good / span_s).toFixed(1) : "–";
  byId("ratio").textContent = share(good, requests);
  byId("ratio-note").textContent = `of ${requests.toLocaleString()} requests in\u00a0${span_s}\u00a0s`;
  byId("latency").textContent = total ? duration(total) : "–";
  byId("hits").textContent = share(cached_tokens, prompt_tokens);

  const failures = [
    ...late.map(({ limits, count }) => ["late", lateBy(limits), count]),
    ...Object.entries(unanswered).map(([outcome, count]) => [outcome, OUTCOMES[outcome], count]),
    ...Object.entries(reasons).map(([reason, count]) => ["rejected", inWords(reason), count]),
  ];
  drawBars("failures", failures.sort((a, b) => b[2] - a[2]), String, "No request has failed lately.");
  const parts = Object.entries(latency_s).map(([part, seconds]) => [part, PARTS[part], seconds]);
  drawBars("parts", parts, duration, "No request has been answered lately.");
}

export function drawOutcomes(bins, binSeconds) {
  const step = gridStep(Math.max(...bins.map((bin) => sum(Object.values(bin)))) / binSeconds);
  const fullCount = step * GRID_LINES * binSeconds;
  const ticks = Array.from({ length: GRID_LINES + 1 }, (_, line) => element("span", {}, String(line * step)));
  byId("outcome-scale").replaceChildren(...ticks);
  byId("outcome-bars").replaceChildren(...bins.map((bin) => column(bin, fullCount)));
  drawTimeAxis("outcome-axis", bins.length * binSeconds, PHONE.matches ? 2 : 4);
  drawLegend("outcome-legend", OUTCOMES);
}

export function describe(counts) {
  return Object.entries(counts).map(([outcome, count]) => `${count} ${OUTCOMES[outcome].toLowerCase()}`).join(", ");
}

function share(part, whole) {
  return whole ? `${((100 * part) / whole).toFixed(1)}%` : "–";
}

function lateBy(limits) {
  return limits.length ? `Late: ${limits.map((limit) => LIMITS[limit]).join(", ")}` : "Late";
}

function inWords(code) {
  return code[0].toUpperCase() + code.slice(1).replaceAll("_", " ");
}

function gridStep(highest) {
  const least = Math.max(highest / GRID_LINES, 1);
  const magnitude = 10 ** Math.floor(Math.log10(least));
  return magnitude * Math.ceil(least / magnitude);
}

function column(bin, fullCount) {
  const stack = element("div", { title: describe(bin) });
  let below = 0;
  for (const outcome of Object.keys(OUTCOMES).filter((name) => bin[name])) {
    const style = { bottom: percent(below / fullCount), height: percent(bin[outcome] / fullCount) };
    stack.append(element("i", { className: outcome, style }));
    below += bin[outcome];
  }
  return stack;
}

function drawBars(id, rows, format, whenEmpty) {
  const total = sum(rows.map(([, , value]) => value));
  const items = rows.map(([className, label, value]) =>
    element("li", {}, element("span", {}, label), meter(className, value / total), element("span", {}, format(value))),
  );
  byId(id).replaceChildren(...(items.length ? items : [element("li", { className: "muted" }, whenEmpty)]));
}

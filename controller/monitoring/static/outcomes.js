// The headline figures, outcomes over time, and why requests fail or take long.

import { PHONE, counted, drawLegend, drawTimeAxis, duration, element, meter, percent, show, sum } from "./draw.js";
import { OUTCOMES, describe, lateBy, meaning, rejectedFor } from "./words.js";

const PARTS = {
  wait: "Waiting for a decision",
  uplink: "Upload",
  batching: "Waiting for the batch",
  inference: "Inference",
  downlink: "Download",
};
const GRID_LINES = 4;

export function drawRecent({ span_s, outcomes, reasons, late, prompt_tokens, cached_tokens, latency_s }) {
  const { good = 0, rejected: _rejected, late: _late, ...unanswered } = outcomes;
  const requests = sum(Object.values(outcomes));
  const total = sum(Object.values(latency_s));
  show("goodput", span_s ? rate(good / span_s) : "–");
  show("ratio", share(good, requests));
  show("ratio-note", `of ${counted(requests, "request")} in\u00a0${span_s}\u00a0s`);
  show("latency", total ? duration(total) : "–");
  show("hits", share(cached_tokens, prompt_tokens));

  const failures = [
    ...late.map(({ limits, count }) => ["late", lateBy(limits), count, meaning(...limits)]),
    ...Object.entries(unanswered).map(([outcome, count]) => [outcome, OUTCOMES[outcome], count, meaning(outcome)]),
    ...Object.entries(reasons).map(([reason, count]) => ["rejected", rejectedFor(reason), count, meaning(reason)]),
  ];
  drawBars("failures", failures.sort((a, b) => b[2] - a[2]), String, "No request has failed lately.");
  const parts = Object.entries(latency_s).map(([part, seconds]) => [part, PARTS[part], seconds]);
  drawBars("parts", parts, duration, "No request has been answered lately.");
}

export function drawOutcomes(bins, binSeconds) {
  const step = gridStep(Math.max(...bins.map((bin) => sum(Object.values(bin)))) / binSeconds);
  const fullCount = step * GRID_LINES * binSeconds;
  const ticks = Array.from({ length: GRID_LINES + 1 }, (_, line) => element("span", {}, String(line * step)));
  show("outcome-scale", ...ticks);
  show("outcome-bars", ...bins.map((bin) => column(bin, fullCount)));
  drawTimeAxis("outcome-axis", bins.length * binSeconds, PHONE.matches ? 2 : 4);
  drawLegend("outcome-legend", { ...OUTCOMES, good: "Good (on time)" });
}

function share(part, whole) {
  return whole ? `${((100 * part) / whole).toFixed(1)}%` : "–";
}

function rate(perSecond) {
  return perSecond && perSecond < 1 ? perSecond.toPrecision(2) : perSecond.toFixed(1);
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
  const items = rows.map(([className, label, value, about]) =>
    element(
      "li",
      {},
      element("span", {}, label),
      meter(className, value / total),
      element("span", { className: "value" }, format(value)),
      ...(about ? [element("small", { className: "muted" }, about)] : []),
    ),
  );
  show(id, ...(items.length ? items : [element("li", { className: "muted" }, whenEmpty)]));
}

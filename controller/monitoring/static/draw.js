// Small builders. Strings only ever become text nodes, so a name with markup stays text.

export const PHONE = matchMedia("(max-width: 640px)");

export const byId = (id) => document.getElementById(id);
export const sum = (numbers) => numbers.reduce((total, number) => total + number, 0);
export const percent = (fraction) => `${100 * fraction}%`;
export const duration = (seconds) => (seconds < 1 ? `${Math.round(1000 * seconds)} ms` : `${seconds.toFixed(2)} s`);

export function element(tag, { style, ...properties } = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  Object.assign(made.style, style);
  made.append(...children);
  return made;
}

export function meter(className, fraction) {
  const fill = element("i", { style: { width: percent(fraction) } });
  return element("span", { className: `meter ${className}` }, fill);
}

export function drawLegend(id, labels) {
  byId(id).replaceChildren(...Object.entries(labels).map(([className, label]) => element("li", { className }, label)));
}

export function drawTimeAxis(id, spanSeconds, steps) {
  const label = (step) => (step === steps ? "now" : `${(spanSeconds * (steps - step)) / steps} s ago`);
  byId(id).replaceChildren(...Array.from({ length: steps + 1 }, (_, step) => element("span", {}, label(step))));
}

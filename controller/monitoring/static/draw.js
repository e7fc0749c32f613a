// Small builders. Strings only ever become text nodes, so a name with markup stays text.

export const PHONE = matchMedia("(max-width: 640px)");

export const byId = (id) => document.getElementById(id);
export const sum = (numbers) => numbers.reduce((total, number) => total + number, 0);
export const percent = (fraction) => `${100 * fraction}%`;
export const duration = (seconds) => (seconds < 1 ? `${Math.round(1000 * seconds)} ms` : `${seconds.toFixed(2)} s`);
export const counted = (count, noun) => `${count.toLocaleString()} ${noun}${count === 1 ? "" : "s"}`;

export function element(tag, { style, ...properties } = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  Object.assign(made.style, style);
  made.append(...children);
  return made;
}

// Gives an element this content. What has not changed stays in place, and so does a selection or a tooltip on it.
export function show(id, ...children) {
  update(byId(id), element("div", {}, ...children));
}

function update(shown, wanted) {
  const children = [...wanted.childNodes];
  while (shown.childNodes.length > children.length) shown.lastChild.remove();
  children.forEach((child, index) => {
    const old = shown.childNodes[index];
    if (!old) shown.append(child);
    else if (old.isEqualNode(child)) return;
    else if (old.nodeName !== child.nodeName || child instanceof Text) old.replaceWith(child);
    else {
      Object.assign(old, { className: child.className, title: child.title, hidden: child.hidden });
      old.style.cssText = child.style.cssText;
      update(old, child);
    }
  });
}

export function notice(id, text) {
  byId(id).hidden = !text;
  show(id, text || "");
}

export function meter(className, fraction) {
  const fill = element("i", { style: { width: percent(fraction) } });
  return element("span", { className: `meter ${className}` }, fill);
}

export function drawLegend(id, labels) {
  show(id, ...Object.entries(labels).map(([className, label]) => element("li", { className }, label)));
}

export function drawTimeAxis(id, spanSeconds, steps) {
  const label = (step) => (step === steps ? "now" : `${(spanSeconds * (steps - step)) / steps} s ago`);
  show(id, ...Array.from({ length: steps + 1 }, (_, step) => element("span", {}, label(step))));
}

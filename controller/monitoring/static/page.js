// Polls the controller and redraws the page.

import { byId } from "./draw.js";
import { drawNodes } from "./nodes.js";
import { drawOutcomes, drawRecent } from "./outcomes.js";
import { drawTenants } from "./tenants.js";
import "./try.js";

const POLL_MS = 500;
const TIMEOUT_MS = 4000;
let heardAt = new Date();

function draw(state) {
  const slotted = state.batching === "static";
  const slots = slotted ? ` · ${state.slot_s} s slots` : "";
  byId("setup").textContent = `${state.scheduler} on “${state.scenario}” · ${state.batching} batching${slots}`;
  byId("nodes-title").textContent = slotted ? "Batches on each node" : "Requests on each node, by when they joined";
  byId("key").hidden = !state.guarded;
  drawConfig(state.config_problem);
  drawOverdue(state.overdue);
  drawEmulated(state.nodes);
  drawRecent(state.recent);
  drawOutcomes(state.bins, state.bin_s);
  drawNodes(state.nodes, state.timeline_s);
  drawTenants(state.tenants);
}

function drawConfig(problem) {
  const text = problem && `The last good config stays in force. ${problem}`;
  byId("config").hidden = !text;
  if (byId("config").textContent !== text) byId("config").textContent = text;
}

function drawOverdue({ requests, oldest_wait_s }) {
  const count = requests === 1 ? "1 request is" : `${requests.toLocaleString()} requests are`;
  byId("overdue").hidden = !requests;
  byId("overdue").textContent = `${count} overdue: still waiting, and too late to be on time. The longest wait is ${Math.round(oldest_wait_s)}\u00a0s.`;
}

function drawEmulated(nodes) {
  const emulated = nodes.filter((node) => node.engine === "emulated").length;
  const which = emulated === nodes.length ? "Engines are" : `${emulated} of ${nodes.length} engines are`;
  byId("emulated").hidden = !emulated;
  byId("emulated").textContent = `${which} emulated: they wait for the modelled time and return placeholder text.`;
}

function drawConnection(live) {
  Object.assign(byId("connection"), { className: live ? "pill live" : "pill lost", textContent: live ? "Live" : "Lost" });
  document.querySelector("main").classList.toggle("stale", !live);
  // Written once per loss, since a screen reader reads each change to an alert.
  if (!live && byId("lost").hidden) {
    byId("lost").textContent = `Lost the controller. These figures are from ${heardAt.toLocaleTimeString()}; still trying.`;
  }
  byId("lost").hidden = live;
}

async function fetchState() {
  try {
    const response = await fetch("live/state", { cache: "no-store", signal: AbortSignal.timeout(TIMEOUT_MS) });
    return response.ok ? await response.json() : null;
  } catch {
    return null;
  }
}

async function poll() {
  const state = await fetchState();
  setTimeout(() => requestAnimationFrame(poll), POLL_MS); // A hidden tab gets no frames, so it asks for nothing.
  drawConnection(state !== null);
  if (state) {
    heardAt = new Date();
    draw(state);
  }
}

poll();

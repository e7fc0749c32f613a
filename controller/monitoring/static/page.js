// Polls the controller and redraws the page.

import { authorization, fetchJson, typedKey } from "./api.js";
import { byId, counted, notice, show } from "./draw.js";
import { drawNodes, isReady } from "./nodes.js";
import { drawOutcomes, drawRecent } from "./outcomes.js";
import { drawTenants } from "./tenants.js";
import "./try.js";

const POLL_MS = 500;
let heardAt = new Date();
let uselessKey = ""; // It has been tried and refused, and is not tried at every poll.

function draw(state) {
  const slotted = state.batching === "static";
  const slots = slotted ? ` · ${state.slot_s} s slots` : "";
  show("setup", `${state.scheduler} on “${state.scenario}” · ${state.batching} batching${slots}`);
  show("nodes-title", slotted ? "Batches on each node" : "Requests on each node, by when they joined");
  byId("key").hidden = !state.guarded;
  notice("config", state.config_problem && `The last good config stays in force. ${state.config_problem}`);
  drawOverdue(state.overdue);
  drawEmulated(state.nodes);
  drawRecent(state.recent);
  drawOutcomes(state.bins, state.bin_s);
  drawNodes(state.nodes, state.timeline_s);
  drawTenants(state.tenants);
}

function drawOverdue({ requests, oldest_wait_s }) {
  const count = `${counted(requests, "request")} ${requests === 1 ? "is" : "are"}`;
  const longest = `The longest wait is ${Math.round(oldest_wait_s)}\u00a0s.`;
  notice("overdue", requests && `${count} overdue: still waiting, and too late to be on time. ${longest}`);
}

function drawEmulated(nodes) {
  const emulated = nodes.filter((node) => node.engine === "emulated").length;
  const which = emulated === nodes.length ? "Engines are" : `${emulated} of ${nodes.length} engines are`;
  notice("emulated", emulated && `${which} emulated: they wait for the modelled time and return placeholder text.`);
}

function drawConnection(live) {
  byId("connection").className = live ? "pill live" : "pill lost";
  show("connection", live ? "Live" : "Lost");
  document.querySelector("main").classList.toggle("stale", !live);
  notice("lost", !live && `Lost the controller. These figures are from ${heardAt.toLocaleTimeString()}; still trying.`);
}

// A cell with keys tells only its operator why a node takes no work.
async function addReasons(nodes) {
  const unready = nodes.filter((node) => !isReady(node));
  const key = typedKey();
  const told = unready.length && key && key !== uselessKey ? await fetchJson("nodes", authorization()) : [];
  if (!told) uselessKey = key;
  for (const node of unready) {
    node.detail = told?.find(({ name }) => name === node.name)?.detail || "To see why, type the operator's API key below.";
  }
}

async function poll() {
  const state = await fetchJson("live/state");
  if (state?.guarded) await addReasons(state.nodes);
  setTimeout(() => requestAnimationFrame(poll), POLL_MS); // A hidden tab gets no frames, so it asks for nothing.
  drawConnection(state !== null);
  if (state) {
    heardAt = new Date();
    draw(state);
  }
}

poll();

// The form, which sends a request through the OpenAI API and shows the answer as it streams.

import { authorization, events, fetchJson } from "./api.js";
import { byId, duration, element, show } from "./draw.js";
import { OUTCOMES, lateBy, meaning, rejectedFor } from "./words.js";

const POLL_MS = 250;
const ADVICE = {
  deadline_cannot_be_met: "Allow more time, or ask for fewer tokens.",
  does_not_fit: "Shorten the prompt, or ask for fewer tokens.",
  no_ready_node: "The list of nodes above says why.",
};

const form = byId("try");
let underWay = null; // The AbortController of the request that is under way.

form.addEventListener("submit", async (event) => {
  event.preventDefault();
  if (underWay) return;
  setUnderWay(new AbortController());
  byId("output").replaceChildren();
  const request = { ...Object.fromEntries(new FormData(form)), id: newId(), startedMs: performance.now() };
  follow(request, underWay);
  const verdict = await send(request, underWay.signal).catch(verdictOfError);
  setUnderWay(null);
  say(...verdict);
});

byId("cancel").addEventListener("click", () => underWay?.abort());

// A disabled or hidden button would lose the keyboard's focus.
function setUnderWay(controller) {
  underWay = controller;
  if (document.activeElement === byId("cancel")) byId("send").focus();
  byId("send").ariaDisabled = Boolean(controller);
  byId("cancel").hidden = !controller;
}

// An answer's headers come only with its first token, so until then the controller is asked where it is.
async function follow(request, controller) {
  while (underWay === controller) {
    const missed = elapsedSeconds(request) > Number(request.deadline) ? " Its deadline has passed." : "";
    if (request.node) say("busy", "Running", `on ${request.node}.${missed}`);
    else say("running", "Waiting", `for a node.${missed}`);
    await new Promise((resolve) => setTimeout(resolve, POLL_MS));
    if (!request.begun) request.node = (await fetchJson(`live/requests/${request.id}`))?.node ?? request.node;
  }
}

async function send(request, signal) {
  const { prompt, tokens, deadline, ttft, id } = request;
  const limits = { "x-slo-s": deadline, ...(ttft && { "x-slo-ttft-ms": 1000 * ttft }) };
  const response = await fetch("v1/chat/completions", {
    method: "POST",
    headers: { "Content-Type": "application/json", "x-request-id": id, ...limits, ...authorization() },
    body: JSON.stringify({ messages: [{ role: "user", content: prompt }], max_tokens: Number(tokens), stream: true }),
    signal,
  });
  if (!response.ok) return verdictOfRefusal(response);

  const node = decodeURIComponent(response.headers.get("x-tpmppo-node"));
  const firstSeconds = elapsedSeconds(Object.assign(request, { node, begun: true }));
  for await (const chunk of events(response.body)) {
    if (chunk.error) throw new Error(chunk.error.message);
    byId("output").append(chunk.choices[0]?.delta.content ?? "");
  }
  const seconds = elapsedSeconds(request);
  const missed = [seconds > Number(deadline) && "deadline", ttft && firstSeconds > Number(ttft) && "ttft"].filter(Boolean);
  const times = `${node} answered in ${duration(seconds)}, and its first token took ${duration(firstSeconds)}.`;
  return missed.length ? ["late", lateBy(missed), times] : ["good", OUTCOMES.good, times];
}

async function verdictOfRefusal(response) {
  const { error = { message: `HTTP ${response.status}` } } = await response.json().catch(() => ({}));
  const reason = response.headers.get("x-tpmppo-reason");
  if (reason) return ["rejected", rejectedFor(reason), `${meaning(reason)} ${ADVICE[reason] ?? "Send it again in a moment."}`];
  if (response.status === 401) return ["failed", "Invalid", "The API key is missing or wrong."];
  if (response.status < 500) return ["failed", "Invalid", error.message];
  const outcome = error.code === "oom" ? "oom" : "failed";
  return [outcome, OUTCOMES[outcome], error.message];
}

function verdictOfError(error) {
  if (error.name === "AbortError") return ["cancelled", OUTCOMES.cancelled, "Its node has been told to stop."];
  return ["failed", OUTCOMES.failed, error instanceof TypeError ? "The controller did not answer." : error.message];
}

function elapsedSeconds(request) {
  return (performance.now() - request.startedMs) / 1000;
}

// crypto.randomUUID() needs HTTPS, which an edge site may not have.
function newId() {
  return crypto.getRandomValues(new Uint32Array(4)).join("-");
}

function say(className, verdict, detail) {
  show("verdict", element("span", { className: `pill ${className}` }, verdict), ` ${detail}`);
}

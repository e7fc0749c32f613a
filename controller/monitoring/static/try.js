// The form, which sends a request through the OpenAI API and shows the answer as it streams.

import { byId, duration, element } from "./draw.js";

const form = byId("try");

form.addEventListener("submit", async (event) => {
  event.preventDefault();
  const button = form.querySelector("button");
  button.disabled = true;
  byId("output").replaceChildren();
  say("running", "Waiting", "The controller is choosing a node.");
  try {
    await send(Object.fromEntries(new FormData(form)));
  } catch (error) {
    say("failed", "Failed", error instanceof TypeError ? "The controller did not answer." : error.message);
  } finally {
    button.disabled = false;
  }
});

async function send({ prompt, tokens, deadline, key }) {
  const startedMs = performance.now();
  const response = await fetch("v1/chat/completions", {
    method: "POST",
    headers: { "Content-Type": "application/json", "x-slo-s": deadline, ...(key && { Authorization: `Bearer ${key}` }) },
    body: JSON.stringify({ messages: [{ role: "user", content: prompt }], max_tokens: Number(tokens), stream: true }),
  });
  if (response.status === 401) throw new Error("The API key is missing or wrong.");
  if (!response.ok) {
    const { error } = await response.json().catch(() => ({ error: { message: `HTTP ${response.status}` } }));
    if (response.status !== 429) throw new Error(error.message);
    return say("rejected", "Rejected", error.message);
  }

  const node = decodeURIComponent(response.headers.get("x-tpmppo-node"));
  const waited = duration(Number(response.headers.get("x-tpmppo-wait-s")));
  say("busy", "Running", `On ${node}.`);
  for await (const chunk of events(response.body)) {
    if (chunk.error) throw new Error(chunk.error.message);
    byId("output").append(chunk.choices[0]?.delta.content ?? "");
  }
  const seconds = (performance.now() - startedMs) / 1000;
  const verdict = seconds <= Number(deadline) ? ["good", "On time"] : ["late", "Late"];
  say(...verdict, `${node} answered in ${duration(seconds)}, of which ${waited} went to waiting for a decision.`);
}

async function* events(body) {
  const reader = body.pipeThrough(new TextDecoderStream()).getReader();
  let partial = "";
  for (let read = await reader.read(); !read.done; read = await reader.read()) {
    const lines = (partial + read.value).split("\n");
    partial = lines.pop();
    yield* lines.filter((line) => line.startsWith("data: {")).map((line) => JSON.parse(line.slice("data: ".length)));
  }
}

function say(className, verdict, detail) {
  byId("verdict").replaceChildren(element("span", { className: `pill ${className}` }, verdict), detail);
}

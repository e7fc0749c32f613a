// Calls to the controller.

import { byId } from "./draw.js";

const TIMEOUT_MS = 4000;

export const typedKey = () => byId("try").elements.key.value.trim();
export const authorization = () => (typedKey() ? { Authorization: `Bearer ${typedKey()}` } : {});

// The answer as JSON, or null if there is none.
export async function fetchJson(path, headers = {}) {
  try {
    const response = await fetch(path, { headers, cache: "no-store", signal: AbortSignal.timeout(TIMEOUT_MS) });
    return response.ok ? await response.json() : null;
  } catch {
    return null;
  }
}

// The events of a streamed answer.
export async function* events(body) {
  const reader = body.pipeThrough(new TextDecoderStream()).getReader();
  let partial = "";
  for (let read = await reader.read(); !read.done; read = await reader.read()) {
    const lines = (partial + read.value).split("\n");
    partial = lines.pop();
    yield* lines.filter((line) => line.startsWith("data: {")).map((line) => JSON.parse(line.slice("data: ".length)));
  }
}

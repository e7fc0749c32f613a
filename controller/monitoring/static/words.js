// What the page calls each outcome, limit and reason, and what they mean. The keys are the metrics' labels.

export const OUTCOMES = {
  good: "Good",
  late: "Late",
  oom: "Out of memory",
  failed: "Failed",
  cancelled: "Cancelled",
  rejected: "Rejected",
};

export const LIMITS = { deadline: "deadline", ttft: "TTFT", tpot: "TPOT" };

const MEANINGS = {
  oom: "Its batch did not fit in the node's memory.",
  failed: "Its node or its engine broke down.",
  cancelled: "Its client left, or never sent the prompt.",
  deadline: "The whole answer took too long.",
  ttft: "The time to the first token was too long.",
  tpot: "The mean time per output token was too long.",
  no_ready_node: "No node is ready for work.",
  unreachable: "No ready node is within its reach.",
  does_not_fit: "Its prompt and its answer would not fit in any node's memory.",
  deadline_cannot_be_met: "Even an idle node would miss its deadline, its TTFT or its TPOT.",
  no_idle_node: "Every node was running a batch.",
  no_capacity: "The nodes were too full to serve it on time.",
  node_lost: "Its node broke down, and no other could take it.",
  overloaded: "The controller's queue was full.",
  shutting_down: "The controller was stopping.",
  rate_limit_exceeded: "Its tenant has used up a quota.",
};

export const meaning = (...codes) => codes.map((code) => MEANINGS[code] ?? "").join(" ");
export const lateBy = (limits) => (limits.length ? `Late: ${limits.map((limit) => LIMITS[limit]).join(", ")}` : "Late");

// This reason is about any of the three limits, though its code names only the deadline.
export const rejectedFor = (reason) =>
  `Rejected: ${reason === "deadline_cannot_be_met" ? "a limit cannot be met" : reason.replaceAll("_", " ")}`;

export function describe(counts) {
  return Object.entries(counts).map(([outcome, count]) => `${count} ${OUTCOMES[outcome].toLowerCase()}`).join(", ");
}

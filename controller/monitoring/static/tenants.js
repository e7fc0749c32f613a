// The totals of each tenant that the config file names.

import { byId, element, show } from "./draw.js";

const COLUMNS = {
  in_flight: "In flight",
  requests: "Ended",
  good: "Good",
  late: "Late",
  rejected: "Rejected",
  failed: "Failed",
  input_tokens: "Input tokens",
  output_tokens: "Output tokens",
};

export function drawTenants(tenants) {
  byId("tenants").hidden = !tenants.length;
  show("tenant-columns", row("th", "Tenant", Object.values(COLUMNS)));
  const counts = (tenant) => Object.keys(COLUMNS).map((key) => (tenant[key] ?? 0).toLocaleString());
  show("tenant-rows", ...tenants.map((tenant) => row("td", tenant.name, counts(tenant))));
}

function row(tag, name, cells) {
  return element("tr", {}, element("th", {}, name), ...cells.map((text) => element(tag, {}, text)));
}

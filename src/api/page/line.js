// The strip that shows a station's leases and backlog, if it is part of a line.

/** @import {Failure} from "./api.js" */
import { byId, make } from "./dom.js";

/**
 * @typedef {{station: string, state: string, trouble: Failure | null, backlog: number,
 *   pools: Record<string, {lease_left: number, trouble: Failure | null}>}} Line
 */

/** @param {Line | null} line */
export function showLine(line) {
  byId("line").hidden = !line;
  if (!line) return;
  const pools = Object.entries(line.pools);
  const trouble = pools.find(([, lease]) => lease.trouble)?.[1].trouble ?? line.trouble;
  byId("line").className = trouble ? "trouble" : "dim";
  byId("line").replaceChildren(
    make("b", "", `${line.station}: database ${line.state}`),
    ...pools.map(([name, lease]) => make("span", "", `${name}: ${lease.lease_left} left in the lease`)),
    make("span", "", `records to send: ${line.backlog}`),
    ...(trouble ? [make("small", "", `${trouble.message}. ${trouble.next_step}`)] : []),
  );
}
